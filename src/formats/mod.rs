//! Other people's formats, read and written. Nothing here does I/O.

pub mod cloudconnect;
pub mod directip;
pub mod email;
mod mo_fields;
pub mod rockblock;

pub use mo_fields::MoFields;
