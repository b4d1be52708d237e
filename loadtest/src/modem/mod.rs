//! A virtual Iridium modem: AT commands on one side, the simulated gateway on the other.
//!
//! [`Modem`] has no I/O and takes its time from a [`Network`](crate::gateway::Network).
//! [`Terminal`] puts one on a pseudo-terminal, under a running
//! [`Simulator`](crate::gateway::Simulator).
//!
//! ```
//! use std::time::Duration;
//!
//! use burstline_loadtest::gateway::{Network, NetworkConfig, Time};
//! use burstline_loadtest::modem::{Modem, ModemConfig};
//!
//! let mut network = Network::new(NetworkConfig::default(), Time::from_unix(1_800_000_000))?;
//! let mut modem = Modem::new(ModemConfig::new("300434060000010".parse()?), &mut network);
//! modem.input(&mut network, b"AT+SBDWT=hello\rAT+SBDIX\r");
//! network.advance(network.now() + Duration::from_secs(60));
//! modem.advance(&mut network);
//! assert!(modem.take_output().ends_with(b"+SBDIX: 0, 0, 0, 0, 0, 0\r\n\r\nOK\r\n"));
//! assert_eq!(network.gateway().mo_backlog(), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod config;
mod core;
mod terminal;
#[cfg(test)]
mod tests;

pub use self::config::{Bars, BarsError, Conditions, Model, ModemConfig};
pub use self::core::Modem;
pub use self::terminal::{Terminal, TerminalError};
