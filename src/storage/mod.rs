//! Looking after the data directory: deleting what is old, taking nothing that has no room, and
//! finding and mending damage.

mod doorkeeper;
mod home;
mod repair;
mod retention;
mod seal;
mod space;
mod verify;

pub use doorkeeper::{Doorkeeper, Need};
pub use home::pause_if_copied;
pub use repair::{Repaired, repair};
#[cfg(test)]
pub use retention::Recorder;
pub use retention::{Retention, Running as RunningRetention};
pub use seal::Seal;
pub use verify::{Fault, Findings};
