//! What is stored: the data directory, the records of the journal and the event log, and the index.

pub mod checked_file;
pub mod clean_shutdown;
pub mod data_dir;
pub mod devices;
pub mod event_log;
pub mod identity;
pub mod index;
pub mod journal;
pub mod slot_cursors;
pub mod space;

pub use clean_shutdown::CleanShutdown;
pub use identity::pause_if_copied;
