//! Simulated devices and the sessions that they make. No I/O and no clock.
//!
//! A session depends only on the [`FleetConfig`], the device, how many sessions the device has
//! made, and the time that the caller gives. The order in which devices take turns does not matter.
//! A device costs 16 bytes: its IMEI, track and period are worked out from the seed when needed.
//!
//! Invariant: no two sessions of a device share MOMSN and time, so none is a duplicate.
//!
//! ```
//! use burstline_loadtest::fleet::{Fleet, FleetConfig};
//!
//! let mut config = FleetConfig::default();
//! config.devices = 3;
//! let mut fleet = Fleet::new(config)?;
//! for device in fleet.devices() {
//!     let time = 1_800_000_000 + fleet.next_due(device).as_secs() as u32;
//!     assert_eq!(fleet.report(device, time).frame().len(), 67);
//! }
//! # Ok::<(), burstline_loadtest::fleet::FleetError>(())
//! ```

mod config;
mod openmetbuoy;
#[cfg(test)]
mod tests;
mod track;

use std::time::Duration;

use burstline_directip::{
    ByteOrder, Coordinates, Imei, MoHeader, MoLocation, MoMessage, SessionStatus,
};
pub use config::{FleetConfig, FleetError, Payloads, Recording};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

use self::config::IMEI_DIGITS;
use self::openmetbuoy::Reading;
use self::track::{Position, Track};

/// The statuses of failed sessions. As with real devices, the most common is a lost radio link.
const FAILURES: [SessionStatus; 4] = [
    SessionStatus::LINK_LOST,
    SessionStatus::LINK_LOST,
    SessionStatus::TIMEOUT,
    SessionStatus::PROTOCOL_ANOMALY,
];

/// The session number that seeds a device's fixed properties.
const PROPERTIES_SESSION: u32 = u32::MAX;

/// The id of a device in one [`Fleet`]. Using it with another fleet may panic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(u32);

impl DeviceId {
    /// The device's index in its fleet, from 0.
    pub fn index(self) -> u32 {
        self.0
    }
}

/// One session, as the gateway would deliver it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Session {
    /// The MO header. Its `mtmsn` is 0 until a gateway offers an MT message in this session.
    pub header: MoHeader,
    /// The gateway's estimate, some kilometres off the true position.
    pub location: Option<MoLocation>,
    /// The payload. It is empty in a mailbox check or a failed session.
    pub payload: Vec<u8>,
}

impl Session {
    /// The session as an MO message.
    pub fn message(&self) -> MoMessage<'_> {
        let payload = (!self.payload.is_empty()).then_some(self.payload.as_slice());
        MoMessage { header: self.header, location: self.location, payload }
    }

    /// The session as a DirectIP frame.
    ///
    /// # Panics
    ///
    /// If the payload was replaced by one that no modem could send.
    pub fn frame(&self) -> Vec<u8> {
        let mut frame = Vec::with_capacity(64 + self.payload.len());
        self.message().encode(&mut frame).expect("a fleet's payloads fit a frame");
        frame
    }

    pub(crate) fn legacy_frame(&self, order: ByteOrder) -> Vec<u8> {
        let mut frame = Vec::with_capacity(64 + self.payload.len());
        self.message().encode_legacy(order, &mut frame).expect("a fleet's payloads fit a frame");
        frame
    }
}

/// A set of simulated devices, generated from a seed.
#[derive(Clone, Debug)]
pub struct Fleet {
    config: FleetConfig,
    /// The seed with its bits mixed, so that neighbouring seeds give unrelated fleets.
    key: u64,
    first_imei: u64,
    devices: Vec<Device>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Device {
    /// The number of scheduled sessions so far. They move the device along its track.
    reports: u32,
    /// The number of sessions of any kind so far.
    sessions: u32,
    /// The earliest time that the next session may have.
    not_before: u32,
    momsn: u16,
}

/// The fixed properties of a device.
struct Properties {
    first_momsn: u16,
    period: Duration,
    first_due: Duration,
    track: Track,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Payload,
    MailboxCheck,
    Failed,
}

impl Fleet {
    /// Creates a fleet whose devices have made no session yet.
    pub fn new(config: FleetConfig) -> Result<Self, FleetError> {
        config.validate()?;
        let digits = format!("{:0<IMEI_DIGITS$}0", config.imei_prefix);
        let mut fleet = Self {
            key: Xoshiro256PlusPlus::seed_from_u64(config.seed).next_u64(),
            first_imei: digits.parse().map_err(|_| FleetError::Prefix(digits))?,
            devices: Vec::new(),
            config,
        };
        let first_momsn = |id| fleet.config.first_momsn.unwrap_or(fleet.properties(id).first_momsn);
        let new_device = |id| Device { momsn: first_momsn(id), ..Device::default() };
        fleet.devices = fleet.devices().map(new_device).collect();
        Ok(fleet)
    }

    /// Every device, in order of IMEI.
    pub fn devices(&self) -> impl ExactSizeIterator<Item = DeviceId> + use<> {
        (0..self.config.devices).map(DeviceId)
    }

    /// The device's IMEI: the prefix, the device's index, and a final 0.
    pub fn imei(&self, device: DeviceId) -> Imei {
        Imei::from_u64(self.first_imei + 10 * u64::from(device.0))
            .expect("a valid prefix leaves room for every index")
    }

