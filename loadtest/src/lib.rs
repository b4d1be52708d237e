//! Simulated Iridium SBD devices and gateway, and a load generator for DirectIP servers.
//!
//! | To | Start at |
//! |---|---|
//! | Load a server, and check that it lost nothing | [`load`], [`audit`], [`sweep`] |
//! | Test an MT client, or a server's handling of retries | [`gateway`] |
//! | Test firmware | [`modem`] |
//! | Make sessions and frames yourself | [`fleet`], [`net`] |
//!
//! Configs, reports, events and errors may gain fields and variants. Start a config from `new` or
//! `default()`, and set what differs. The `clap::ValueEnum` impls are for this crate's own command,
//! and are not part of the API.

#![deny(missing_docs)]

pub mod audit;
pub mod fleet;
pub mod gateway;
pub mod load;
pub mod modem;
pub mod report;
mod share;
pub mod sweep;

#[doc(inline)]
pub use burstline_directip::dial as net;
pub use share::{Share, ShareError};
