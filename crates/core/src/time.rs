//! Wall-clock time, to the millisecond.

use std::fmt;
use std::ops::Add;
use std::str::FromStr;
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

/// A moment in the years 0 to 9999, which is what RFC 3339 can write.
///
/// In JSON it is text with three decimals. In a log record it is a number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, ToSchema)]
#[schema(value_type = String, format = DateTime, description = "A time, as RFC 3339 writes it.")]
pub struct Time(i64);

impl Time {
    const MIN: Self = Self(-62_167_219_200_000);
    const MAX: Self = Self(253_402_207_200_000);

    pub fn now() -> Self {
        Self(Timestamp::now().as_millisecond())
    }

    pub fn from_millis(millis: i64) -> Option<Self> {
        (Self::MIN.0..=Self::MAX.0).contains(&millis).then_some(Self(millis))
    }

    pub fn from_seconds(seconds: u32) -> Self {
        Self(i64::from(seconds) * 1000)
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    /// The time from `earlier` to this one, or zero if that is negative.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis((self.0 - earlier.0).max(0) as u64)
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.0).expect("within the range of a timestamp")
    }

    /// Serialises a time without decimals if they are zero, because most devices count whole
    /// seconds.
    pub fn serialize_short<S: Serializer>(
        time: &Option<Self>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        time.map(Self::timestamp).serialize(serializer)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let millis = i64::try_from(duration.as_millis()).unwrap_or(i64::MAX);
        Self(self.0.saturating_add(millis)).min(Self::MAX)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

/// The error for text that is not a [`Time`].
#[derive(Debug, thiserror::Error)]
#[error(
    "expected a time such as 2026-01-05 or 2026-01-05T10:00:00Z; with no offset it is UTC, a named zone needs its offset, and in a URL a + is written %2B"
)]
pub struct TimeError;

impl FromStr for Time {
    type Err = TimeError;

    fn from_str(text: &str) -> Result<Self, TimeError> {
        let text = text.trim();
        let names = ["UTC", "utc", "GMT", "[UTC]", " Z"];
        let text = names.iter().find_map(|name| text.strip_suffix(name)).unwrap_or(text);
        let text = text.trim_end().replace(" +", "+").replace(" -", "-");
        let in_utc = || TimeZone::UTC.to_timestamp(text.parse::<DateTime>()?);
        let timestamp = match text.parse::<Timestamp>() {
            Ok(timestamp) => timestamp,
            // There is no database of zones here, so `[Europe/Oslo]` alone gives no offset.
            Err(_) if text.contains('[') => return Err(TimeError),
            Err(_) => in_utc().map_err(|_| TimeError)?,
        };
        Self::from_millis(timestamp.as_millisecond()).ok_or(TimeError)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_i64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time = if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse()
        } else {
            Self::from_millis(i64::deserialize(deserializer)?).ok_or(TimeError)
        };
        time.map_err(serde::de::Error::custom)
    }
}

/// The message for a duration with the unit `M`, which is easily mistaken for minutes.
pub const CAPITAL_M: &str = "`M` means months and `m` minutes; write `months` or `min`";

/// Whether a duration, such as `1h 30m`, uses this unit.
pub fn has_unit(duration: &str, unit: &str) -> bool {
    duration.split(|c: char| !c.is_alphabetic()).any(|word| word == unit)
}

/// Parses a duration on the command line.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    if has_unit(text, "M") {
        return Err(CAPITAL_M.to_owned());
    }
    humantime::parse_duration(text).map_err(|why| why.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_with_or_without_its_offset() {
        for text in [
            "2026-01-05",
            "2026-01-05 00:00",
            "2026-01-05T01:00:00+01:00",
            "2026-01-05 00:00:00 UTC",
            "2026-01-05 GMT",
            "2026-01-05 01:00:00 +0100",
            "2026-01-04 19:00 -05:00",
            "2026-01-05 00:00:00 +0000 UTC",
            "2026-01-05T01:00:00+01:00[Europe/Oslo]",
            "2026-01-05T00:00[UTC]",
        ] {
            assert_eq!(text.parse::<Time>().unwrap().to_string(), "2026-01-05T00:00:00.000Z");
        }
    }

    #[test]
    fn a_time_whose_offset_is_unknown_is_refused() {
        for text in [
            "yesterday",
            "2026-01-05T10:00:00[Europe/Oslo]",
            "2026-01-05 10:00 CET",
            "2026-01-05T10:00:00 01:00",
            "2026-01-05 +0100",
        ] {
            assert!(text.parse::<Time>().is_err(), "{text}");
        }
    }

    #[test]
    fn months_are_spelt_out() {
        assert_eq!(parse_duration("1h 10m"), Ok(Duration::from_secs(4200)));
        assert_eq!(parse_duration("1h10M"), Err(CAPITAL_M.to_owned()));
        assert!(parse_duration("10 months").is_ok());
    }

    #[test]
    fn every_time_can_be_written() {
        assert_eq!(Time::MIN.to_string(), "0000-01-01T00:00:00.000Z");
        assert_eq!((Time::now() + Duration::MAX).to_string(), "9999-12-30T22:00:00.000Z");
        assert_eq!(Time::from_millis(i64::MAX), None);
    }
}
