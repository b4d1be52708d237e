//! What became of the connections since start-up.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;

#[derive(Debug, Default, Serialize)]
pub struct Counters {
    /// New MO messages.
    pub stored: Counter,
    /// Retries of a stored message.
    pub duplicates: Counter,
    /// Bytes that were no MO message.
    pub rejected: Counter,
    /// Connections that ended without a byte.
    pub empty: Counter,
    /// Peers that `allow` does not list.
    pub refused: Counter,
    /// Idle connections closed to make room.
    pub shed: Counter,
}

#[derive(Debug, Default, Serialize)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn raise(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}