    /// The device with this IMEI, if it is in this fleet.
    pub fn find(&self, imei: Imei) -> Option<DeviceId> {
        let offset = imei.to_u64().checked_sub(self.first_imei)?;
        let index = u32::try_from(offset / 10).ok()?;
        (offset % 10 == 0 && index < self.config.devices).then_some(DeviceId(index))
    }

    /// How many times [`report`](Self::report) has been called for the device.
    pub fn reports(&self, device: DeviceId) -> u32 {
        self.devices[device.0 as usize].reports
    }

    /// When the device's next report is due, counted from the fleet's start. The first falls
    /// somewhere in its first period.
    pub fn next_due(&self, device: DeviceId) -> Duration {
        self.properties(device).due(self.reports(device))
    }

    /// Makes the device's next scheduled session, at `time` in Unix seconds.
    pub fn report(&mut self, device: DeviceId, time: u32) -> Session {
        let mut rng = self.session_rng(device);
        let failed = self.config.failed_sessions.fraction();
        let kind = match rng.random::<f64>() {
            draw if draw < failed => Kind::Failed,
            draw if draw < failed + self.config.mailbox_checks.fraction() => Kind::MailboxCheck,
            _ => Kind::Payload,
        };
        let session = self.session(device, time, kind, &mut rng);
        let state = &mut self.devices[device.0 as usize];
        state.reports = state.reports.wrapping_add(1);
        session
    }

    /// Makes a successful session with no payload, outside the schedule, as after a ring alert.
    pub fn mailbox_check(&mut self, device: DeviceId, time: u32) -> Session {
        self.session(device, time, Kind::MailboxCheck, &mut self.session_rng(device))
    }

    fn session(&mut self, device: DeviceId, time: u32, kind: Kind, rng: &mut impl Rng) -> Session {
        let state = self.devices[device.0 as usize];
        let time = time.max(state.not_before);
        let properties = self.properties(device);
        let position = properties.track.at(properties.due(state.reports));
        let serial = state.sessions.wrapping_mul(self.config.devices).wrapping_add(device.0);
        let header = MoHeader {
            cdr: (self.key as u32).wrapping_add(serial),
            imei: self.imei(device),
            status: match kind {
                Kind::Failed => FAILURES[rng.random_range(0..FAILURES.len())],
                Kind::Payload | Kind::MailboxCheck => SessionStatus::COMPLETED,
            },
            momsn: state.momsn,
            mtmsn: 0,
            time,
        };
        let mut session =
            Session { header, location: estimate(position, rng), payload: Vec::new() };
        if kind == Kind::Payload {
            self.fill_session(
                &mut session,
                device,
                &Reading { count: state.reports, time, position },
                rng,
            );
        }
        if self.config.missing_locations.draw(rng) {
            session.location = None;
        }
        // The next session has the same MOMSN as a failed one, so its time must differ.
        let failed = kind == Kind::Failed;
        self.devices[device.0 as usize] = Device {
            sessions: state.sessions.wrapping_add(1),
            not_before: time.saturating_add(failed.into()),
            momsn: state.momsn.wrapping_add((!failed).into()),
            ..state
        };
        session
    }

    fn fill_session(
        &self,
        session: &mut Session,
        device: DeviceId,
        reading: &Reading,
        rng: &mut impl Rng,
    ) {
        let out = &mut session.payload;
        let turn = device.0 as usize + reading.count as usize;
        match &self.config.payloads {
            Payloads::OpenMetBuoy => reading.fix(out),
            Payloads::OpenMetBuoyMix => match turn % 5 {
                1 => reading.waves(rng, out),
                3 => reading.temperatures(rng, out),
                _ => reading.fix(out),
            },
            Payloads::Random(sizes) => {
                out.resize(rng.random_range(sizes.clone()), 0);
                rng.fill_bytes(out);
            }
            Payloads::Replay(recordings) => {
                let recording = &recordings[turn % recordings.len()];
                out.clone_from(&recording.payload);
                session.location = recording.location;
            }
        }
    }

    fn properties(&self, device: DeviceId) -> Properties {
        let mut rng = self.rng(device, PROPERTIES_SESSION);
        let period = rng.random_range(self.config.period.clone());
        Properties {
            first_momsn: rng.random(),
            period,
            first_due: period.mul_f64(rng.random()),
            track: Track::new(&mut rng),
        }
    }

    fn session_rng(&self, device: DeviceId) -> Xoshiro256PlusPlus {
        self.rng(device, self.devices[device.0 as usize].sessions)
    }

    /// The random generator for one session. It names its algorithm, because `rand` may change its
    /// default ones between versions.
    fn rng(&self, device: DeviceId, session: u32) -> Xoshiro256PlusPlus {
        let place = u64::from(device.0) << 32 | u64::from(session);
        Xoshiro256PlusPlus::seed_from_u64(self.key ^ place)
    }
}

impl Properties {
    fn due(&self, report: u32) -> Duration {
        self.first_due.saturating_add(self.period.saturating_mul(report))
    }
}

/// The gateway's estimate of a device's position, with a random error.
fn estimate(position: Position, rng: &mut impl Rng) -> Option<MoLocation> {
    let cep_km = rng.random_range(2..=9_u32);
    let mut error = || rng.random_range(-1.0..1.0) * f64::from(cep_km);
    let Position { latitude, longitude } = position.moved(error(), error());
    Some(MoLocation { coordinates: Coordinates::from_degrees(latitude, longitude)?, cep_km })
}
