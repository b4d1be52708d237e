//! Commands: the usual ones by name, and any other as a message with its fields.

use burstline_plugin::{Position, Value};
use serde::Deserialize;

use crate::dialect::{COMMAND_INT, COMMAND_LONG, Definition, SET_MODE};
use crate::units::COUNTS_PER_DEGREE;
use crate::{Fields, Mavlink};

const RETURN_TO_LAUNCH: u16 = 20;
const LAND: u16 = 21;
const DO_SET_MODE: u16 = 176;
const DO_REPOSITION: u16 = 192;
const ARM_DISARM: u16 = 400;
const CONTROL_HIGH_LATENCY: u16 = 2600;
const FRAME_ABOVE_HOME: u8 = 6;
const DEFAULT_SPEED: f64 = -1.0;

// The empty braces make serde refuse stray keys, which it would ignore beside a unit variant.
#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Action {
    ReturnToLaunch {},
    Land {},
    Arm {},
    Disarm {},
    StartReports {},
    StopReports {},
    SetMode { mode: u32 },
    GoTo { latitude: f64, longitude: f64, altitude: f64, speed: Option<f64> },
    Send { message: String, fields: Fields },
}

impl Action {
    /// The message that carries this action, and its body.
    pub(crate) fn body(self, link: &Mavlink) -> Result<(&'static Definition, Vec<u8>), String> {
        let (definition, mut fields) = self.message()?;
        fields.entry("target_system").or_insert(link.target_system.into());
        if definition.id != SET_MODE.id {
            fields.entry("target_component").or_insert(link.target_component.into());
        }
        Ok((definition, definition.write(&fields)?))
    }

    fn message(self) -> Result<(&'static Definition, Fields), String> {
        Ok(match self {
            Self::ReturnToLaunch {} => long(RETURN_TO_LAUNCH, 0, 0),
            Self::Land {} => long(LAND, 0, 0),
            Self::Arm {} => long(ARM_DISARM, 1, 0),
            Self::Disarm {} => long(ARM_DISARM, 0, 0),
            Self::StartReports {} => long(CONTROL_HIGH_LATENCY, 1, 0),
            Self::StopReports {} => long(CONTROL_HIGH_LATENCY, 0, 0),
            // The first parameter says that the second is a mode of the autopilot's own.
            Self::SetMode { mode } => long(DO_SET_MODE, 1, mode),
            Self::GoTo { latitude, longitude, altitude, speed } => {
                Position::new(latitude, longitude)
                    .ok_or("give a latitude within ±90 and a longitude within ±180")?;
                let counts = |degrees: f64| (degrees * COUNTS_PER_DEGREE).round() as i32;
                let fields = fields([
                    ("command", DO_REPOSITION.into()),
                    ("frame", FRAME_ABOVE_HOME.into()),
                    ("param1", speed.unwrap_or(DEFAULT_SPEED).into()),
                    // Change to the mode that obeys this command.
                    ("param2", 1.into()),
                    ("x", counts(latitude).into()),
                    ("y", counts(longitude).into()),
                    ("z", altitude.into()),
                ]);
                (&COMMAND_INT, fields)
            }
            Self::Send { message, fields } => {
                let definition = [&COMMAND_LONG, &COMMAND_INT, &SET_MODE]
                    .into_iter()
                    .find(|definition| definition.name.eq_ignore_ascii_case(&message))
                    .ok_or("message must be COMMAND_LONG, COMMAND_INT or SET_MODE")?;
                (definition, fields)
            }
        })
    }
}

fn long(command: u16, first: u32, second: u32) -> (&'static Definition, Fields) {
    let values = [("command", command.into()), ("param1", first.into()), ("param2", second.into())];
    (&COMMAND_LONG, fields(values))
}

fn fields<const N: usize>(values: [(&str, Value); N]) -> Fields {
    values.into_iter().map(|(name, value)| (name.into(), value)).collect()
}
