//! Counts the results of a run, and turns them into a [`Report`] at the end.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::Handle;

use super::delivery::{Delivery, Failure};
use super::{LoadConfig, Outcome, Shared};
use crate::audit::{Entry, Ledger};
use crate::fleet::Session;
use crate::net::{Driver, ExchangeError};
use crate::report::{Distribution, FaultCounts, Generator, Limit, Report, Timeline};

/// The busy fraction at which the sending thread counts as the limit.
const SATURATED: f64 = 0.9;

/// The smallest lag that counts as a limit. Less is scheduling noise, even when it is most of a
/// small latency.
const NOTABLE_LAG_US: u64 = 1000;

/// The most distinct failure reasons in a report. Reasons may quote a server's bytes, so their
/// number needs a limit.
const MAX_REASONS: usize = 16;

/// The id of a message in flight.
pub(super) struct InFlightId(usize);

pub(super) struct Tally {
    pub start: Instant,
    /// Messages that were due and never started.
    pub unsent: u64,
    started_at: SystemTime,
    cpu_at_start: Duration,
    shared: Arc<Shared>,
    /// The planned duration, and the confirmations that came within it.
    window: Option<(Duration, u64)>,
    failures: BTreeMap<String, u64>,
    out_of_sockets: bool,
    /// Messages that the server refused, dropped or answered wrongly.
    rejected: u64,
    latency: Distribution,
    lag: Distribution,
    timeline: Timeline,
    ledger: Option<Ledger>,
}

impl Tally {
    pub(super) fn new(config: &LoadConfig, shared: Arc<Shared>) -> Self {
        Self {
            unsent: 0,
            shared,
            window: config.duration().map(|duration| (duration, 0)),
            failures: BTreeMap::new(),
            out_of_sockets: false,
            rejected: 0,
            latency: Distribution::default(),
            lag: Distribution::default(),
            timeline: Timeline::default(),
            ledger: config.keep_ledger.then(Ledger::default),
            cpu_at_start: thread_cpu(),
            started_at: SystemTime::now(),
            start: Instant::now(),
        }
    }

    /// Notes how late the generator itself started a message.
    pub(super) fn record_lag(&mut self, lag: Duration) {
        self.lag.record(lag);
    }

    pub(super) fn open(&mut self, session: &Session) -> InFlightId {
        InFlightId(self.ledger.as_mut().map_or(0, |ledger| ledger.push(Entry::of(session))))
    }

    pub(super) fn record_outcome(
        &mut self,
        in_flight_id: InFlightId,
        due: Instant,
        delivery: Delivery,
    ) {
        let elapsed = self.start.elapsed();
        if let (Some(ledger), Some(_)) = (&mut self.ledger, delivery.confirmed_at) {
            ledger.confirm(in_flight_id.0);
        }
        if let Some(failure) = delivery.failure {
            self.timeline.failed(elapsed);
            self.count(&failure);
        } else if let Some(confirmed_at) = delivery.confirmed_at {
            let latency = confirmed_at.saturating_duration_since(due + delivery.paused);
            self.latency.record(latency);
            self.timeline.confirmed(elapsed, latency);
            self.shared.confirmed.fetch_add(1, Ordering::Relaxed);
            if let Some((duration, confirmed)) = &mut self.window {
                *confirmed += u64::from(elapsed <= *duration);
            }
        }
    }

    fn count(&mut self, failure: &Failure) {
        self.shared.failed.fetch_add(1, Ordering::Relaxed);
        match failure {
            Failure::Exchange(ExchangeError::Local(_)) => self.out_of_sockets = true,
            Failure::Exchange(ExchangeError::ConnectTimeout | ExchangeError::Timeout) => {}
            _ => self.rejected += 1,
        }
        let mut reason = failure.to_string();
        if self.failures.len() >= MAX_REASONS && !self.failures.contains_key(&reason) {
            reason = "other reasons".to_owned();
        }
        *self.failures.entry(reason).or_default() += 1;
    }

    pub(super) fn close(
        &mut self,
        config: &LoadConfig,
        driver: Driver,
        faults: FaultCounts,
    ) -> Outcome {
        let elapsed = self.start.elapsed();
        let progress = self.shared.progress();
        let sent = progress.confirmed + progress.failed;
        let per_second = match self.window {
            // One late message after the end would otherwise halve the rate of a short run.
            Some((duration, confirmed)) if confirmed > 0 && elapsed >= duration => {
                confirmed as f64 / duration.as_secs_f64()
            }
            // The last message of an open loop has an interval of its own too.
            _ => {
                let scheduled = config.rate.map_or(0.0, |rate| sent as f64 / rate);
                progress.confirmed as f64 / elapsed.as_secs_f64().max(scheduled)
            }
        };
        let report = Report {
            target: config.target,
            seed: config.fleet.seed,
            devices: config.fleet.devices,
            connections: config.connections.min(config.fleet.devices),
            rate: config.rate,
            confirm: config.expects_confirmation(),
            started_at: self.started_at,
            seconds: elapsed.as_secs_f64(),
            sent,
            confirmed: progress.confirmed,
            failed: progress.failed,
            unsent: self.unsent,
            retries: progress.retries,
            per_second,
            latency_us: self.latency.summary(),
            failures: mem::take(&mut self.failures),
            faults,
            generator: self.generator(config, driver, elapsed),
            distribution: mem::take(&mut self.latency),
            intervals: mem::take(&mut self.timeline).close(elapsed),
        };
        Outcome { report, ledger: self.ledger.take().unwrap_or_default() }
    }

    fn generator(&self, config: &LoadConfig, driver: Driver, elapsed: Duration) -> Generator {
        let cpu = thread_cpu().saturating_sub(self.cpu_at_start).div_duration_f64(elapsed);
        // On a shared machine, a thread may always have work and yet get far less than a core.
        let awake = Handle::current().metrics().worker_total_busy_duration(0);
        let busy = awake.div_duration_f64(elapsed).max(cpu);
        let lag_p99_us = self.lag.at(0.99);
        let limit = if self.out_of_sockets {
            Some(Limit::Sockets)
        } else if self.rejected > self.shared.progress().confirmed {
            // A rejection takes no time, so a closed port keeps any generator busy.
            None
        } else if busy >= SATURATED {
            Some(Limit::Cpu)
        } else if lag_p99_us >= NOTABLE_LAG_US.max(self.latency.at(0.99) / 2) {
            Some(Limit::Lag)
        } else if config.rate.is_none() && config.fleet.devices < config.connections {
            Some(Limit::Devices)
        } else {
            None
        };
        Generator { driver, fallback: None, cpu, busy, lag_p99_us, limit }
    }
}

fn thread_cpu() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
