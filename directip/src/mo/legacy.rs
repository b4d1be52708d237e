//! Legacy DirectIP, the older protocol: a frame is a fixed header and a payload, with no elements.
//!
//! | Offset | Field | Type |
//! |---|---|---|
//! | 0 | CDR | `u32` |
//! | 4 | IMEI | 15 digits and one byte that is ignored |
//! | 20, 24, 28 | status, MOMSN, MTMSN | `u32` each |
//! | 32, 40 | latitude, longitude | `f64` each, in degrees |
//! | 48, 52, 56 | CEP radius, session time, payload length | `u32` each |
//!
//! No specification gives the byte order. Invariant: a frame's length never depends on a guess,
//! because 0 is the only payload length that is in range in both orders.

use std::fmt;
use std::str::FromStr;

use crate::wire::{field, join};
use crate::{
    Anomaly, Coordinates, EncodeError, Error, ErrorKind, Imei, ImeiError, MAX_MO_PAYLOAD, MoHeader,
    MoLocation, MoMessage,
};

const HEADER_LEN: usize = 60;
const IMEI_AT: usize = 4;
const POSITION_AT: usize = 32;

/// The plausible session times: the years 2000 to 2063.
const LIKELY_TIMES: std::ops::Range<u32> = 946_684_800..2_966_371_200;
/// The largest plausible CEP radius: half the Earth's circumference.
const LARGEST_CEP_KM: u32 = 20_000;
/// The smallest plausible angle other than zero. A round angle that is read in the wrong byte order
/// is smaller than this.
const SMALLEST_ANGLE: f64 = 1e-9;

/// The order of the bytes in a legacy frame's numbers. As text it is `big` or `little`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ByteOrder {
    /// The most significant byte first, as in today's DirectIP.
    Big,
    /// The least significant byte first.
    Little,
}

/// Text that names no [`ByteOrder`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a byte order is `big` or `little`")]
#[non_exhaustive]
pub struct ByteOrderError;

impl ByteOrder {
    /// Turns big-endian bytes into this order, and back.
    fn arrange<const N: usize>(self, mut bytes: [u8; N]) -> [u8; N] {
        if self == Self::Little {
            bytes.reverse();
        }
        bytes
    }
}

impl FromStr for ByteOrder {
    type Err = ByteOrderError;

    fn from_str(text: &str) -> Result<Self, ByteOrderError> {
        match text {
            "big" => Ok(Self::Big),
            "little" => Ok(Self::Little),
            _ => Err(ByteOrderError),
        }
    }
}

impl fmt::Display for ByteOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Big => "big",
            Self::Little => "little",
        })
    }
}

/// A parsed Legacy DirectIP frame. The protocol has no confirmation and no MT direction.
///
/// If you pass `None` as the byte order, the parser detects it. Detection is exact for a frame with
/// a payload, or with a status, MOMSN or MTMSN other than 0. For other frames, it picks the order
/// in which the location and the time are plausible, and [`ByteOrder::Big`] in a tie.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LegacyFrame<'a> {
    message: MoMessage<'a>,
    order: ByteOrder,
    /// The bytes of the latitude and longitude, if they are out of range.
    bad_position: Option<&'a [u8]>,
}

impl<'a> LegacyFrame<'a> {
    /// The bytes before the payload, and so the length of the shortest frame.
    pub const HEADER_LEN: usize = HEADER_LEN;

    /// The number of bytes needed for the frame that starts with `prefix`: [`Self::HEADER_LEN`]
    /// until the header is complete, and then the frame's whole length. Read and call this again
    /// until you have that many.
    ///
    /// Fails if the payload length is over [`MAX_MO_PAYLOAD`]. More bytes cannot fix that.
    pub fn needed(prefix: &[u8], order: Option<ByteOrder>) -> Result<usize, Error> {
        prefix.first_chunk().map_or(Ok(HEADER_LEN), |bytes| Header::new(bytes, order).frame_len())
    }

    /// Parses the frame at the start of `bytes`. Degrees are rounded to the nearest
    /// [`Coordinates`], and a payload of no bytes is `None`.
    ///
    /// Fails if the frame is incomplete, its IMEI is malformed, or a number is out of range.
    pub fn parse(bytes: &'a [u8], order: Option<ByteOrder>) -> Result<Self, Error> {
        let truncated = |needed| Error::new(bytes.len(), ErrorKind::Truncated { needed });
        let header = Header::new(bytes.first_chunk().ok_or(truncated(HEADER_LEN))?, order);
        let len = header.frame_len()?;
        let payload = bytes.get(HEADER_LEN..len).ok_or(truncated(len))?;
        let (latitude, longitude) = header.position();
        let coordinates = Coordinates::from_degrees(latitude, longitude);
        let cep_km = header.cep_km();
        let has_estimate = (latitude, longitude, cep_km) != (0.0, 0.0, 0);
        let location = coordinates.map(|coordinates| MoLocation { coordinates, cep_km });
        Ok(Self {
            message: MoMessage {
                header: header.session()?,
                location: location.filter(|_| has_estimate),
                payload: (!payload.is_empty()).then_some(payload),
            },
            order: header.order,
            bad_position: coordinates.is_none().then(|| &bytes[POSITION_AT..POSITION_AT + 16]),
        })
    }

