//! The MO message, and the layout of its fixed-size elements.

use crate::wire::{field, join, write_frame};
use crate::{Coordinates, CoordinatesError, Element, EncodeError, Error, Imei, SessionStatus};

/// The most bytes that any device can send in one session.
pub const MAX_MO_PAYLOAD: usize = 1960;

/// The gateway's report of one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MoMessage<'a> {
    /// The header, which identifies the device and the session and gives the session's status.
    pub header: MoHeader,
    /// The device's location. It is absent unless the device is provisioned for it and the gateway
    /// had a usable estimate.
    pub location: Option<MoLocation>,
    /// The bytes that the device sent. They are absent for a mailbox check or a failed session.
    pub payload: Option<&'a [u8]>,
}

impl MoMessage<'_> {
    /// Appends the frame to `out`, in the gateway's usual order: header, location, payload.
    ///
    /// A payload over [`MAX_MO_PAYLOAD`] is written if a frame can hold it, so that servers can be
    /// tested with one. On an error `out` is unchanged.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let location = self.location.map(MoLocation::to_bytes);
        write_frame(
            &[
                Some((Element::MO_HEADER, &self.header.to_bytes())),
                location.as_ref().map(|body| (Element::MO_LOCATION, body.as_slice())),
                self.payload.map(|body| (Element::MO_PAYLOAD, body)),
            ],
            out,
        )
    }
}

/// The header that every MO message has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MoHeader {
    /// The gateway's call detail record (CDR) reference. Some emulators always send 0.
    pub cdr: u32,
    /// The device.
    pub imei: Imei,
    /// How the session ended.
    pub status: SessionStatus,
    /// The device's count of successful sessions. It wraps to 0, and a failed session shares its
    /// number with the next one.
    pub momsn: u16,
    /// The sequence number of the MT message that the gateway tried to deliver, or 0 if there was
    /// none.
    pub mtmsn: u16,
    /// When the session took place, in seconds since the Unix epoch.
    pub time: u32,
}

impl MoHeader {
    const LEN: usize = 28;

    /// The header in `element`, and any bytes after its known fields.
    #[inline]
    pub(super) fn read<'a>(element: &Element<'a>) -> Result<(Self, &'a [u8]), Error> {
        let (body, extra) = element.fixed::<{ Self::LEN }>()?;
        let header = Self {
            cdr: u32::from_be_bytes(field::<0, _, _>(body)),
            imei: Imei::of_header(element)?,
            status: body[19].into(),
            momsn: u16::from_be_bytes(field::<20, _, _>(body)),
            mtmsn: u16::from_be_bytes(field::<22, _, _>(body)),
            time: u32::from_be_bytes(field::<24, _, _>(body)),
        };
        Ok((header, extra))
    }

    fn to_bytes(self) -> [u8; Self::LEN] {
        join(&[
            &self.cdr.to_be_bytes(),
            self.imei.as_bytes(),
            &[self.status.into()],
            &self.momsn.to_be_bytes(),
            &self.mtmsn.to_be_bytes(),
            &self.time.to_be_bytes(),
        ])
    }
}

/// The gateway's estimate of where a device is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MoLocation {
    /// The centre of the estimate.
    pub coordinates: Coordinates,
    /// The radius, in kilometres, within which the device probably is.
    pub cep_km: u32,
}

impl MoLocation {
    pub(super) const LEN: usize = 11;

    /// Reads a location. Returns `None` for all zeros, which means that the gateway has no
    /// estimate.
    #[inline]
    pub(super) fn from_bytes(body: &[u8; Self::LEN]) -> Result<Option<Self>, CoordinatesError> {
        if *body == [0; Self::LEN] {
            return Ok(None);
        }
        Ok(Some(Self {
            coordinates: Coordinates::from_bytes(field::<0, _, _>(body))?,
            cep_km: u32::from_be_bytes(field::<7, _, _>(body)),
        }))
    }

    fn to_bytes(self) -> [u8; Self::LEN] {
        join(&[&self.coordinates.to_bytes(), &self.cep_km.to_be_bytes()])
    }
}
