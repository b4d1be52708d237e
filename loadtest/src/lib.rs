//! Simulated Iridium SBD devices and gateway, and a load generator for DirectIP servers.

#![warn(missing_docs)]

pub mod fleet;
pub mod gateway;
pub mod net;
mod share;

pub use share::{Share, ShareError};
