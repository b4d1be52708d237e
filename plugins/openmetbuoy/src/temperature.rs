//! Kinds `T`, `U`, `V` and `W`: strings of thermometers, some with an infrared sensor.

use burstline_plugin::{Decoded, Problem, Reader, Record, Truncated};
use serde::Serialize;

/// The instruments that one kind of message reports.
pub(crate) struct Instruments {
    infrared: bool,
    probes: usize,
    entry_size: usize,
}

pub(crate) const T: Instruments = Instruments { infrared: false, probes: 4, entry_size: 17 };
pub(crate) const U: Instruments = Instruments { infrared: true, probes: 3, entry_size: 21 };
pub(crate) const V: Instruments = Instruments { infrared: false, probes: 16, entry_size: 53 };
pub(crate) const W: Instruments = Instruments { infrared: true, probes: 27, entry_size: 93 };

impl Instruments {
    pub(crate) fn decode(&self, body: &[u8]) -> Result<Decoded, Problem> {
        let (counter, entries) = crate::entries(body, b'P', self.entry_size)?;
        let mut decoded = Decoded::default();
        for mut entry in entries {
            let time = crate::time(&mut entry)?;
            let infrared = self.infrared.then(|| Infrared::read(&mut entry)).transpose()?;
            let probes = (0..self.probes).map(|_| Probe::read(&mut entry));
            let data =
                Temperatures { counter, infrared, probes: probes.collect::<Result<_, _>>()? };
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
