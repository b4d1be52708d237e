//! A measurement: wave statistics, a spectrum in 42 bands, a position and a time.

use burstline_plugin::{Decoded, Problem, Reader, Record, Timestamp, Truncated, Value, utc};
use half::f16;

const MARKER: u8 = b'7';
const BANDS: u8 = 42;
/// What version 1 buoys, and what version 2.2 buoys, send for a failed measurement.
const MISSING: [f64; 2] = [999.0, 10_000.0];
const STATISTICS: [&str; 3] = ["significant_height", "peak_period", "peak_direction"];
const MOMENTS: [&str; 4] = ["a1", "b1", "a2", "b2"];

pub(crate) fn decode(body: &[u8], null_missing: bool, out: &mut Decoded) -> Result<(), Problem> {
    let mut reader = Reader::new(body);
    if reader.u8()? != MARKER {
        let text: String = String::from_utf8_lossy(body).chars().take(80).collect();
        return Err(Problem::new("unknown_message", format!("not a measurement: {text:?}")));
    }
    let [sensor_type, com_port] = reader.array()?;
    let payload_size: u16 = reader.le()?;

    let mut body = Body { reader, null_missing, data: <_>::default(), missing: Vec::new() };
    body.set("sensor_type", sensor_type);
    body.set("com_port", com_port);
    body.set("payload_size", payload_size);
    let time = match sensor_type {
        50 => body.type_50()?,
        51 => body.type_51()?,
        52 => body.type_52()?,
        other => {
            let why = format!("the sensor type is {other}, not 50, 51 or 52");
            return Err(Problem::new("unknown_message", why));
        }
    };
    if body.reader.rest().iter().any(|&byte| byte != 0) {
        let why =
            format!("type {sensor_type} ends at byte {}, but more follows", body.reader.offset());
        return Err(Problem::new("bad_length", why));
    }

    if !body.missing.is_empty() {
        out.warn("missing_values", format!("the buoy did not measure {}", body.missing.join(", ")));
    }
    let degrees = |name| body.data[name].as_f64().filter(|degrees| !MISSING.contains(degrees));
    // A receiver with no fix gives zero for both.
    let coordinates = degrees("latitude").zip(degrees("longitude")).filter(|&at| at != (0.0, 0.0));
    let position = coordinates.and_then(|(north, east)| out.position_or_warn(north, east));
    out.records.push(Record::new("spectrum", &body.data)?.with_time(time).with_position(position));
    Ok(())
}

/// Reads one number, in one of the encodings below.
type Encoding = fn(&mut Reader) -> Result<f64, Truncated>;

const HALF: Encoding = |reader| Ok(f16::from_bits(reader.le()?).to_f64());
const SINGLE: Encoding = |reader| Ok(reader.le::<f32>()?.into());
const HUNDREDTHS: Encoding = |reader| Ok(f64::from(reader.le::<i8>()?) / 100.0);
const TENTHS: Encoding = |reader| Ok(f64::from(reader.u8()?) / 10.0);

/// A body part-way through being read.
struct Body<'a> {
    reader: Reader<'a>,
    null_missing: bool,
    data: serde_json::Map<String, Value>,
    /// The fields that held a marker for a failed measurement.
    missing: Vec<&'static str>,
}

impl Body<'_> {
    fn type_50(&mut self) -> Result<Option<Timestamp>, Truncated> {
        self.scalars(SINGLE, &STATISTICS)?;
        self.arrays(SINGLE, &["energy_density", "frequency"])?;
        self.arrays(SINGLE, &MOMENTS)?;
        self.arrays(SINGLE, &["check"])?;
        self.drift_and_date()
    }

    fn type_51(&mut self) -> Result<Option<Timestamp>, Truncated> {
        self.scalars(SINGLE, &STATISTICS)?;
        self.arrays(SINGLE, &["energy_density"])?;
        let (lowest, highest) = (SINGLE(&mut self.reader)?, SINGLE(&mut self.reader)?);
        let step = SINGLE(&mut self.reader)?;
        self.frequencies(lowest, highest, step);
        self.drift_and_date()
    }

    fn type_52(&mut self) -> Result<Option<Timestamp>, Truncated> {
        self.scalars(HALF, &STATISTICS)?;
        self.arrays(HALF, &["energy_density"])?;
        let (lowest, highest) = (HALF(&mut self.reader)?, HALF(&mut self.reader)?);
        self.frequencies(lowest, highest, (highest - lowest) / f64::from(BANDS - 1));
        self.arrays(HUNDREDTHS, &MOMENTS)?;
        self.arrays(TENTHS, &["check"])?;
        if self.null_missing && self.missing.contains(&"frequency") {
            // A byte cannot hold the marker, so these arrays hold what is left of it.
            for name in MOMENTS.into_iter().chain(["check"]) {
                self.set(name, vec![Value::Null; BANDS.into()]);
            }
        }
        self.scalars(SINGLE, &["latitude", "longitude"])?;
        self.scalars(HALF, &["temperature", "salinity", "voltage"])?;
        let epoch = Some(SINGLE(&mut self.reader)?).filter(|&s| s > 0.0 && !MISSING.contains(&s));
        if let Ok(bits) = self.reader.le::<u32>() {
            self.set("error_bits", bits);
        }
        Ok(epoch.and_then(|seconds| Timestamp::from_second(seconds as i64).ok()))
    }

    fn drift_and_date(&mut self) -> Result<Option<Timestamp>, Truncated> {
        self.scalars(SINGLE, &["latitude", "longitude", "temperature", "voltage"])?;
        self.scalars(SINGLE, &["u_mean", "v_mean", "z_mean"])?;
        let mut parts = [0; 6];
        for part in &mut parts {
            *part = self.reader.le::<i32>()?.into();
        }
        Ok(utc(parts))
    }

    fn frequencies(&mut self, lowest: f64, highest: f64, step: f64) {
        let marker = [lowest, highest].into_iter().find(|end| MISSING.contains(end));
        let bands = (0..BANDS).map(|band| marker.unwrap_or(lowest + f64::from(band) * step));
        let values: Value = bands.map(|hertz| self.value("frequency", hertz)).collect();
        self.set("frequency", values);
    }

    fn scalars(&mut self, read: Encoding, names: &[&'static str]) -> Result<(), Truncated> {
        for name in names {
            let value = self.next(read, name)?;
            self.set(name, value);
        }
        Ok(())
    }

    fn arrays(&mut self, read: Encoding, names: &[&'static str]) -> Result<(), Truncated> {
        for name in names {
            let values: Value =
                (0..BANDS).map(|_| self.next(read, name)).collect::<Result<_, _>>()?;
            self.set(name, values);
        }
        Ok(())
    }

    fn next(&mut self, read: Encoding, name: &'static str) -> Result<Value, Truncated> {
        read(&mut self.reader).map(|number| self.value(name, number))
    }

    fn value(&mut self, name: &'static str, number: f64) -> Value {
        let missing = MISSING.contains(&number);
        if missing && !self.missing.contains(&name) {
            self.missing.push(name);
        }
        if missing && self.null_missing { Value::Null } else { number.into() }
    }

    fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.data.insert(name.into(), value.into());
    }
}
