//! The limits under which a plugin runs.

use std::time::Duration;

use burstline_core::values;
use serde::Deserialize;

/// `[customers.NAME.limits]`: what the customer's plugin may use.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    /// The fuel for one call, roughly in WebAssembly instructions. It does not depend on how busy
    /// the host is.
    #[serde(deserialize_with = "values::count::<_, 1, { 1 << 50 }>")]
    pub fuel: usize,
    /// The memory of one instance. Each decode worker may hold an instance.
    #[serde(deserialize_with = "values::size::<_, { 64 << 10 }, { 4 << 30 }>")]
    pub memory: usize,
    /// The stack size. Customers share a compiled plugin only if they have the same value.
    #[serde(deserialize_with = "values::size::<_, { 16 << 10 }, { Limits::MAX_STACK as u64 }>")]
    pub stack: usize,
    /// The size of all that one call returns, apart from state.
    #[serde(deserialize_with = "values::size::<_, 64, { 1 << 20 }>")]
    pub output: usize,
    /// The number of records in one message.
    #[serde(deserialize_with = "values::count::<_, 1, 20_000>")]
    pub records: usize,
    /// The size of one device's state. The server holds all live state in memory.
    #[serde(deserialize_with = "values::size::<_, 0, { 1 << 20 }>")]
    pub state: usize,
    /// The number of log lines a second. Further lines are dropped and counted.
    #[serde(deserialize_with = "values::count::<_, 0, 100_000>")]
    pub log_rate: usize,
    /// The processor time of one call, to the nearest 100 ms. It covers work that fuel does not
    /// measure.
    #[serde(deserialize_with = "values::duration")]
    pub timeout: Duration,
}

impl Limits {
    pub const MAX_STACK: usize = 8 << 20;
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            fuel: 100_000_000,
            memory: 64 << 20,
            stack: 1 << 20,
            output: 256 << 10,
            records: 1000,
            state: 8 << 10,
            log_rate: 20,
            timeout: Duration::from_secs(10),
        }
    }
}
