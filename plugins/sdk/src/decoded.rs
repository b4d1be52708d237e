//! What `decode` returns. A record cannot hold invalid JSON, NaN or an impossible position.

use jiff::{Timestamp, civil, tz};
use serde::Serialize;

use crate::{Mt, Problem, Value};

/// What a plugin made of a message. The default is no records, sent to every sink.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Decoded {
    /// The observations in the message.
    pub records: Vec<Record>,
    /// Names of the customer's sinks. `None` is all of them; an empty list is none.
    pub routes: Option<Vec<String>>,
    /// Messages to send.
    pub mt: Vec<Mt>,
    /// What was wrong, but not wrong enough to lose the records.
    pub warnings: Vec<Problem>,
}

impl Decoded {
    /// Adds a warning.
    pub fn warn(&mut self, code: &'static str, message: impl Into<String>) {
        self.warnings.push(Problem::new(code, message));
    }

    /// As [`Position::new`], but warns with `bad_position` when there is no such place.
    pub fn position_or_warn(&mut self, latitude: f64, longitude: f64) -> Option<Position> {
        let position = Position::new(latitude, longitude);
        if position.is_none() {
            self.warn("bad_position", "a latitude or longitude is out of range, and is left out");
        }
        position
    }
}

impl From<Record> for Decoded {
    fn from(record: Record) -> Self {
        Self { records: vec![record], ..Self::default() }
    }
}

/// One observation found in a message.
#[derive(Debug, Clone, PartialEq)]
pub struct Record {
    /// What sort of observation: `fix`.
    pub kind: String,
    /// When it was made.
    pub time: Option<Timestamp>,
    /// Where it was made.
    pub position: Option<Position>,
    pub(crate) json: String,
}

impl Record {
    /// A record of `data` as JSON, in which NaN and infinities become `null`.
    ///
    /// Fails only for a type that JSON cannot express, such as a map with tuples as keys.
    pub fn new(kind: impl Into<String>, data: &impl Serialize) -> Result<Self, Problem> {
        let json = serde_json::to_string(data)?;
        Ok(Self { kind: kind.into(), time: None, position: None, json })
    }

    /// Sets the time, from a [`Timestamp`] or an optional one.
    #[must_use]
    pub fn with_time(self, time: impl Into<Option<Timestamp>>) -> Self {
        Self { time: time.into(), ..self }
    }

    /// Sets the position, from a [`Position`] or an optional one.
    #[must_use]
    pub fn with_position(self, position: impl Into<Option<Position>>) -> Self {
        Self { position: position.into(), ..self }
    }

    /// The data, parsed again, for a test to look at.
    pub fn data(&self) -> Value {
        serde_json::from_str(&self.json).expect("serde_json reads what it wrote")
    }
}

/// A place on Earth.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Position {
    latitude: f64,
    longitude: f64,
}

impl Position {
    /// `None` unless the latitude is within ±90° and the longitude within ±180°.
    pub fn new(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some(Self { latitude, longitude })
    }

    /// Degrees north.
    pub fn latitude(self) -> f64 {
        self.latitude
    }

    /// Degrees east.
    pub fn longitude(self) -> f64 {
        self.longitude
    }
}

/// The instant with this year, month, day, hour, minute and second in UTC, if there is one.
pub fn utc(parts: [i64; 6]) -> Option<Timestamp> {
    let [year, rest @ ..] = parts;
    let [month, day, hour, minute, second] = rest.map(|part| i8::try_from(part).ok());
    let time =
        civil::DateTime::new(year.try_into().ok()?, month?, day?, hour?, minute?, second?, 0);
    tz::Offset::UTC.to_timestamp(time.ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::json;

    #[test]
    fn only_places_on_earth_are_positions() {
        assert!(Position::new(-90.0, 180.0).is_some());
        for (north, east) in [(90.1, 0.0), (0.0, -180.1), (f64::NAN, 0.0), (0.0, f64::INFINITY)] {
            assert_eq!(Position::new(north, east), None);
        }
    }

    #[test]
    fn numbers_that_json_lacks_become_null() {
        let record = Record::new("reading", &[1.5, f64::NAN, f64::INFINITY]).unwrap();
        assert_eq!(record.data(), json!([1.5, null, null]));
    }

    #[test]
    fn only_dates_in_the_calendar_are_times() {
        assert_eq!(utc([2024, 2, 29, 1, 2, 3]), "2024-02-29T01:02:03Z".parse().ok());
        assert_eq!(utc([2023, 2, 29, 1, 2, 3]), None);
        assert_eq!(utc([2024, 257, 1, 0, 0, 0]), None);
    }
}
