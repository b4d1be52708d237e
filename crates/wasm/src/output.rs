//! What a plugin returns, and the checks after which it is safe to put in an event.
//!
//! Output that exceeds a limit fails the call. A single invalid value becomes `null` with a
//! warning, because the rest of the message may be a boat's last position.

use std::fmt;
use std::time::Duration;

use burstline_core::event::{MtRequest, Position, Problem, Record};
use burstline_core::text;
use burstline_core::time::Time;
use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::Fault;
use super::fault::Limit;
use crate::Limits;

/// The deepest nesting of JSON. Receivers' parsers have limits too, and the lowest in common use
/// are around 100.
const MAX_DEPTH: usize = 64;

/// The bytes that each item of a list counts towards the output limit, in addition to its text.
const ITEM_SIZE: usize = 8;

/// The result of a plugin's `decode`.
#[derive(Clone, Debug)]
pub struct Decoded<R = Record> {
    pub records: Vec<R>,
    /// The sinks that get the event. `None` means all the customer's sinks.
    pub routes: Option<Vec<String>>,
    /// The MT requests, each with the IMEI that it names, if any.
    pub mt: Vec<(Option<String>, MtRequest)>,
    pub state: StateChange,
    pub warnings: Vec<Problem>,
}

/// The result of a plugin's `encode`.
#[derive(Clone, Debug)]
pub struct Encoded {
    pub mt: MtRequest,
    pub state: StateChange,
}

/// What a call does to the state that is stored for the device.
#[derive(Clone, Debug, PartialEq)]
pub enum StateChange {
    Keep,
    Set { value: Vec<u8>, lifetime: Duration },
    Clear,
}

/// A record as the plugin gave it.
pub struct UncheckedRecord {
    pub kind: String,
    pub time: Option<i64>,
    pub position: Option<Position>,
    pub data: String,
}

impl Decoded<UncheckedRecord> {
    pub(super) fn check(self, limits: &Limits) -> Result<Decoded, Fault> {
        let sizes = (self.records.iter().map(|record| record.kind.len() + record.data.len()))
            .chain(self.routes.iter().flatten().map(String::len))
            .chain(self.mt.iter().map(|(_, request)| request.payload.len()))
            .chain(self.warnings.iter().map(|warning| warning.code.len() + warning.message.len()));
        if self.records.len() > limits.records {
            return Err(Limit::Records.reached(limits));
        }
        if sizes.map(|size| size + ITEM_SIZE).sum::<usize>() > limits.output {
            return Err(Limit::Output.reached(limits));
        }
        self.state.check(limits)?;

        let Self { records, routes, mt, state, mut warnings } = self;
        let from_plugin = warnings.len();
        let records = records.into_iter().enumerate().map(|(index, record)| {
            record.check(|code, what| {
                if !warnings[from_plugin..].iter().any(|warning| warning.code == code) {
                    warnings.push(Problem::new(
                        code,
                        format!("record {index}: {what}, and was left out"),
                    ));
                }
            })
        });
        Ok(Decoded { records: records.collect(), routes, mt, state, warnings })
    }
}

impl Encoded {
    pub(super) fn check(self, limits: &Limits) -> Result<Self, Fault> {
        if self.mt.payload.len() > limits.output {
            return Err(Limit::Output.reached(limits));
        }
        self.state.check(limits).map(|()| self)
    }
}

impl StateChange {
    fn check(&self, limits: &Limits) -> Result<(), Fault> {
        match self {
            Self::Set { value, .. } if value.len() > limits.state => {
                Err(Limit::State.reached(limits))
            }
            _ => Ok(()),
        }
    }
}

impl UncheckedRecord {
    fn check(self, mut warn: impl FnMut(&'static str, String)) -> Record {
        let time = self.time.and_then(Time::from_millis);
        if let (Some(millis), None) = (self.time, time) {
            warn("invalid_time", format!("the time {millis} ms is not in the years 0 to 9999"));
        }
        let position = self.position.filter(|position| position.is_on_earth());
        if let (Some(Position { latitude, longitude }), None) = (self.position, position) {
            warn(
                "invalid_position",
                format!("the position {latitude:?}, {longitude:?} is not on Earth"),
            );
        }
        let data = one_line_json(self.data)
            .inspect_err(|why| warn("invalid_json", format!("the data is not JSON ({why})")));
        Record { kind: self.kind, time, position, data: data.ok() }
    }
}

/// A plugin's own error, cut to a size that suits an event.
pub(crate) fn refusal(problem: Problem) -> Fault {
    let code = text::shorten(&problem.code, 100).into();
    Fault::Refused(Problem { code, message: text::shorten(&problem.message, 4000) })
}

fn one_line_json(mut json: String) -> serde_json::Result<Box<RawValue>> {
    ValidJson { depth: 0 }.deserialize(&mut serde_json::Deserializer::from_str(&json))?;
    // In valid JSON a line end can only be white space.
    if json.bytes().any(|byte| byte == b'\n' || byte == b'\r') {
        json = json.replace(['\n', '\r'], " ");
    }
    RawValue::from_string(json)
}

/// A visitor that parses a JSON value in full. Skipping the value would accept what receivers
/// cannot parse: half a surrogate pair, a number too large for a float, or unlimited nesting.
#[derive(Clone, Copy)]
struct ValidJson {
    depth: usize,
}

impl ValidJson {
    fn deeper<E: Error>(self) -> Result<Self, E> {
        match self.depth {
            MAX_DEPTH => Err(E::custom(format_args!("nested more than {MAX_DEPTH} deep"))),
            depth => Ok(Self { depth: depth + 1 }),
        }
    }
}

impl<'de> DeserializeSeed<'de> for ValidJson {
    type Value = IgnoredAny;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<IgnoredAny, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($($type:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $type)?) -> Result<IgnoredAny, E> {
            Ok(IgnoredAny)
        })*
    };
}

impl<'de> Visitor<'de> for ValidJson {
    type Value = IgnoredAny;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<IgnoredAny, A::Error> {
        let inner = self.deeper()?;
        while items.next_element_seed(inner)?.is_some() {}
        Ok(IgnoredAny)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<IgnoredAny, A::Error> {
        let inner = self.deeper()?;
        while entries.next_entry_seed(inner, inner)?.is_some() {}
        Ok(IgnoredAny)
    }
}
