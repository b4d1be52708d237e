//! What `decode` is given.

use jiff::Timestamp;

/// One session of one device.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Message {
    /// The device's 15 digits.
    pub imei: String,
    /// How the message reached the server.
    pub source: Source,
    /// When it did. This is a plugin's only clock.
    pub received_at: Timestamp,
    /// Why it is being decoded.
    pub mode: Mode,
    /// The gateway's account of the session.
    pub session: Session,
    /// The gateway's estimate of where the device was.
    pub location: Option<Location>,
    /// Empty for a mailbox check or a failed session.
    pub payload: Vec<u8>,
}

/// How a message reached the server.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// A DirectIP connection.
    #[default]
    DirectIp,
    /// The socket protocol older than DirectIP.
    Legacy,
    /// A gateway e-mail.
    Email,
    /// An imported file.
    File,
}

/// Why a message is being decoded.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// It has just arrived. Only this mode keeps state and sends MT.
    #[default]
    Live,
    /// It was stored, and is being decoded again.
    Replay,
    /// It comes from an archive.
    Import,
}

/// The gateway's account of a session. Not every source carries every field.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Session {
    /// The gateway's call data record.
    pub cdr: Option<u32>,
    /// 0, 1 and 2 are successful sessions; the others carry no payload.
    pub status: Option<u8>,
    /// The device's count of sessions.
    pub momsn: Option<u16>,
    /// The MT message offered in this session, or 0.
    pub mtmsn: Option<u16>,
    /// When the session took place.
    pub time: Option<Timestamp>,
}

/// The gateway's estimate of where a device was.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Location {
    /// Degrees north.
    pub latitude: f64,
    /// Degrees east.
    pub longitude: f64,
    /// The radius of the estimate's likely error.
    pub cep_km: u32,
}

impl Location {
    /// An estimate for a test to put in a [`Message`].
    pub fn new(latitude: f64, longitude: f64, cep_km: u32) -> Self {
        Self { latitude, longitude, cep_km }
    }
}
