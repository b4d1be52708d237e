//! The ways in which MO messages arrive. Each ends in the journal, through one `JournalHandle`.

pub mod admission;
pub mod directip;
pub mod duplicates;
pub mod import;
pub mod intake;
pub mod journal_handle;
pub mod mailbox;
