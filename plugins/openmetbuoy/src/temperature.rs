//! Kinds `T`, `U`, `V` and `W`: strings of thermometers, some with an infrared sensor.

use burstline_plugin::{Decoded, Problem, Reader, Record, Truncated};
use serde::Serialize;

/// The instruments that one kind of message reports.
#[derive(Clone, Copy)]
pub(crate) struct Instruments {
    infrared: bool,
    probes: usize,
    tilt: bool,
    entry_size: usize,
}

/// Three builds of the firmware send kind `T`. No payload of up to 340 bytes fits two of them.
const T: [Instruments; 3] = [
    Instruments { infrared: false, probes: 4, tilt: false, entry_size: 17 },
    Instruments { infrared: false, probes: 6, tilt: true, entry_size: 29 },
    Instruments { infrared: false, probes: 10, tilt: false, entry_size: 35 },
];
pub(crate) const U: Instruments =
    Instruments { infrared: true, probes: 3, tilt: false, entry_size: 21 };
pub(crate) const V: Instruments =
    Instruments { infrared: false, probes: 16, tilt: false, entry_size: 53 };
pub(crate) const W: Instruments =
    Instruments { infrared: true, probes: 27, tilt: false, entry_size: 93 };

/// The instruments of the build whose entries fill this body of kind `T`, after its counter.
pub(crate) fn build_of_t(body: &[u8]) -> Result<Instruments, Problem> {
    T.into_iter().find(|build| body.len() % build.entry_size == 1).ok_or_else(|| {
        let length = body.len() + 2;
        let why = format!("this kind has 3 bytes and entries of 17, 29 or 35, not {length}");
        Problem::new("bad_length", why)
    })
}

impl Instruments {
    pub(crate) fn decode(self, body: &[u8]) -> Result<Decoded, Problem> {
        let (counter, entries) = crate::entries(body, b'P', self.entry_size)?;
        let mut decoded = Decoded::default();
        for mut entry in entries {
            let time = crate::time(&mut entry)?;
            let infrared = self.infrared.then(|| Infrared::read(&mut entry)).transpose()?;
            let probes = (0..self.probes).map(|_| Probe::read(&mut entry));
            let probes = probes.collect::<Result<_, _>>()?;
            let tilt = self.tilt.then(|| Tilt::read(&mut entry)).transpose()?;
            let data = Temperatures { counter, infrared, probes, tilt };
            decoded.records.push(Record::new("temperature", &data)?.with_time(time));
        }
        Ok(decoded)
    }
}

#[derive(Serialize)]
struct Temperatures {
    counter: u8,
    infrared: Option<Infrared>,
    probes: Vec<Probe>,
    #[serde(flatten)]
    tilt: Option<Tilt>,
}

#[derive(Serialize)]
struct Tilt {
    pitch: Degrees,
    roll: Degrees,
}

#[derive(Serialize)]
struct Degrees {
    mean: f64,
    min: f64,
    max: f64,
}

impl Tilt {
    fn read(reader: &mut Reader) -> Result<Self, Truncated> {
        let [pitch, roll, min_pitch, max_pitch, min_roll, max_roll] = reader.array()?;
        let degrees = |counts: [u8; 3], per_ten_degrees: f64| {
            let [mean, min, max] =
                counts.map(|count| f64::from(count.cast_signed()) * 10.0 / per_ten_degrees);
            Degrees { mean, min, max }
        };
        Ok(Self {
            pitch: degrees([pitch, min_pitch, max_pitch], 14.0),
            roll: degrees([roll, min_roll, max_roll], 7.0),
        })
    }
}

#[derive(Serialize)]
struct Infrared {
    target_temperature: f64,
    sensor_temperature: f64,
    target_range: f64,
}

impl Infrared {
    fn read(reader: &mut Reader) -> Result<Self, Truncated> {
        Ok(Self {
            target_temperature: f64::from(reader.le::<i16>()?) / 100.0,
            sensor_temperature: f64::from(reader.le::<i16>()?) / 100.0,
            target_range: f64::from(reader.u8()?) / 20.0,
        })
    }
}

#[derive(Serialize)]
struct Probe {
    id: u64,
    temperature: f64,
    range: f64,
}

impl Probe {
    fn read(reader: &mut Reader) -> Result<Self, Truncated> {
        let mut bits = reader.bits(3)?;
        Ok(Self {
            id: bits.unsigned(6)?,
            temperature: bits.signed(12)? as f64 / 16.0,
            range: bits.unsigned(6)? as f64 / 16.0,
        })
    }
}
