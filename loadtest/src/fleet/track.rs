//! A buoy's track: it circles an eddy in open water, and also makes small inertial loops.
//!
//! The motion is worked out on a plane and wrapped onto the sphere, so the poles and the date
//! line are not special.

use std::f64::consts::TAU;
use std::time::Duration;

use rand::{Rng, RngExt};

const EARTH_RADIUS_KM: f64 = 6371.0;
const INERTIAL_PERIOD_S: f64 = 14.0 * 3600.0;

/// The centres of the areas where buoys drift. No track is more than 500 km from its centre.
const SEAS: [Position; 12] = [
    Position { latitude: 48.0, longitude: -30.0 },
    Position { latitude: 70.0, longitude: 3.0 },
    Position { latitude: 28.0, longitude: -52.0 },
    Position { latitude: -25.0, longitude: -18.0 },
    Position { latitude: -52.0, longitude: 20.0 },
    Position { latitude: -22.0, longitude: 80.0 },
    Position { latitude: -50.0, longitude: 125.0 },
    Position { latitude: 40.0, longitude: 180.0 },
    Position { latitude: 42.0, longitude: -142.0 },
    Position { latitude: 0.0, longitude: -120.0 },
    Position { latitude: -48.0, longitude: -115.0 },
    Position { latitude: 89.0, longitude: 150.0 },
];

/// A position, in degrees north and east.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Position {
    pub latitude: f64,
    pub longitude: f64,
}

impl Position {
    /// The position at this offset, following a great circle with the offset's direction and
    /// length.
    pub(super) fn moved(self, east_km: f64, north_km: f64) -> Self {
        let (sin_arc, cos_arc) = (east_km.hypot(north_km) / EARTH_RADIUS_KM).sin_cos();
        let (sin_bearing, cos_bearing) = east_km.atan2(north_km).sin_cos();
        let (sin_lat, cos_lat) = self.latitude.to_radians().sin_cos();
        // A unit vector whose x axis points at this position's meridian.
        let x = cos_arc * cos_lat - sin_arc * cos_bearing * sin_lat;
        let y = sin_arc * sin_bearing;
        let z = cos_arc * sin_lat + sin_arc * cos_bearing * cos_lat;
        let longitude = self.longitude + y.atan2(x).to_degrees();
        Self {
            latitude: z.atan2(x.hypot(y)).to_degrees(),
            longitude: (longitude + 180.0).rem_euclid(360.0) - 180.0,
        }
    }
}

/// One buoy's path, as a function of time.
pub(super) struct Track {
    sea: Position,
    centre_km: (f64, f64),
    eddy_km: f64,
    eddy_phase: f64,
    radians_per_second: f64,
    loop_km: f64,
}

impl Track {
    pub(super) fn new(rng: &mut impl Rng) -> Self {
        let eddy_km = rng.random_range(30.0..130.0);
        let km_per_second = rng.random_range(0.15..0.6) / 1000.0;
        let direction = if rng.random() { 1.0 } else { -1.0 };
        Self {
            sea: SEAS[rng.random_range(0..SEAS.len())],
            centre_km: (rng.random_range(-250.0..250.0), rng.random_range(-250.0..250.0)),
            eddy_km,
            eddy_phase: rng.random_range(0.0..TAU),
            radians_per_second: direction * km_per_second / eddy_km,
            loop_km: rng.random_range(0.5..3.0),
        }
    }

    pub(super) fn at(&self, elapsed: Duration) -> Position {
        let seconds = elapsed.as_secs_f64();
        let eddy = (self.eddy_phase + self.radians_per_second * seconds).sin_cos();
        let inertial = (TAU * seconds / INERTIAL_PERIOD_S).sin_cos();
        self.sea.moved(
            self.centre_km.0 + self.eddy_km * eddy.0 + self.loop_km * inertial.0,
            self.centre_km.1 + self.eddy_km * eddy.1 + self.loop_km * inertial.1,
        )
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::Xoshiro256PlusPlus;

    use super::*;

    fn haversine_km(a: Position, b: Position) -> f64 {
        let half = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let cosines = a.latitude.to_radians().cos() * b.latitude.to_radians().cos();
        let h = half(a.latitude - b.latitude) + cosines * half(a.longitude - b.longitude);
        2.0 * EARTH_RADIUS_KM * h.sqrt().asin()
    }

    #[test]
    fn buoys_drift_at_sea_speeds_also_at_the_pole_and_the_date_line() {
        let (mut crossed_date_line, mut neared_pole) = (false, false);
        for seed in 0..200 {
            let track = Track::new(&mut Xoshiro256PlusPlus::seed_from_u64(seed));
            let hourly: Vec<_> = (0..720).map(|h| track.at(Duration::from_hours(h))).collect();
            for pair in hourly.windows(2) {
                assert!(pair[1].latitude.abs() <= 90.0 && pair[1].longitude.abs() <= 180.0);
                assert!(haversine_km(pair[0], pair[1]) < 3.6, "over 1 m/s: {pair:?}");
                assert!(haversine_km(track.sea, pair[1]) < 500.0);
                crossed_date_line |= (pair[0].longitude - pair[1].longitude).abs() > 350.0;
                neared_pole |= pair[1].latitude > 89.8;
            }
            assert!(haversine_km(hourly[0], hourly[48]) > 5.0);
        }
        assert!(crossed_date_line && neared_pole);
    }
}
