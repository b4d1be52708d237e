//! Kind `Y`: wave statistics, and a spectrum of vertical acceleration in any number of bins.

use std::f64::consts::TAU;

use burstline_plugin::{Decoded, Problem, Reader, Record};
use serde::Serialize;

const HEADER: usize = 24;
const PADDING: usize = 2;
/// Which bin of the buoy's transform comes first. The firmware fixes this and does not send it.
const FIRST_BIN: u32 = 9;
/// 2,048 samples at 10 Hz.
const HZ_PER_BIN: f64 = 10.0 / 2048.0;
/// The value of the highest bin.
const FULL_SCALE: f64 = 65_000.0;
/// A lower wave height, in metres, points to a failed motion sensor.
const LEAST_HEIGHT: f64 = 1e-5;

#[derive(Serialize)]
struct Spectrum {
    spectrum_number: i32,
    hs: f64,
    tz: f64,
    tc: f64,
    valid: bool,
    frequency: Vec<f64>,
    acceleration_energy: Vec<f64>,
    elevation_energy: Vec<f64>,
}

pub(crate) fn decode(body: &[u8]) -> Result<Decoded, Problem> {
    if body.len() <= HEADER + PADDING || !body.len().is_multiple_of(2) {
        let why = format!("a spectrum has 28 bytes and bins of 2, not {}", body.len() + 2);
        return Err(Problem::new("bad_length", why));
    }
    let mut reader = Reader::new(&body[..body.len() - PADDING]);
    let time = crate::time(&mut reader)?;
    let spectrum_number = reader.le()?;
    let mut float = || reader.le::<f32>().map(f64::from);
    let (hs, fz, fc, peak) = (float()?, float()?, float()?, float()?);
    let mut spectrum = Spectrum {
        spectrum_number,
        hs,
        // A frequency of 0 gives an infinite period, which a record shows as null.
        tz: fz.recip(),
        tc: fc.recip(),
        valid: hs > LEAST_HEIGHT,
        frequency: Vec::new(),
        acceleration_energy: Vec::new(),
        elevation_energy: Vec::new(),
    };
    for (bin, value) in (FIRST_BIN..).zip(std::iter::from_fn(|| reader.le::<u16>().ok())) {
        let frequency = f64::from(bin) * HZ_PER_BIN;
        let energy = f64::from(value) * peak / FULL_SCALE;
        spectrum.frequency.push(frequency);
        spectrum.acceleration_energy.push(energy);
        spectrum.elevation_energy.push(energy / (TAU * frequency).powi(4));
    }
    Ok(Record::new("spectrum", &spectrum)?.with_time(time).into())
}
