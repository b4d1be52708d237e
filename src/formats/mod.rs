//! Other people's formats, read and written. Nothing here does I/O.

pub mod email;
