//! The MT message and its layout. The rules that it must follow are in `violation`.

use crate::wire::{field, join, write_frame};
use crate::{
    Coordinates, Element, Elements, EncodeError, Error, ErrorKind, Imei, MtFlags, Priority,
};

const HEADER_LEN: usize = 21;
const CELL_LEN: usize = 4;

/// A request to the gateway about one device.
///
/// The fields can express requests that the gateway refuses, since a simulator must read those.
/// Call [`check`](Self::check) before sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MtMessage<'a> {
    /// An id that the client chooses and the confirmation repeats. With [`MtFlags::ASSIGN_MTMSN`]
    /// it is also the MTMSN.
    pub client_message_id: u32,
    /// The device.
    pub imei: Imei,
    /// What to do besides queueing the payload.
    pub flags: MtFlags,
    /// The bytes to send to the device.
    pub payload: Option<&'a [u8]>,
    /// The payload's priority. Also set [`MtFlags::HIGH_PRIORITY`], because some gateways read the
    /// flag and others the element. A priority also lets a full queue drop an older message for
    /// this one.
    pub priority: Option<Priority>,
    /// The location to send the device's ring alerts to. Use it with [`MtFlags::UPDATE_LOCATION`].
    pub location: Option<MtLocation>,
}

/// The location to which the gateway sends a device's ring alerts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MtLocation {
    /// A point on the globe. Specified, but marked as not yet supported by the gateway.
    Position(Coordinates),
    /// A cell of the network.
    Cell {
        /// The location area code.
        lac: u16,
        /// The cell within that area.
        cell_id: u16,
    },
}

impl<'a> MtMessage<'a> {
    /// A request to queue `payload`, with no options.
    pub fn new(client_message_id: u32, imei: Imei, payload: &'a [u8]) -> Self {
        Self {
            payload: Some(payload),
            ..Self::without_payload(client_message_id, imei, MtFlags::NONE)
        }
    }

    /// A request that consists of its `flags`, such as a ring alert or a flush.
    pub fn without_payload(client_message_id: u32, imei: Imei, flags: MtFlags) -> Self {
        Self { client_message_id, imei, flags, payload: None, priority: None, location: None }
    }

    /// Parses the frame at the start of `bytes`, without [`check`](Self::check)ing it.
    ///
    /// Unknown elements and bytes after an element's known fields are skipped. A priority out of
    /// range is read as the lowest, as the gateway does.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (mut header, mut payload, mut priority, mut location) = (None, None, None, None);
        for element in Elements::parse(bytes)? {
            let element = element?;
            match element.id {
                Element::MT_HEADER => element.fill(&mut header, Self::read_header(&element)?)?,
                Element::MT_PAYLOAD => element.fill(&mut payload, element.body)?,
                Element::MT_POSITION => element.fill(&mut location, read_position(&element)?)?,
                Element::MT_CELL => element.fill(&mut location, read_cell(&element)?)?,
                Element::MT_PRIORITY => {
                    let level = u16::from_be_bytes(*element.fixed()?.0);
                    element.fill(&mut priority, Priority::from_wire(level))?;
                }
                _ => {}
            }
        }
        let header = header.ok_or(Error::missing(Element::MT_HEADER))?;
        Ok(Self { payload, priority, location, ..header })
    }

    fn read_header(element: &Element<'_>) -> Result<Self, Error> {
        let (body, _) = element.fixed::<HEADER_LEN>()?;
        Ok(Self::without_payload(
            u32::from_be_bytes(field::<0, _, _>(body)),
            Imei::of_header(element)?,
            MtFlags::from_bits(u16::from_be_bytes(field::<19, _, _>(body))),
        ))
    }

    /// Appends the frame to `out`, without [`check`](Self::check)ing it. On an error `out` is
    /// unchanged.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let header: [u8; HEADER_LEN] = join(&[
            &self.client_message_id.to_be_bytes(),
            self.imei.as_bytes(),
            &self.flags.bits().to_be_bytes(),
        ]);
        let (position, cell): (_, Option<[u8; CELL_LEN]>) = match self.location {
            None => (None, None),
            Some(MtLocation::Position(coordinates)) => (Some(coordinates.to_bytes()), None),
            Some(MtLocation::Cell { lac, cell_id }) => {
                (None, Some(join(&[&lac.to_be_bytes(), &cell_id.to_be_bytes()])))
            }
        };
        let priority = self.priority.map(|priority| u16::from(priority.level()).to_be_bytes());
        write_frame(
            &[
                Some((Element::MT_HEADER, &header)),
                self.payload.map(|body| (Element::MT_PAYLOAD, body)),
                position.as_ref().map(|body| (Element::MT_POSITION, body.as_slice())),
                cell.as_ref().map(|body| (Element::MT_CELL, body.as_slice())),
                priority.as_ref().map(|body| (Element::MT_PRIORITY, body.as_slice())),
            ],
            out,
        )
    }
}

fn read_position(element: &Element<'_>) -> Result<MtLocation, Error> {
    Coordinates::from_bytes(*element.fixed()?.0)
        .map(MtLocation::Position)
        .map_err(|cause| element.error_at(0, ErrorKind::InvalidCoordinates(cause)))
}

fn read_cell(element: &Element<'_>) -> Result<MtLocation, Error> {
    let (body, _) = element.fixed::<CELL_LEN>()?;
    Ok(MtLocation::Cell {
        lac: u16::from_be_bytes(field::<0, _, _>(body)),
        cell_id: u16::from_be_bytes(field::<2, _, _>(body)),
    })
}
