//! What the stages count and time since start-up. `http` shows it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use burstline_core::time::Time;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Default)]
pub struct Metrics {
    pub mo: MoCounters,
    /// From a frame's last byte to its confirmation.
    pub confirmation: Histogram,
    /// Of one write to the journal.
    pub sync: Histogram,
    /// Of one message, with its event's JSON.
    pub decode: Histogram,
    /// Whether the MO port is open.
    pub ready: AtomicBool,
    /// Why the last reload was refused, if it was.
    pub reload_error: Mutex<Option<String>>,
    /// Why the last write to the journal failed, if it did. Only a cluster outlives that.
    pub journal_error: Mutex<Option<String>>,
    pub mailbox: Mutex<MailboxStatus>,
    pub journal_bytes: Gauge,
    pub event_log_bytes: Gauge,
    pub free_bytes: Gauge,
    /// By sink. They are kept here because a reload or a change of partitions starts a sink anew.
    deliveries: Mutex<BTreeMap<String, Arc<Counter>>>,
}

impl Metrics {
    pub fn deliveries_to(&self, sink: &str) -> Arc<Counter> {
        self.deliveries.lock().entry(sink.to_owned()).or_default().clone()
    }
}

/// What became of the connections to the MO port.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct MoCounters {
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

impl MoCounters {
    /// Each with its name as a label.
    pub fn outcomes(&self) -> [(&'static str, &Counter); 6] {
        [
            ("stored", &self.stored),
            ("duplicate", &self.duplicates),
            ("rejected", &self.rejected),
            ("empty", &self.empty),
            ("refused", &self.refused),
            ("shed", &self.shed),
        ]
    }
}

/// How the reading of the IMAP mailbox goes.
#[derive(Clone, Default, Serialize, ToSchema)]
pub struct MailboxStatus {
    pub connected: bool,
    /// It stays when the connection is back.
    pub last_error: Option<MailboxError>,
    pub mails: MailCounts,
    /// This node of a cluster leaves the mailbox to another.
    #[serde(skip)]
    pub is_standby: bool,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct MailboxError {
    pub time: Time,
    pub message: String,
}

/// What became of the mails.
#[derive(Clone, Copy, Default, Serialize, ToSchema)]
pub struct MailCounts {
    /// New MO messages.
    pub stored: u64,
    /// MO messages that the server had already.
    pub duplicates: u64,
    /// Disposition notices.
    pub notices: u64,
    /// From an allowed sender, and neither of those.
    pub rejected: u64,
    /// From other senders. They stay unmarked, and count again after a restart.
    pub refused: u64,
    /// Attempts in which the mail server did not give a mail. The mail is tried again.
    pub unreadable: u64,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[schema(value_type = u64)]
pub struct Counter(AtomicU64);

impl Clone for Counter {
    fn clone(&self) -> Self {
        Self(self.get().into())
    }
}

impl Counter {
    pub fn raise(&self) {
        self.add(1);
    }

    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Gauge(AtomicU64);

impl Gauge {
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Bucket `n` holds what took under 2ⁿ microseconds. The last also holds the rest.
const BUCKETS: usize = 25;
const HALF_WINDOW: Duration = Duration::from_secs(30);

type Counts = [u64; BUCKETS];

/// Durations, noted without a lock.
#[derive(Default)]
pub struct Histogram {
    counts: [AtomicU64; BUCKETS],
    nanoseconds: AtomicU64,
    /// When the window last moved, and the counts before it and at its middle.
    window: Mutex<(Option<Instant>, Counts, Counts)>,
}

/// In microseconds, and exact to within a factor of two.
#[derive(Debug, PartialEq, Serialize, ToSchema)]
pub struct Percentiles {
    pub p50: u64,
    pub p99: u64,
}

impl Histogram {
    pub fn observe(&self, duration: Duration) {
        let bucket = u128::BITS - duration.as_micros().leading_zeros();
        self.counts[(bucket as usize).min(BUCKETS - 1)].fetch_add(1, Relaxed);
        self.nanoseconds.fetch_add(duration.as_nanos() as u64, Relaxed);
    }

    pub fn total(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds.load(Relaxed))
    }

    /// Each bucket's bound in seconds, and its count.
    pub fn buckets(&self) -> Vec<(f64, u64)> {
        let bound =
            |index| if index == BUCKETS - 1 { f64::INFINITY } else { f64::from(1 << index) / 1e6 };
        self.snapshot()
            .into_iter()
            .enumerate()
            .map(|(index, count)| (bound(index), count))
            .collect()
    }

    /// Lets [`Histogram::recent`] forget. Call it at least every few seconds.
    pub fn age(&self, now: Instant) {
        let mut window = self.window.lock();
        if window.0.is_none_or(|moved| now >= moved + HALF_WINDOW) {
            *window = (Some(now), window.2, self.snapshot());
        }
    }

    /// Of the last 30 to 60 seconds.
    pub fn recent(&self) -> Option<Percentiles> {
        let before = self.window.lock().1;
        let counts: Vec<u64> =
            self.snapshot().iter().zip(before).map(|(all, old)| all - old).collect();
        let at = |share: f64| {
            let mut rank = share * counts.iter().sum::<u64>() as f64;
            counts.iter().enumerate().filter(|(_, count)| **count > 0).find_map(|(index, count)| {
                let within = rank / *count as f64;
                rank -= *count as f64;
                (within <= 1.0).then(|| (f64::from(1 << index) * (1.0 + within) / 2.0) as u64)
            })
        };
        Some(Percentiles { p50: at(0.5)?, p99: at(0.99)? })
    }

    fn snapshot(&self) -> Counts {
        std::array::from_fn(|index| self.counts[index].load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_percentiles_forget_what_is_a_minute_old() {
        let (histogram, start) = (Histogram::default(), Instant::now());
        histogram.age(start);
        (0..98).for_each(|_| histogram.observe(Duration::from_micros(200)));
        (0..2).for_each(|_| histogram.observe(Duration::from_millis(3)));
        histogram.age(start + HALF_WINDOW);
        assert_eq!(histogram.recent(), Some(Percentiles { p50: 193, p99: 3072 }));
        histogram.age(start + 2 * HALF_WINDOW);
        assert_eq!(histogram.recent(), None);
        assert_eq!(histogram.buckets()[8], (0.000256, 98));
    }
}
