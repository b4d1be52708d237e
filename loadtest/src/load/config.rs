//! The settings of a load, and their validation.

use std::net::SocketAddr;
use std::time::Duration;

use burstline_directip::ByteOrder;

use crate::Share;
use crate::fleet::{FleetConfig, FleetError};
use crate::net::Io;

/// The longest duration in a config. It keeps every sum of durations far from overflow.
const LONGEST: Duration = Duration::from_hours(365 * 24);

/// The settings of one run of a [`Load`](super::Load).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LoadConfig {
    /// The server's MO port.
    pub target: SocketAddr,
    /// Permits a `target` that is not loopback. Default no: the traffic looks real to a server.
    pub allow_remote: bool,
    /// The devices that send. The default seed is random, so that two runs do not repeat each
    /// other.
    pub fleet: FleetConfig,
    /// When the run ends. Default [`Until::Stopped`].
    pub until: Until,
    /// The most messages in flight. Default 1, as from a real gateway.
    pub connections: u32,
    /// Messages a second, for an open loop: each message has a time at which it is due, and its
    /// latency counts from then. The default is a closed loop, which sends whenever it can.
    pub rate: Option<f64>,
    /// Whether a message needs a success confirmation (the default). If not, it counts as confirmed
    /// when the server closes the connection normally.
    pub confirm: bool,
    /// The byte order, if the run uses Legacy DirectIP. That protocol has no confirmation, so
    /// `confirm` counts as off. Default: current DirectIP.
    pub legacy: Option<ByteOrder>,
    /// The limit for connecting, and again for the confirmation. Default 10 s.
    pub timeout: Duration,
    /// How long after [`Until::Elapsed`] an open loop still starts overdue messages. Default 10 s.
    pub catch_up: Duration,
    /// How long a failed message is retried, as a gateway would retry it. Default zero: no retries.
    pub retry_for: Duration,
    /// The source of session times. Default [`Clock::Wall`].
    pub clock: Clock,
    /// The faults to inject. Default none.
    pub faults: Faults,
    /// Whether to fill a [`Ledger`](crate::audit::Ledger), at 32 bytes a message. Default no.
    pub keep_ledger: bool,
    /// The I/O driver. Default [`Io::Auto`].
    pub io: Io,
}

/// The point at which a run stops starting messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Until {
    /// After this many messages, spread evenly over the devices.
    Messages(u64),
    /// After this long.
    Elapsed(Duration),
    /// At [`Load::stop`](super::Load::stop).
    Stopped,
}

/// Where session times come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Clock {
    /// The real clock. Runs with the same seed repeat a message only if they overlap in a second.
    Wall,
    /// This Unix time, plus each device's own schedule. Runs with the same seed send the same
    /// bytes, so a server that saw the first run treats the second as duplicates.
    Scheduled(u32),
}

/// The faults that a run injects. The seed decides which messages get them.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Faults {
    /// The fraction of frames that arrive in two to four packets, a millisecond apart.
    pub split: Share,
    /// The fraction of frames that arrive in ten pieces over `slow_time`.
    pub slow: Share,
    /// How long a slow frame takes.
    pub slow_time: Duration,
    /// The fraction of frames that are cut short by a reset, then sent whole.
    pub resets: Share,
    /// The fraction of frames that are sent again after their confirmation, as if it had been lost.
    pub repeats: Share,
    /// A pause in sending. It needs an open loop.
    pub outage: Option<Outage>,
}

/// A pause in sending. The messages that become due during it are all due at its end.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Outage {
    /// When the outage begins, counted from the start of the run.
    pub after: Duration,
    /// How long it lasts.
    pub length: Duration,
}

impl Outage {
    /// Creates an outage that begins `after` the start of the run, and lasts for `length`.
    pub fn new(after: Duration, length: Duration) -> Self {
        Self { after, length }
    }
}

