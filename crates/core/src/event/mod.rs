//! The event: the one JSON object that users see for each message. `docs/events.md` is its
//! contract. Every key is always present.

mod id;
mod mt_request;

use std::borrow::Cow;

use burstline_directip::{Anomaly, Imei, MoFrame, MoHeader, MoLocation, MoMessage};
pub use id::Id;
pub use mt_request::{LocationUpdate, MtOptions, MtRequest};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::time::Time;

/// An MO message, a change in the state of an MT message, or a rejected frame.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Event<'a> {
    pub id: Id,
    pub revision: u32,
    #[serde(rename = "type")]
    pub kind: Kind,
    pub source: Source,
    pub customer: Option<&'a str>,
    #[schema(value_type = Option<ImeiText>)]
    pub imei: Option<Imei>,
    pub received_at: Time,
    pub session: Option<Session>,
    pub location: Option<Location>,
    #[serde(serialize_with = "hex::serde::serialize")]
    #[schema(value_type = String, pattern = "^([0-9a-f]{2})*$")]
    pub payload: Cow<'a, [u8]>,
    pub plugin: Option<&'a str>,
    pub records: Vec<Record>,
    pub warnings: Vec<Problem>,
    pub error: Option<Problem>,
    /// The MT message, as `GET /v1/mt/{id}` gives it. Only an event of the type `mt` has one.
    #[schema(value_type = Option<Object>)]
    pub mt: Option<&'a RawValue>,
}

impl<'a> Event<'a> {
    /// An event whose other fields are empty.
    pub fn new(id: Id, kind: Kind, source: Source, received_at: Time) -> Self {
        Self {
            id,
            revision: 0,
            kind,
            source,
            customer: None,
            imei: None,
            received_at,
            session: None,
            location: None,
            payload: Cow::default(),
            plugin: None,
            records: Vec::new(),
            warnings: Vec::new(),
            error: None,
            mt: None,
        }
    }

    /// The event for a DirectIP frame, before a plugin has decoded its payload.
    pub fn of_frame(id: Id, source: Source, received_at: Time, frame: &MoFrame<'a>) -> Self {
        Self::of_message(id, source, received_at, frame.message(), frame.anomalies())
    }

    pub fn of_message(
        id: Id,
        source: Source,
        received_at: Time,
        message: MoMessage<'a>,
        anomalies: impl Iterator<Item = Anomaly<'a>>,
    ) -> Self {
        Self {
            imei: Some(message.header.imei),
            session: Some(message.header.into()),
            location: message.location.map(Location::from),
            payload: message.payload.unwrap_or_default().into(),
            warnings: anomalies.map(|anomaly| Problem::new(anomaly.code(), anomaly)).collect(),
            ..Self::new(id, Kind::Mo, source, received_at)
        }
    }

    /// One line of JSON, without its line end.
    pub fn to_json(&self) -> Vec<u8> {
        let mut json = Vec::with_capacity(768);
        serde_json::to_writer(&mut json, self).expect("an event holds nothing that JSON cannot");
        json
    }
}

/// The type of an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = EventType)]
pub enum Kind {
    Mo,
    Mt,
    Rejected,
}

/// The 15 digits that name a modem.
#[derive(ToSchema)]
#[schema(as = Imei, pattern = "^[0-9]{15}$", example = "300234010000010")]
#[expect(dead_code, reason = "it stands for `Imei` in the OpenAPI document")]
pub struct ImeiText(String);

/// How a message reached the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    DirectIp,
    Legacy,
    Email,
    File,
}

/// The gateway's report of a session. Not every source carries every field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, ToSchema)]
pub struct Session {
    pub cdr: Option<u32>,
    pub status: Option<u8>,
    pub momsn: Option<u16>,
    pub mtmsn: Option<u16>,
    #[serde(serialize_with = "Time::serialize_short")]
    pub time: Option<Time>,
}

impl From<MoHeader> for Session {
    fn from(header: MoHeader) -> Self {
        Self {
            cdr: Some(header.cdr),
            status: Some(header.status.into()),
            momsn: Some(header.momsn),
            mtmsn: Some(header.mtmsn),
            time: Some(Time::from_seconds(header.time)),
        }
    }
}

/// The gateway's estimate of where a device was.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
pub struct Location {
    pub latitude: f64,
    pub longitude: f64,
    pub cep_km: u32,
}

impl From<MoLocation> for Location {
    fn from(MoLocation { coordinates, cep_km }: MoLocation) -> Self {
        // Six decimals are enough for DirectIP's resolution, a thousandth of a minute.
        let round = |degrees: f64| (degrees * 1e6).round() / 1e6;
        Self {
            latitude: round(coordinates.latitude()),
            longitude: round(coordinates.longitude()),
            cep_km,
        }
    }
}

/// One observation that a plugin found in a message.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Record {
    pub kind: String,
    #[serde(serialize_with = "Time::serialize_short")]
    pub time: Option<Time>,
    pub position: Option<Position>,
    #[schema(value_type = Value)]
    pub data: Option<Box<RawValue>>,
}

/// A position on the Earth, in degrees north and east.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Position {
    pub latitude: f64,
    pub longitude: f64,
}

impl Position {
    /// Whether both coordinates are in range. NaN is not.
    pub fn is_on_earth(self) -> bool {
        self.latitude.abs() <= 90.0 && self.longitude.abs() <= 180.0
    }
}

/// An error or a warning: a code for programs and a message for people.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error, ToSchema)]
#[error("{code}: {message}")]
#[schema(as = Finding)]
pub struct Problem {
    pub code: Cow<'static, str>,
    pub message: String,
}

impl Problem {
    pub fn new(code: &'static str, message: impl ToString) -> Self {
        Self { code: code.into(), message: message.to_string() }
    }
}
