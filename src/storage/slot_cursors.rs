//! A cursor for each slot, so that progress can follow a partition from node to node.

use burstline_core::partition::{SLOTS, SlotSet, slot};
use burstline_directip::Imei;
use burstline_log::Offset;
use serde::{Deserialize, Serialize};

/// One reader's cursor in a log, for each slot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SlotCursors(Vec<Offset>);

impl Default for SlotCursors {
    fn default() -> Self {
        Self(vec![Offset::START; SLOTS])
    }
}

impl SlotCursors {
    pub fn advance(&mut self, slots: SlotSet, to: Offset) {
        let chosen = self.0.iter_mut().enumerate().filter(|(slot, _)| slots.has_slot(*slot));
        chosen.for_each(|(_, reached)| *reached = to.max(*reached));
    }

    /// Limits the cursors to `slots`, by moving those of all other slots past every record.
    pub fn within(mut self, slots: SlotSet) -> Self {
        self.advance(slots.others(), Offset::MAX);
        self
    }

    /// The offset at which the reader must start, or `None` if it has no slots.
    pub fn earliest(&self) -> Option<Offset> {
        self.0.iter().copied().min().filter(|earliest| *earliest != Offset::MAX)
    }

    /// Whether the reader has yet to act on the device's record at `offset`.
    pub fn is_due(&self, imei: Imei, offset: Offset) -> bool {
        self.0[slot(Some(imei))] <= offset
    }
}
