//! Turns the counts in a vehicle's report into degrees, metres and metres a second.

use burstline_plugin::Value;

use crate::Fields;
use crate::dialect::{Definition, HIGH_LATENCY, HIGH_LATENCY2};

pub(crate) const COUNTS_PER_DEGREE: f64 = 1e7;

/// Counts to one unit, for the fields where that is not 1.
type Scales = &'static [(&'static str, f64)];

const SCALES_1: Scales =
    &[("roll", 100.0), ("pitch", 100.0), ("heading", 100.0), ("heading_sp", 100.0)];

const SCALES_2: Scales = &[
    ("target_distance", 0.1),
    ("heading", 0.5),
    ("target_heading", 0.5),
    ("wind_heading", 0.5),
    ("airspeed", 5.0),
    ("airspeed_sp", 5.0),
    ("groundspeed", 5.0),
    ("windspeed", 5.0),
    ("eph", 10.0),
    ("epv", 10.0),
    ("climb_rate", 10.0),
];

/// The bits of `failure_flags`, from the lowest.
const FAILURES: [&str; 14] = [
    "gps",
    "differential_pressure",
    "absolute_pressure",
    "accelerometer",
    "gyroscope",
    "magnetometer",
    "terrain",
    "battery",
    "rc_receiver",
    "offboard_link",
    "engine",
    "geofence",
    "estimator",
    "mission",
];

/// Latitude and longitude. A vehicle with no fix sends zero for both.
pub(crate) fn coordinates(fields: &Fields) -> Option<(f64, f64)> {
    let degrees = |name| Some(fields.get(name)?.as_f64()? / COUNTS_PER_DEGREE);
    Some((degrees("latitude")?, degrees("longitude")?)).filter(|&place| place != (0.0, 0.0))
}

/// The fields that need converting, converted.
pub(crate) fn scaled(definition: &Definition, fields: &Fields) -> Fields {
    let scales = match definition.id {
        id if id == HIGH_LATENCY.id => SCALES_1,
        id if id == HIGH_LATENCY2.id => SCALES_2,
        _ => &[],
    };
    let mut scaled: Fields = scales
        .iter()
        .map(|&(name, counts)| (name.into(), fields[name].as_f64().map(|x| x / counts).into()))
        .collect();
    if let Some(flags) = fields.get("failure_flags").and_then(Value::as_u64) {
        let failures = (0..).zip(FAILURES).filter(|(bit, _)| flags >> bit & 1 == 1);
        scaled.insert("failures".into(), failures.map(|(_, name)| name).collect());
    }
    scaled
}
