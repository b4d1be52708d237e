//! What a run measured, and the forms that it is shown in.
//!
//! A [`Report`] is a table through `Display`, JSON through `Serialize`, a page through
//! [`Report::to_html`] and a log through [`Report::write_hdr_log`]. Latencies are those of
//! confirmed messages, in microseconds to three significant digits.

mod chart;
mod distribution;
mod hdr_log;
mod html;
mod text;
mod timeline;
mod units;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::SystemTime;

pub(crate) use distribution::Distribution;
pub use distribution::Latency;
use jiff::Timestamp;
use serde::{Serialize, Serializer};
pub(crate) use timeline::{Interval, Timeline};
pub(crate) use units::{Count, Micros};

use crate::net::Driver;

/// The result of one run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The server.
    pub target: SocketAddr,
    /// The run's seed, which gives the same fleet again.
    pub seed: u64,
    /// The size of the fleet.
    pub devices: u32,
    /// The most messages that could be in flight.
    pub connections: u32,
    /// The requested rate, if the run was an open loop.
    pub rate: Option<f64>,
    /// Whether the run expected confirmations. If not, `confirmed` counts the connections that the
    /// server closed normally.
    pub confirm: bool,
    /// When the run began.
    #[serde(serialize_with = "as_rfc3339")]
    pub started_at: SystemTime,
    /// The run's duration, until the last message ended.
    pub seconds: f64,
    /// Messages started: `confirmed` plus `failed`. Retries and repeats are not counted again.
    pub sent: u64,
    /// Messages that the server confirmed.
    pub confirmed: u64,
    /// Messages that the server did not confirm. `failures` gives the reasons.
    pub failed: u64,
    /// Messages that an open loop was too far behind to start before its time ran out.
    pub unsent: u64,
    /// Attempts that failed and were made again.
    pub retries: u64,
    /// Confirmations a second. In a run of fixed duration, those within that duration.
    pub per_second: f64,
    /// The latency until a message's confirmation. It counts from the message's due time in an open
    /// loop, and from its connect in a closed loop.
    pub latency_us: Latency,
    /// How many messages failed for each reason.
    pub failures: BTreeMap<String, u64>,
    /// Faults that were injected on request.
    pub faults: FaultCounts,
    /// The generator's own load and limits.
    pub generator: Generator,
    #[serde(skip)]
    pub(crate) distribution: Distribution,
    #[serde(skip)]
    pub(crate) intervals: Vec<Interval>,
}

impl Report {
    /// Whether every message that was due was confirmed.
    pub fn is_clean(&self) -> bool {
        self.failed == 0 && self.unsent == 0
    }
}

fn timestamp(time: SystemTime) -> Timestamp {
    Timestamp::try_from(time).unwrap_or_default()
}

fn as_rfc3339<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    timestamp(*time).serialize(serializer)
}

/// How many messages got each fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FaultCounts {
    /// Messages that were written in a few packets.
    pub split: u64,
    /// Messages that were written slowly.
    pub slow: u64,
    /// Messages whose first attempt was cut short by a reset.
    pub resets: u64,
    /// Messages that were sent again after the confirmation.
    pub repeats: u64,
}

/// The generator's own load during a run, which shows whether it limited the result.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Generator {
    /// The I/O driver in use.
    pub driver: Driver,
    /// Why the driver is not io_uring, if that was wanted.
    pub fallback: Option<String>,
    /// The fraction of one core that the sending thread used.
    pub cpu: f64,
    /// The fraction of the run in which that thread had work, whether or not it had a core.
    pub busy: f64,
    /// The p99 of how late an open loop started messages, not counting delays that the server
    /// caused.
    pub lag_p99_us: u64,
    /// The generator's limit, if the figures describe the generator and not the server.
    pub limit: Option<Limit>,
}

/// What limited the generator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Limit {
    /// Its thread was busy nearly all the time.
    Cpu,
    /// It started messages late by a millisecond or more, and by at least half the p99.
    Lag,
    /// It ran out of descriptors or local ports.
    Sockets,
    /// There were fewer devices than connections.
    Devices,
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("The generator, not the server, was the limit: ")?;
        f.write_str(match self {
            Self::Cpu => {
                "it was never idle. For more load, run several, each with its own --imei-prefix."
            }
            Self::Lag => {
                "it started messages late, which shows as latency. Give it a core of its own."
            }
            Self::Sockets => {
                "it ran out of descriptors or ports. Lower --connections, or raise `ulimit -n` \
                 and net.ipv4.ip_local_port_range."
            }
            Self::Devices => {
                "a device has one message in flight, so some connections were idle. Raise --devices."
            }
        })
    }
}
