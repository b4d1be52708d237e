//! The ways in which MO messages arrive. All write to the journal through one
//! [`intake::Intake`]. Sources other than the MO port reach it with a
//! [`journal_handle::JournalHandle`].

pub mod admission;
pub mod directip;
pub mod duplicates;
pub mod import;
pub mod intake;
pub mod journal_handle;
pub mod mailbox;
