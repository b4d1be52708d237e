//! What is stored: the data directory, the records of the journal and the event log, and the index.

pub mod checked_file;
pub mod data_dir;
pub mod devices;
pub mod event_log;
pub mod home;
pub mod index;
pub mod journal;
pub mod seal;
pub mod slot_cursors;
pub mod space;

pub use home::pause_if_copied;
pub use seal::Seal;
