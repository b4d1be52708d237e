//! Latitude and longitude as MO and MT messages encode them: hemisphere bits, then whole degrees
//! and thousandths of a minute for each axis.

use std::fmt;

use crate::wire::field;

const WEST: u8 = 0x01;
const SOUTH: u8 = 0x02;

/// Thousandths of a minute in a degree.
const PER_DEGREE: u32 = 60_000;
const MAX_LATITUDE: u32 = 90;
const MAX_LONGITUDE: u32 = 180;

/// A point on the globe, exactly as it is on the wire, to a thousandth of a minute (about 2 m).
/// Always in range.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Coordinates([u8; Coordinates::LEN]);

impl Coordinates {
    /// The length on the wire.
    pub const LEN: usize = 7;

    /// Reads coordinates from their wire form, and checks them.
    #[inline]
    pub fn from_bytes(bytes: [u8; Self::LEN]) -> Result<Self, CoordinatesError> {
        if bytes[0] & !(SOUTH | WEST) != 0 {
            Err(CoordinatesError::Format)
        } else if !in_range(field::<1, _, _>(&bytes), MAX_LATITUDE) {
            Err(CoordinatesError::Latitude)
        } else if !in_range(field::<4, _, _>(&bytes), MAX_LONGITUDE) {
            Err(CoordinatesError::Longitude)
        } else {
            Ok(Self(bytes))
        }
    }

    /// The nearest point that the wire can carry, north and east being positive. `None` unless the
    /// latitude is within ±90 and the longitude within ±180.
    pub fn from_degrees(latitude: f64, longitude: f64) -> Option<Self> {
        let (south, [a, b, c]) = split(latitude, MAX_LATITUDE)?;
        let (west, [d, e, f]) = split(longitude, MAX_LONGITUDE)?;
        let hemispheres = if south { SOUTH } else { 0 } | if west { WEST } else { 0 };
        Some(Self([hemispheres, a, b, c, d, e, f]))
    }

    /// The wire form.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        self.0
    }

    /// Degrees north of the equator; negative in the south.
    #[inline]
    pub fn latitude(&self) -> f64 {
        degrees(field::<1, _, _>(&self.0), self.0[0] & SOUTH != 0)
    }

    /// Degrees east of Greenwich; negative in the west.
    #[inline]
    pub fn longitude(&self) -> f64 {
        degrees(field::<4, _, _>(&self.0), self.0[0] & WEST != 0)
    }
}

/// One axis on the wire: whole degrees, then thousandths of a minute.
type Axis = [u8; 3];

fn fraction([_, high, low]: Axis) -> u32 {
    u16::from_be_bytes([high, low]).into()
}

fn thousandths(axis: Axis) -> u32 {
    u32::from(axis[0]) * PER_DEGREE + fraction(axis)
}

fn in_range(axis: Axis, max_degrees: u32) -> bool {
    fraction(axis) < PER_DEGREE && thousandths(axis) <= max_degrees * PER_DEGREE
}

fn degrees(axis: Axis, negative: bool) -> f64 {
    let size = f64::from(thousandths(axis)) / f64::from(PER_DEGREE);
    // Negation would make a southern zero print as "-0".
    if negative { 0.0 - size } else { size }
}

/// Splits `degrees` into whether it is negative, and its magnitude in wire form.
fn split(degrees: f64, max_degrees: u32) -> Option<(bool, Axis)> {
    (degrees.abs() <= f64::from(max_degrees)).then(|| {
        // Round before dividing, so that 59.9996 minutes carries into the degrees.
        let total = (degrees.abs() * f64::from(PER_DEGREE)).round() as u32;
        let [high, low] = ((total % PER_DEGREE) as u16).to_be_bytes();
        (degrees < 0.0 && total != 0, [(total / PER_DEGREE) as u8, high, low])
    })
}

impl fmt::Display for Coordinates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.6}, {:.6}", self.latitude(), self.longitude())
    }
}

impl fmt::Debug for Coordinates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Coordinates({self})")
    }
}

/// Why seven bytes are not [`Coordinates`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CoordinatesError {
    /// A reserved bit of the first byte is set, so the rest may mean something else.
    #[error("the coordinates are in an unknown format")]
    Format,
    /// The latitude is over 90 degrees, or has 60 minutes or more.
    #[error("the latitude is out of range")]
    Latitude,
    /// The longitude is over 180 degrees, or has 60 minutes or more.
    #[error("the longitude is out of range")]
    Longitude,
}
