//! Keeping the data within the disk: deleting what is old, and taking nothing that has no room.

mod retention;
mod space;

pub use retention::{Retention, Running as RunningRetention};
pub use space::Doorkeeper;
