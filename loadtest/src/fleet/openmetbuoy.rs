//! Messages of the OpenMetBuoy v2021a drifter: a kind letter, little-endian fields, and `E`.

use std::f64::consts::TAU;

use rand::{Rng, RngExt};

use super::track::Position;

const FIRST_BIN: u8 = 9;
const BINS: u8 = 55;
const BIN_WIDTH_HZ: f64 = 10.0 / 2048.0;
/// The value of the highest bin.
const FULL_SCALE: f64 = 65_000.0;

/// The values that a buoy has when it reports.
pub(super) struct Reading {
    /// The number of reports since the buoy started.
    pub count: u32,
    /// The time, in Unix seconds.
    pub time: u32,
    pub position: Position,
}

impl Reading {
    /// A `G` message with one fix: 16 bytes.
    pub(super) fn fix(&self, out: &mut Vec<u8>) {
        out.extend([b'G', self.count as u8, b'F']);
        out.extend(self.time.to_le_bytes());
        for degrees in [self.position.latitude, self.position.longitude] {
            out.extend(((degrees * 1e7).round() as i32).to_le_bytes());
        }
        out.push(b'E');
    }

    /// A `Y` message with a Pierson-Moskowitz spectrum: 138 bytes.
    pub(super) fn waves(&self, rng: &mut impl Rng, out: &mut Vec<u8>) {
        let weather = (f64::from(self.count) / 30.0 + self.position.latitude).sin();
        let height = 2.0 + self.position.latitude.abs().min(60.0) / 40.0 + weather;
        let peak_hz = 0.2 / height.sqrt();
        let frequencies = (FIRST_BIN..FIRST_BIN + BINS).map(|bin| f64::from(bin) * BIN_WIDTH_HZ);
        let elevation: Vec<(f64, f64)> = frequencies
            .map(|hz| {
                let ratio = (peak_hz / hz).powi(4);
                let energy = 5.0 / 16.0 * height.powi(2) * ratio / hz * (-1.25 * ratio).exp();
                (hz, energy * rng.random_range(0.8..1.2))
            })
            .collect();
        let moment = |n| elevation.iter().map(|(hz, e)| hz.powi(n) * e * BIN_WIDTH_HZ).sum::<f64>();
        let (m0, m2, m4) = (moment(0), moment(2), moment(4));
        let acceleration = elevation.iter().map(|(hz, energy)| energy * (TAU * hz).powi(4));
        let peak = acceleration.clone().fold(0.0, f64::max);

        out.push(b'Y');
        out.extend(self.time.to_le_bytes());
        out.extend(self.count.to_le_bytes());
        for value in [4.0 * m0.sqrt(), (m2 / m0).sqrt(), (m4 / m2).sqrt(), peak] {
            out.extend((value as f32).to_le_bytes());
        }
        for energy in acceleration {
            out.extend(((energy / peak * FULL_SCALE).round() as u16).to_le_bytes());
        }
        out.extend([0, 0, b'E']);
    }

    /// A `T` message with one record from a string of four probes: 20 bytes.
    pub(super) fn temperatures(&self, rng: &mut impl Rng, out: &mut Vec<u8>) {
        let surface = 30.0 * self.position.latitude.to_radians().cos().powi(3) - 1.0;
        out.extend([b'T', self.count as u8, b'P']);
        out.extend(self.time.to_le_bytes());
        for probe in 1..=4_u32 {
            let celsius = surface - 0.15 * f64::from(probe) + rng.random_range(-0.1..0.1);
            let sixteenths = ((celsius * 16.0).round() as i32).cast_unsigned() & 0xfff;
            let word = probe << 18 | sixteenths << 6 | rng.random_range(0..4_u32);
            out.extend(&word.to_be_bytes()[1..]);
        }
        out.push(b'E');
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::Xoshiro256PlusPlus;

    use super::*;

    const POLAR: Reading = Reading {
        count: 0x0102,
        time: 0x6000_0001,
        position: Position { latitude: 85.0, longitude: -0.000_000_2 },
    };

    #[test]
    fn a_fix_has_the_documented_layout() {
        let mut out = Vec::new();
        POLAR.fix(&mut out);
        assert_eq!(hex::encode(out), "4702460100006080f8a932feffffff45");
    }

    #[test]
    fn a_spectrum_is_scaled_to_its_peak_and_describes_a_real_sea() {
        let mut out = Vec::new();
        POLAR.waves(&mut Xoshiro256PlusPlus::seed_from_u64(1), &mut out);
        assert_eq!((out.len(), out[0], out[137]), (138, b'Y', b'E'));
        let float = |at: usize| f32::from_le_bytes(out[at..at + 4].try_into().unwrap());
        assert!((1.0..5.0).contains(&float(9)), "significant height");
        assert!((4.0..12.0).contains(&float(13).recip()), "zero-crossing period");
        let bins = out[25..135].chunks(2).map(|bin| u16::from_le_bytes([bin[0], bin[1]]));
        assert_eq!(bins.max(), Some(65_000));
    }

    #[test]
    fn polar_water_is_just_below_zero() {
        let mut out = Vec::new();
        POLAR.temperatures(&mut Xoshiro256PlusPlus::seed_from_u64(1), &mut out);
        assert_eq!((out.len(), out[0], out[2], out[19]), (20, b'T', b'P', b'E'));
        let word = i32::from_be_bytes([0, out[7], out[8], out[9]]);
        assert_eq!(word >> 18, 1);
        assert!((-32..0).contains(&(word << 14 >> 20)));
    }
}
