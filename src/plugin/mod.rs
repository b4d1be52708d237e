//! The WebAssembly host: loads a plugin, calls it under its limits, and trusts nothing it returns.
//!
//! A [`Plugin`] is compiled code with one customer's settings and limits. An [`Instance`] runs it
//! on one thread. [`v1`] is all that knows the interface's version; a later version gets an adapter
//! beside it. Nothing here knows of logs, devices or sinks.

mod bundled;
mod fault;
mod instance;
mod output;
mod runtime;
mod sandbox;
#[cfg(test)]
mod tests;
mod v1;
mod wasi;

use std::sync::Arc;

pub use bundled::names as bundled_names;
use burstline_core::event::Id;
pub use fault::Fault;
pub use instance::Instance;
pub use output::{Decoded, Encoded, StateChange};
pub use runtime::{Loader, Runtime};

use crate::config::Limits;

/// Why a message is being decoded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Live,
    Replay,
    Import,
}

/// A plugin that has accepted its settings.
pub struct Plugin {
    pub name: String,
    code: Arc<runtime::Code>,
    settings: String,
    limits: Limits,
    voice: sandbox::Voice,
}

impl Plugin {
    /// Of its code.
    pub fn hash(&self) -> Id {
        self.code.hash
    }

    /// Whether `other` is the same code with the same settings and limits.
    pub fn behaves_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.code, &other.code)
            && self.settings == other.settings
            && self.limits == other.limits
    }
}
