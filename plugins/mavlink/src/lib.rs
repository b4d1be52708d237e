//! MAVLink 1 and 2 over a high-latency link: reports from a vehicle, and commands to it.
//!
//! A payload holds whole frames back to back. Each good frame becomes one record; the others
//! become warnings, or the error if no frame was good.

mod command;
mod dialect;
mod frame;
mod link;
mod units;

use burstline_plugin::{
    Command, Decoded, Message, Mt, Plugin, Problem, Reader, Record, State, Value,
};
use serde::{Deserialize, Serialize};

use crate::frame::{Frame, Header};
use crate::link::Link;

/// Values by field name.
type Fields = serde_json::Map<String, Value>;

/// The version of commands to a vehicle that has not reported yet.
const DEFAULT_VERSION: u8 = 2;

/// The decoder, and how it addresses commands.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mavlink {
    /// Without it, a command has the version that the vehicle last used.
    version: Option<u8>,
    system: u8,
    component: u8,
    target_system: u8,
    target_component: u8,
}

impl Default for Mavlink {
    /// From a ground station to the autopilot of vehicle 1.
    fn default() -> Self {
        Self { version: None, system: 255, component: 190, target_system: 1, target_component: 1 }
    }
}

burstline_plugin::export!(Mavlink);

impl Plugin for Mavlink {
    fn check(&self) -> Result<(), String> {
        match self.version {
            None | Some(1 | 2) => Ok(()),
            Some(other) => Err(format!("version is {other}; give 1 or 2")),
        }
    }

    fn decode(&self, message: &Message, state: &mut State) -> Result<Decoded, Problem> {
        let mut decoded = Decoded::default();
        let mut reader = Reader::new(&message.payload);
        let mut version = None;
        while !reader.is_empty() {
            match Frame::read(&mut reader) {
                Ok(frame) => match record(&frame, &mut decoded) {
                    Ok(record) => {
                        decoded.records.push(record);
                        version = Some(frame.header.version);
                    }
                    Err(problem) => decoded.warnings.push(problem),
                },
                // Without this frame's length, the next cannot be found.
                Err(problem) => {
                    decoded.warnings.push(problem);
                    break;
                }
            }
        }
        if decoded.records.is_empty() && !decoded.warnings.is_empty() {
            return Err(decoded.warnings.swap_remove(0));
        }
        if version.is_some() {
            Link { version, ..Link::load(state) }.save(state)?;
        }
        Ok(decoded)
    }

    fn encode(&self, command: &Command, state: &mut State) -> Result<Mt, Problem> {
        let (definition, body) = command
            .parse::<command::Action>()?
            .body(self)
            .map_err(|why| Problem::new("bad_command", why))?;
        let Link { seq, version: last_used } = Link::load(state);
        Link { seq: seq.wrapping_add(1), version: last_used }.save(state)?;
        let version = self.version.or(last_used).unwrap_or(DEFAULT_VERSION);
        let Self { system, component, .. } = *self;
        Ok(Mt::new(Header { version, seq, system, component }.frame(definition, &body)))
    }
}

#[derive(Serialize)]
struct Data {
    #[serde(flatten)]
    header: Header,
    message: &'static str,
    fields: Fields,
    #[serde(skip_serializing_if = "Fields::is_empty")]
    scaled: Fields,
}

fn record(frame: &Frame, decoded: &mut Decoded) -> Result<Record, Problem> {
    let definition = frame.verify()?;
    let fields = definition.read(frame.body)?;
    let position = units::coordinates(&fields).and_then(|(y, x)| decoded.position_or_warn(y, x));
    let scaled = units::scaled(definition, &fields);
    let data = Data { header: frame.header, message: definition.name, fields, scaled };
    Ok(Record::new(definition.name.to_ascii_lowercase(), &data)?.with_position(position))
}
