//! The server's metrics and its log.

pub mod logging;
pub mod metrics;
pub mod stderr;