/// Why a [`LoadConfig`] is invalid.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The fleet's settings are invalid. See [`FleetError`].
    #[error(transparent)]
    Fleet(#[from] FleetError),
    /// The target is not on loopback, and `allow_remote` is off.
    #[error(
        "{0} is not a loopback address, and its server would take these messages for real ones; \
         pass --allow-remote if it is yours to test"
    )]
    Remote(SocketAddr),
    /// The named setting is zero.
    #[error("the {0} must be more than zero")]
    Zero(&'static str),
    /// A duration is too long.
    #[error("a duration is at most a year")]
    TooLong,
    /// The rate is out of range.
    #[error("the rate must be from 0.001 to 100,000,000 messages a second")]
    Rate,
    /// An outage is set for a closed loop, which has no schedule and so no backlog.
    #[error("an outage needs a rate, which says how many messages pile up")]
    OutageWithoutRate,
}

impl LoadConfig {
    /// Creates the default config for `target`.
    pub fn new(target: SocketAddr) -> Self {
        Self {
            target,
            allow_remote: false,
            // Only 32 bits, so that the seed is easy to type and any JSON reader keeps it exact.
            fleet: FleetConfig { seed: rand::random::<u32>().into(), ..FleetConfig::default() },
            until: Until::Stopped,
            connections: 1,
            rate: None,
            confirm: true,
            legacy: None,
            timeout: Duration::from_secs(10),
            catch_up: Duration::from_secs(10),
            retry_for: Duration::ZERO,
            clock: Clock::Wall,
            faults: Faults::default(),
            keep_ledger: false,
            io: Io::Auto,
        }
    }

    /// Checks every rule that [`ConfigError`] names.
    pub fn validate(&self) -> Result<(), ConfigError> {
        self.fleet.validate()?;
        if !self.allow_remote && !self.target.ip().to_canonical().is_loopback() {
            return Err(ConfigError::Remote(self.target));
        }
        let zeros = [
            (self.target.port() == 0, "port"),
            (self.connections == 0, "number of connections"),
            (self.timeout.is_zero(), "timeout"),
            (self.until == Until::Messages(0), "number of messages"),
            (self.until == Until::Elapsed(Duration::ZERO), "duration"),
        ];
        if let Some((_, name)) = zeros.into_iter().find(|(is_zero, _)| *is_zero) {
            return Err(ConfigError::Zero(name));
        }
        let outage = self.faults.outage.map(|outage| outage.after.max(outage.length));
        let mut spans = [self.timeout, self.catch_up, self.faults.slow_time].into_iter();
        if spans.any(|span| span > LONGEST) || self.duration().max(outage) > Some(LONGEST) {
            return Err(ConfigError::TooLong);
        }
        match self.rate {
            Some(rate) if !(1e-3..=1e8).contains(&rate) => Err(ConfigError::Rate),
            None if outage.is_some() => Err(ConfigError::OutageWithoutRate),
            _ => Ok(()),
        }
    }

    pub(super) fn expects_confirmation(&self) -> bool {
        self.confirm && self.legacy.is_none()
    }

    pub(super) fn duration(&self) -> Option<Duration> {
        match self.until {
            Until::Elapsed(duration) => Some(duration),
            Until::Messages(_) | Until::Stopped => None,
        }
    }

    /// How many messages the run will have, if that is known beforehand.
    pub fn planned_messages(&self) -> Option<u64> {
        match self.until {
            Until::Messages(messages) => Some(messages),
            // Rounding first keeps 0.07 s at 100 a second from becoming eight messages.
            Until::Elapsed(duration) => self.rate.map(|rate| {
                (((rate * duration.as_secs_f64() * 1e6).round() / 1e6).ceil() as u64).max(1)
            }),
            Until::Stopped => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_allowed_without_asking() {
        for local in ["127.0.0.1:1", "127.9.9.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert_eq!(LoadConfig::new(local.parse().unwrap()).validate(), Ok(()));
        }
        // Validation opens no socket.
        for remote in ["192.0.2.1:1", "[2001:db8::1]:1", "0.0.0.0:1"] {
            let config = LoadConfig::new(remote.parse().unwrap());
            assert_eq!(config.validate(), Err(ConfigError::Remote(config.target)));
            assert_eq!(LoadConfig { allow_remote: true, ..config }.validate(), Ok(()));
        }
    }
}
