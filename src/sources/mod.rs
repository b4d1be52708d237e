//! The ways in which MO messages arrive. Each ends in the journal, through one `JournalHandle`.

pub mod directip;
pub mod door;
pub mod doorkeeper;
pub mod duplicates;
pub mod import;
pub mod intake;
pub mod mailbox;
