//! Looking after the data directory: deleting what is old, taking nothing that has no room, and
//! finding and mending damage.

pub mod home;
pub mod seal;
pub mod space;

pub use home::pause_if_copied;
pub use seal::Seal;
