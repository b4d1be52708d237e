//! Maintenance of the stored data: retention, finding damage, and repairing it.

mod repair;
mod retention;
mod verify;

pub use repair::{Repaired, repair};
#[cfg(test)]
pub use retention::Recorder;
pub use retention::{Retention, Running as RunningRetention};
pub use verify::{Fault, Findings};
