//! The rules by which the gateway refuses a request, whatever the state of the device and its
//! queue. Clients and the simulated gateway both use them.

use crate::{MAX_MT_PAYLOAD, MtFlags, MtLocation, MtMessage, MtStatus};

impl MtMessage<'_> {
    /// Checks the rules that do not depend on the device's state, and returns the first that this
    /// message breaks.
    pub fn check(&self) -> Result<(), MtViolation> {
        if let bits @ 1.. = self.flags.unknown_bits() {
            return Err(MtViolation::UnknownFlags(bits));
        }
        match self.payload {
            Some(payload) => self.check_payload(payload)?,
            None => self.check_no_payload()?,
        }
        match (self.flags.contains(MtFlags::UPDATE_LOCATION), self.location) {
            (true, None) => Err(MtViolation::UpdateWithoutLocation),
            // A position without the flag is ignored, not refused.
            (false, Some(MtLocation::Cell { .. })) => Err(MtViolation::CellWithoutUpdate),
            _ => Ok(()),
        }
    }

    fn check_payload(&self, payload: &[u8]) -> Result<(), MtViolation> {
        let id = self.client_message_id;
        if self.flags.contains(MtFlags::RING) {
            Err(MtViolation::RingWithPayload)
        } else if payload.is_empty() {
            Err(MtViolation::EmptyPayload)
        } else if payload.len() > MAX_MT_PAYLOAD {
            Err(MtViolation::PayloadTooLarge(payload.len()))
        } else if self.flags.contains(MtFlags::ASSIGN_MTMSN) && !matches!(id, 1..=0xffff) {
            Err(MtViolation::MtmsnOutOfRange(id))
        } else {
            Ok(())
        }
    }

    fn check_no_payload(&self) -> Result<(), MtViolation> {
        let actions =
            MtFlags::FLUSH | MtFlags::RING | MtFlags::FORCE_RING | MtFlags::UPDATE_LOCATION;
        if self.flags.contains(MtFlags::ASSIGN_MTMSN) {
            Err(MtViolation::AssignWithoutPayload)
        } else if self.flags.contains(MtFlags::HIGH_PRIORITY) || self.priority.is_some() {
            Err(MtViolation::PriorityWithoutPayload)
        } else if !self.flags.intersects(actions) {
            Err(MtViolation::NothingToDo)
        } else {
            Ok(())
        }
    }
}

/// Why the gateway would refuse an [`MtMessage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MtViolation {
    /// These flag bits have no meaning.
    #[error("flag bits {0:#06x} are not defined: clear them")]
    UnknownFlags(u16),
    /// The payload, of this length, is over [`MAX_MT_PAYLOAD`].
    #[error("the payload has {0} bytes: shorten it to at most {MAX_MT_PAYLOAD}")]
    PayloadTooLarge(usize),
    /// There is a payload element with nothing in it.
    #[error("the payload is empty: give at least one byte, or leave it out to ring or flush")]
    EmptyPayload,
    /// There is no payload, and no flag that does anything without one.
    #[error("the message asks for nothing: give a payload, or ask for a ring alert or a flush")]
    NothingToDo,
    /// [`MtFlags::RING`] comes with a payload.
    #[error(
        "a ring alert cannot have a payload: send the payload alone, which rings the device too"
    )]
    RingWithPayload,
    /// [`MtFlags::ASSIGN_MTMSN`] comes without a payload.
    #[error("only a payload can be assigned an MTMSN: add one, or clear the flag")]
    AssignWithoutPayload,
    /// A priority, as flag or element, comes without a payload.
    #[error("only a payload can have a priority: add one, or leave the priority out")]
    PriorityWithoutPayload,
    /// [`MtFlags::ASSIGN_MTMSN`] comes with this client message id, which is not a valid MTMSN.
    #[error("client message id {0} cannot be assigned as the MTMSN: use 1 to 65535")]
    MtmsnOutOfRange(u32),
    /// [`MtFlags::UPDATE_LOCATION`] comes without a location.
    #[error("a location update has no location: give a position, or a LAC and cell")]
    UpdateWithoutLocation,
    /// A LAC and cell come without [`MtFlags::UPDATE_LOCATION`].
    #[error("a LAC and cell need the update location flag: set it, or leave them out")]
    CellWithoutUpdate,
}

impl MtViolation {
    /// The status that the gateway answers with.
    pub fn status(&self) -> MtStatus {
        match self {
            Self::PayloadTooLarge(_) => MtStatus::PAYLOAD_TOO_LARGE,
            Self::EmptyPayload | Self::NothingToDo => MtStatus::PAYLOAD_EXPECTED,
            Self::MtmsnOutOfRange(_) => MtStatus::MTMSN_OUT_OF_RANGE,
            Self::UnknownFlags(_)
            | Self::RingWithPayload
            | Self::AssignWithoutPayload
            | Self::PriorityWithoutPayload
            | Self::UpdateWithoutLocation
            | Self::CellWithoutUpdate => MtStatus::PROTOCOL_VIOLATION,
        }
    }
}
