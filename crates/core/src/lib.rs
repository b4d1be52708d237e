//! The values that every part of Burstline shares. Nothing here does I/O.

pub mod event;
pub mod partition;
pub mod rate;
#[cfg(feature = "sqlite")]
mod sqlite;
pub mod text;
pub mod time;
pub mod values;
