//! Commands for devices, which a plugin's `encode` turns into MT messages.

use burstline_core::event::{MtRequest, Problem};
use burstline_directip::Imei;

use crate::storage::event_log::Draft;

/// A plugin's message, and the record of the device's new state if it has changed.
pub type EncodeResult = Result<(MtRequest, Option<Draft>), Problem>;

/// A command on its way to the lane that owns the device's state.
pub struct Command {
    pub imei: Imei,
    /// The device's customer, as the sender knew it.
    pub customer: Option<String>,
    pub json: String,
    /// A callback that gets the result on the lane's thread, and returns whether the MT message is
    /// accepted. If it is, the callback must have submitted the state's record, so that the record
    /// comes before the device's next one.
    pub submit: Box<dyn FnOnce(EncodeResult) -> bool + Send>,
}