    /// The message in the frame.
    pub fn message(&self) -> MoMessage<'a> {
        self.message
    }

    /// The byte order in which the frame was read.
    pub fn byte_order(&self) -> ByteOrder {
        self.order
    }

    /// The frame's anomalies, in wire order.
    pub fn anomalies(&self) -> impl Iterator<Item = Anomaly<'a>> + use<'a> {
        let status = self.message.header.status;
        let unknown = (!status.is_known()).then_some(Anomaly::UnknownStatus(status));
        unknown.into_iter().chain(self.bad_position.map(Anomaly::BadLegacyLocation))
    }
}

impl MoMessage<'_> {
    /// Appends the message to `out` as a [`LegacyFrame`]. On an error `out` is unchanged.
    pub fn encode_legacy(&self, order: ByteOrder, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let payload = self.payload.unwrap_or_default();
        if payload.len() > MAX_MO_PAYLOAD {
            return Err(EncodeError::LegacyPayload { len: payload.len() });
        }
        let number = |value: u32| order.arrange(value.to_be_bytes());
        let angle = |axis: fn(&Coordinates) -> f64| {
            order.arrange(self.location.map_or(0.0, |at| axis(&at.coordinates)).to_be_bytes())
        };
        let MoHeader { cdr, imei, status, momsn, mtmsn, time } = self.header;
        out.extend_from_slice(&join::<HEADER_LEN>(&[
            &number(cdr),
            imei.as_bytes(),
            &[0],
            &number(u8::from(status).into()),
            &number(momsn.into()),
            &number(mtmsn.into()),
            &angle(Coordinates::latitude),
            &angle(Coordinates::longitude),
            &number(self.location.map_or(0, |at| at.cep_km)),
            &number(time),
            &number(payload.len() as u32),
        ]));
        out.extend_from_slice(payload);
        Ok(())
    }
}

/// A header's bytes, and the byte order to read them in.
#[derive(Clone, Copy)]
struct Header<'a> {
    bytes: &'a [u8; HEADER_LEN],
    order: ByteOrder,
}

impl<'a> Header<'a> {
    fn new(bytes: &'a [u8; HEADER_LEN], order: Option<ByteOrder>) -> Self {
        let read = |order| Self { bytes, order };
        order.map(read).unwrap_or_else(|| {
            let (big, little) = (read(ByteOrder::Big), read(ByteOrder::Little));
            if little.evidence() > big.evidence() { little } else { big }
        })
    }

    /// The results of the plausibility checks in this byte order, the strongest check first.
    fn evidence(self) -> [bool; 5] {
        let (latitude, longitude) = self.position();
        let is_usual = |angle: f64| angle == 0.0 || angle.abs() >= SMALLEST_ANGLE;
        let on_globe = Coordinates::from_degrees(latitude, longitude).is_some();
        [
            self.frame_len().is_ok(),
            self.session().is_ok(),
            self.cep_km() <= LARGEST_CEP_KM,
            on_globe && is_usual(latitude) && is_usual(longitude),
            LIKELY_TIMES.contains(&self.time()),
        ]
    }

    fn frame_len(self) -> Result<usize, Error> {
        Ok(HEADER_LEN + self.bounded::<56>("payload length", MAX_MO_PAYLOAD as u32)? as usize)
    }

    fn session(self) -> Result<MoHeader, Error> {
        let digits = field::<IMEI_AT, { Imei::LEN }, _>(self.bytes);
        let imei = Imei::from_bytes(&digits).map_err(|error| {
            let index = if let ImeiError::NotADigit { index, .. } = error { index } else { 0 };
            Error::new(IMEI_AT + index, ErrorKind::InvalidImei(error))
        })?;
        Ok(MoHeader {
            cdr: self.number::<0>(),
            imei,
            status: (self.bounded::<20>("session status", u8::MAX.into())? as u8).into(),
            momsn: self.bounded::<24>("MOMSN", u16::MAX.into())? as u16,
            mtmsn: self.bounded::<28>("MTMSN", u16::MAX.into())? as u16,
            time: self.time(),
        })
    }

    fn position(self) -> (f64, f64) {
        let angle = |bytes| f64::from_be_bytes(self.order.arrange(bytes));
        (angle(field::<POSITION_AT, _, _>(self.bytes)), angle(field::<40, _, _>(self.bytes)))
    }

    fn cep_km(self) -> u32 {
        self.number::<48>()
    }

    fn time(self) -> u32 {
        self.number::<52>()
    }

    fn number<const AT: usize>(self) -> u32 {
        u32::from_be_bytes(self.order.arrange(field::<AT, _, _>(self.bytes)))
    }

    fn bounded<const AT: usize>(self, name: &'static str, max: u32) -> Result<u32, Error> {
        match self.number::<AT>() {
            value if value <= max => Ok(value),
            value => Err(Error::new(AT, ErrorKind::OutOfRange { name, value, max })),
        }
    }
}
