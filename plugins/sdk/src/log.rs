//! The server's log.

/// How much a line matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// For whoever is writing the plugin.
    Debug,
    /// Normal, but worth knowing.
    Info,
    /// Something to look into.
    Warn,
    /// Something failed.
    Error,
}

/// Writes a line to the server's log, unless the customer's log rate is used up.
/// A native build writes to standard error.
pub fn log(level: Level, message: &str) {
    #[cfg(target_arch = "wasm32")]
    crate::guest::bindings::burstline::plugin::log::log(level.into(), message);
    #[cfg(not(target_arch = "wasm32"))]
    eprintln!("{level:?}: {message}");
}
