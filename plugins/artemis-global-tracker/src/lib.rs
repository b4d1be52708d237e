//! The SparkFun Artemis Global Tracker, firmware 2.1.
//!
//! A report holds any selection of the fields in one table, in binary or as text. A command
//! is a binary frame of the settings to change.

mod binary;
mod command;
mod field;
mod selection;
mod text;

use burstline_plugin::{
    Command, Decoded, Message, Mt, Plugin, Problem, Record, State, Timestamp, Value, utc,
};
use serde::Deserialize;

use crate::selection::Selection;

/// Values in their units, by field name.
type Report = serde_json::Map<String, Value>;

/// The decoder, and its settings.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tracker {
    /// The fields of a text report, which does not name them.
    mofields: Selection,
    /// The decimal places of `HEAD` in a binary report. The tracker's manual says 7, but its
    /// firmware passes on a value that has 5.
    head_decimals: u8,
}

impl Default for Tracker {
    fn default() -> Self {
        Self { mofields: Selection::FACTORY, head_decimals: 7 }
    }
}

burstline_plugin::export!(Tracker);

impl Plugin for Tracker {
    fn check(&self) -> Result<(), String> {
        match self.head_decimals {
            5 | 7 => Ok(()),
            other => Err(format!("head_decimals is {other}; give 5 or 7")),
        }
    }

    fn decode(&self, message: &Message, _: &mut State) -> Result<Decoded, Problem> {
        let mut decoded = Decoded::default();
        let (forward_to, mut report) = match &message.payload[..] {
            [] => return Ok(decoded),
            frame @ [binary::START, ..] => (None, binary::decode(frame, self.head_decimals)?),
            [b'R', b'B', a, b, c, frame @ ..] if frame.first() == Some(&binary::START) => {
                let serial = u32::from_be_bytes([0, *a, *b, *c]);
                (Some(serial), binary::decode(frame, self.head_decimals)?)
            }
            line => text::decode(line, self.mofields)?,
        };
        if let Some(serial) = forward_to {
            report.insert("forward_to".into(), serial.into());
        }
        let position = coordinates(&report).and_then(|(y, x)| decoded.position_or_warn(y, x));
        let record = Record::new("report", &report)?;
        decoded.records.push(record.with_time(time(&report)).with_position(position));
        Ok(decoded)
    }

    fn encode(&self, command: &Command, _: &mut State) -> Result<Mt, Problem> {
        let frame = command::encode(&command.parse()?);
        frame.map(Mt::new).map_err(|why| Problem::new("bad_command", why))
    }
}

/// Without a fix, firmware 1.0 sends zeros where later firmware sends fill values.
fn coordinates(report: &Report) -> Option<(f64, f64)> {
    const NO_FIX: u64 = 0;
    const TIME_ONLY: u64 = 5;
    let coordinates = (report.get("LAT")?.as_f64()?, report.get("LON")?.as_f64()?);
    let fixed = !matches!(report.get("FIX").and_then(Value::as_u64), Some(NO_FIX | TIME_ONLY));
    (fixed && coordinates != (0.0, 0.0)).then_some(coordinates)
}

fn time(report: &Report) -> Option<Timestamp> {
    let part = |name| report.get(name)?.as_i64();
    let second = match report.get("DATETIME") {
        Some(time) => time.as_str()?.parse().ok()?,
        None => {
            let date = [part("YEAR")?, part("MONTH")?, part("DAY")?];
            utc([date[0], date[1], date[2], part("HOUR")?, part("MIN")?, part("SEC")?])?
        }
    };
    // Without a fix, firmware 1.0 and the example programs send the start of 1970.
    if second == Timestamp::UNIX_EPOCH {
        return None;
    }
    let millis = part("MILLIS").filter(|millis| (0..1000).contains(millis)).unwrap_or(0);
    Timestamp::from_millisecond(second.as_millisecond() + millis).ok()
}
