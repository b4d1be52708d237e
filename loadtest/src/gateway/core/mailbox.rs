//! One device's MT queue.
//!
//! Invariant: it holds at most 50 payloads, in the order in which the device will get them, and no
//! payload is behind one of lower priority.

use std::collections::VecDeque;

use burstline_directip::{MAX_MT_QUEUE, MtFlags, MtMessage, Priority};
use serde::{Serialize, Serializer};

use crate::gateway::Time;
use crate::gateway::event::as_hex;

/// A payload that the gateway has accepted for a device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct QueuedMt {
    /// The client's id for the message, or 0 if the payload came from a mail or a device.
    pub client_message_id: u32,
    /// The gateway's reference, as in the confirmation.
    pub auto_id: u32,
    /// The MTMSN, which is in the MO header of the session that delivers the payload.
    pub mtmsn: u16,
    /// The payload's priority in the queue.
    #[serde(serialize_with = "as_level")]
    pub priority: Priority,
    /// When the gateway accepted the payload.
    pub queued_at: Time,
    /// The bytes to send to the device.
    #[serde(serialize_with = "as_hex")]
    pub payload: Vec<u8>,
}

fn as_level<S: Serializer>(priority: &Priority, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u8(priority.level())
}

#[derive(Clone, Debug, Default)]
pub(super) struct Mailbox {
    queue: VecDeque<QueuedMt>,
    /// The last MTMSN that the gateway chose. An MTMSN that a client assigns does not change it.
    last_mtmsn: u16,
    /// Whether the device is attached. `None` until a session or a location update sets it.
    pub attached: Option<bool>,
}

impl Mailbox {
    pub(super) fn queue(&self) -> &VecDeque<QueuedMt> {
        &self.queue
    }

    /// Whether the message's payload can be queued, if necessary by replacing another.
    pub(super) fn has_room_for(&self, message: &MtMessage<'_>) -> bool {
        let bumps = |(new, last): (Priority, &QueuedMt)| !last.priority.outranks(new);
        self.queue.len() < MAX_MT_QUEUE
            || message.flags.contains(MtFlags::FLUSH)
            || message.priority.zip(self.queue.back()).is_some_and(bumps)
    }

    /// If the queue is full, removes the oldest payload of the lowest priority in it.
    pub(super) fn make_room(&mut self) -> Option<QueuedMt> {
        let lowest = self.queue.back().filter(|_| self.queue.len() == MAX_MT_QUEUE)?.priority;
        let ranked_lowest = self.queue.iter().enumerate().filter(|(_, mt)| mt.priority == lowest);
        let (index, _) = ranked_lowest.min_by_key(|(_, mt)| mt.queued_at)?;
        self.queue.remove(index)
    }

    /// Queues `payload` as `message` asks, and returns its index. The queue must have room.
    pub(super) fn insert(
        &mut self,
        now: Time,
        message: &MtMessage<'_>,
        payload: &[u8],
        auto_id: u32,
    ) -> usize {
        let (priority, index) = match message.priority {
            // A gateway without priority levels puts such a payload before all others.
            None if message.flags.contains(MtFlags::HIGH_PRIORITY) => (Priority::HIGHEST, 0),
            level => {
                let priority = level.unwrap_or(Priority::LOWEST);
                (priority, self.queue.partition_point(|mt| !priority.outranks(mt.priority)))
            }
        };
        let client_message_id = message.client_message_id;
        let mtmsn = match u16::try_from(client_message_id) {
            Ok(assigned) if message.flags.contains(MtFlags::ASSIGN_MTMSN) => assigned,
            _ => self.next_mtmsn(),
        };
        let payload = payload.to_vec();
        let mt = QueuedMt { client_message_id, auto_id, mtmsn, priority, queued_at: now, payload };
        self.queue.insert(index, mt);
        index
    }

    pub(super) fn pop(&mut self) -> Option<QueuedMt> {
        self.queue.pop_front()
    }

    pub(super) fn take_all(&mut self) -> VecDeque<QueuedMt> {
        std::mem::take(&mut self.queue)
    }

    /// Takes the next MTMSN. It skips 0, which in an MO header means that there was no MT message.
    fn next_mtmsn(&mut self) -> u16 {
        self.last_mtmsn = self.last_mtmsn.checked_add(1).unwrap_or(1);
        self.last_mtmsn
    }
}
