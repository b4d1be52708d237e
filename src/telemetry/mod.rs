//! What the server says about itself: its metrics and its log.

pub mod logging;
pub mod metrics;
pub mod stderr;
