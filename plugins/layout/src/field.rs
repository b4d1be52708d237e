//! One entry of a field list: what may be set on it, and how a raw value becomes its value.

use burstline_plugin::{Problem, Timestamp, Value};
use jiff::fmt::strtime;
use jiff::tz::Offset;
use serde::Deserialize;

use crate::input::{self, Format, Input};
use crate::kind::Kind;

/// The start of the year 1000. An earlier time comes from a year with digits missing.
const EARLIEST_TIME: Timestamp = Timestamp::constant(-30_610_224_000, 0);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Field {
    /// Without one, the field is read and left out.
    pub(crate) name: Option<String>,
    #[serde(rename = "type")]
    kind: Kind,
    /// In bytes, for `text` and `hex` in a binary payload.
    length: Option<u16>,
    scale: Option<f64>,
    offset: Option<f64>,
    /// The raw value that means "no reading".
    missing: Option<Value>,
    /// The raw value that the field must have.
    equals: Option<Value>,
    /// For a `time` that is text and not RFC 3339.
    time_format: Option<String>,
}

impl Field {
    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.name.as_deref() == Some(name)
    }

    /// Refuses what could never be read, and options that would have no effect.
    pub(crate) fn check(&self, format: Format) -> Result<(), &'static str> {
        let (kind, binary) = (self.kind, format == Format::Binary);
        let sized = binary && matches!(kind, Kind::Text | Kind::Hex);
        let text_time = self.is_named("time") && kind == Kind::Text;
        let placed = ["time", "latitude", "longitude"].iter().any(|name| self.is_named(name));
        let misfit = |value: &Value| match kind {
            Kind::Bool => !value.is_boolean(),
            Kind::Text | Kind::Hex => !value.is_string(),
            Kind::Number => !value.is_number() && !value.is_string(),
            _ => !value.is_number(),
        };
        if binary && kind == Kind::Number {
            Err(r#"`number` needs format = "text"; in binary, give a type such as u16"#)
        } else if !binary && !matches!(kind, Kind::Number | Kind::Bool | Kind::Text) {
            Err("in a text payload, the type must be number, bool or text")
        } else if sized && self.length.unwrap_or(0) == 0 {
            Err("give the length in bytes")
        } else if !sized && self.length.is_some() {
            Err("length is only for text and hex in a binary payload")
        } else if !kind.is_numeric() && self.scale.or(self.offset).is_some() {
            Err("scale and offset are only for numbers")
        } else if !text_time && self.time_format.is_some() {
            Err("time_format is only for a field named `time` of type text")
        } else if placed && !kind.is_numeric() && !text_time {
            Err("a field of this name must be a number")
        } else if self.missing.iter().chain(&self.equals).any(misfit) {
            Err("missing and equals must be values of the field's type")
        } else {
            Ok(())
        }
    }

    /// Says which of `missing` and `equals` can never match, and what to give.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        let options = [("missing", &self.missing), ("equals", &self.equals)];
        options.into_iter().filter_map(|(key, written)| {
            let written = written.as_ref().filter(|written| self.as_raw(written).is_none())?;
            let bits = self.bits();
            let fix = match self.kind {
                Kind::Hex => format!("{} hex digits, two for each byte", bits / 4),
                Kind::Text => format!("text of at most {} bytes", bits / 8),
                _ => format!("a whole number of {bits} bits, before scale and offset"),
            };
            Some(format!("{key} = {written} never matches; give {fix}"))
        })
    }

    /// The width in a binary payload.
    pub(crate) fn bits(&self) -> usize {
        match self.kind {
            Kind::Unsigned(bits) | Kind::Signed(bits) => bits,
            Kind::F32 => 32,
            Kind::F64 => 64,
            Kind::Bool => 1,
            Kind::Number | Kind::Text | Kind::Hex => usize::from(self.length.unwrap_or(0)) * 8,
        }
    }

    pub(crate) fn read(&self, input: &mut Input) -> Result<Value, Problem> {
        let name = self.name.as_deref().unwrap_or("a field with no name");
        let problem = |code, why| Problem::new(code, format!("{name}: {why}"));
        let raw = input.read(self.kind, self.bits()).map_err(|p| problem(p.code, p.message))?;

        if let Some(expected) = self.equals.as_ref().filter(|value| !self.same(value, &raw)) {
            return Err(problem("mismatch", format!("expected {expected}, found {raw}")));
        }
        if raw.is_null() || self.missing.as_ref().is_some_and(|value| self.same(value, &raw)) {
            return Ok(Value::Null);
        }
        if raw.is_string() && !matches!(self.kind, Kind::Text | Kind::Hex) {
            let wanted = if self.kind == Kind::Bool { "0, 1, true or false" } else { "a number" };
            return Err(problem("bad_value", format!("expected {wanted}, found {raw}")));
        }
        Ok(match raw.as_f64() {
            Some(number) if self.scale.or(self.offset).is_some() => self.scaled(number).into(),
            _ => raw,
        })
    }

    /// A `missing` or `equals` as reading would give it, or `None` if no payload can hold it.
    fn as_raw(&self, written: &Value) -> Option<Value> {
        let length = self.length.map(usize::from);
        match (self.kind, written.as_str()) {
            (Kind::Unsigned(bits), _) => bit_pattern(written, bits).map(Value::from),
            (Kind::Signed(bits), _) => {
                bit_pattern(written, bits).map(|word| input::sign_extend(word, bits).into())
            }
            (Kind::Hex, Some(text)) => {
                let bytes = parse_hex(text).filter(|bytes| Some(bytes.len()) == length)?;
                Some(hex::encode(bytes).into())
            }
            (Kind::Text, Some(text)) if length.is_some_and(|most| text.chars().count() > most) => {
                None
            }
            (Kind::Number, Some(text)) => input::parse(self.kind, text).or(Some(text.into())),
            _ => Some(written.clone()),
        }
    }

    fn same(&self, written: &Value, raw: &Value) -> bool {
        let Some(written) = self.as_raw(written) else { return false };
        match self.kind {
            Kind::F32 => written.as_f64().map(|x| x as f32) == raw.as_f64().map(|x| x as f32),
            _ if written.is_f64() || raw.is_f64() => written.as_f64() == raw.as_f64(),
            _ => written == *raw,
        }
    }

    fn scaled(&self, raw: f64) -> f64 {
        let (scale, offset) = (self.scale.unwrap_or(1.0), self.offset.unwrap_or(0.0));
        // No float is exactly 0.1, but 10 is exact: dividing gives 0.3, not 0.30000000000000004.
        let divisor = scale.recip().round();
        if (divisor * scale - 1.0).abs() < 1e-15 {
            (raw + offset * divisor) / divisor
        } else {
            raw * scale + offset
        }
    }

    /// This field's value as a time. A number is Unix seconds, and text with no zone is UTC.
    pub(crate) fn time(&self, value: &Value) -> Result<Timestamp, String> {
        match self.parse_time(value) {
            Ok(time) if time >= EARLIEST_TIME => Ok(time),
            Ok(_) if self.time_format.is_some() => {
                Err("the year is before 1000; for a year of two digits, use %y".into())
            }
            Ok(_) => Err("the year is before 1000".into()),
            Err(error) => Err(error.to_string()),
        }
    }

    fn parse_time(&self, value: &Value) -> Result<Timestamp, jiff::Error> {
        match (value.as_str(), &self.time_format) {
            (Some(text), Some(format)) => {
                let time = strtime::parse(format, text)?;
                time.to_timestamp().or_else(|_| Offset::UTC.to_timestamp(time.to_datetime()?))
            }
            (Some(text), None) => text.parse().or_else(|_| Offset::UTC.to_timestamp(text.parse()?)),
            (None, _) => {
                let seconds = value.as_f64().unwrap_or(f64::INFINITY);
                Timestamp::from_millisecond((seconds * 1000.0).round() as i64)
            }
        }
    }
}

/// The bits of a whole number that fits this width with or without a sign. Data sheets write the
/// same 16 bits as 0x8000 and as -32768.
fn bit_pattern(number: &Value, bits: usize) -> Option<u64> {
    let whole = || number.as_f64().filter(|float| float.fract() == 0.0).map(|float| float as i128);
    let number = number.as_number()?.as_i128().or_else(whole)?;
    let count = 1_i128 << bits;
    (-count / 2..count).contains(&number).then(|| number.rem_euclid(count) as u64)
}

/// Reads groups of whole bytes, as in `beef`, `0xBEEF`, `BE EF` and `be:ef`.
fn parse_hex(text: &str) -> Option<Vec<u8>> {
    let text = text.to_ascii_lowercase();
    let groups = text.split([' ', ':']).map(|group| group.strip_prefix("0x").unwrap_or(group));
    Some(groups.map(hex::decode).collect::<Result<Vec<_>, _>>().ok()?.concat())
}
