//! Simulated Iridium SBD devices and gateway, and a load generator for DirectIP servers.

#![deny(missing_docs)]

pub mod audit;
pub mod fleet;
pub mod floor;
pub mod gateway;
pub mod load;
pub mod modem;
pub mod net;
pub mod report;
mod share;
pub mod sweep;

pub use share::{Share, ShareError};
