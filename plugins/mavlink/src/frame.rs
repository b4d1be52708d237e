//! The frame around a message, in both versions. A signature is stepped over, not verified.

use burstline_plugin::{Problem, Reader};
use crc::{CRC_16_MCRF4XX, Crc};
use serde::Serialize;

use crate::dialect::Definition;

const START_V1: u8 = 0xfe;
const START_V2: u8 = 0xfd;
const SIGNED: u8 = 0x01;
const SIGNATURE_SIZE: usize = 13;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MCRF4XX);

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Header {
    pub(crate) version: u8,
    pub(crate) seq: u8,
    pub(crate) system: u8,
    pub(crate) component: u8,
}

impl Header {
    /// The frame that carries `body` under this header.
    pub(crate) fn frame(self, definition: &Definition, body: &[u8]) -> Vec<u8> {
        let Self { version, seq, system, component } = self;
        let id = definition.id;
        let mut frame = if version == 1 {
            [&[START_V1, body.len() as u8, seq, system, component, id], body].concat()
        } else {
            // Version 2 leaves out trailing zeros, but never the first byte.
            let length = body.iter().rposition(|&byte| byte != 0).unwrap_or(0) + 1;
            let header = [START_V2, length as u8, 0, 0, seq, system, component, id, 0, 0];
            [&header, &body[..length]].concat()
        };
        frame.extend(crc(&frame[1..], definition).to_le_bytes());
        frame
    }
}

pub(crate) struct Frame<'a> {
    pub(crate) header: Header,
    pub(crate) body: &'a [u8],
    offset: usize,
    id: u32,
    /// The bytes that the CRC covers.
    covered: &'a [u8],
    crc: u16,
}

impl<'a> Frame<'a> {
    pub(crate) fn read(reader: &mut Reader<'a>) -> Result<Self, Problem> {
        let offset = reader.offset();
        let start = reader.u8()?;
        let after_start = reader.rest();
        let (version, length, flags) = match start {
            START_V1 => (1, reader.u8()?, 0),
            START_V2 => reader.array().map(|[length, flags, _optional]| (2, length, flags))?,
            _ => {
                let why = format!("byte {offset} is {start:#04x}, which starts no MAVLink frame");
                return Err(Problem::new("bad_frame", why));
            }
        };
        if flags & !SIGNED != 0 {
            let why = format!("the frame at byte {offset} has unknown flags, {flags:#04x}");
            return Err(Problem::new("bad_frame", why));
        }
        let [seq, system, component] = reader.array()?;
        let id = match version {
            1 => reader.u8()?.into(),
            _ => reader.array().map(|[a, b, c]| u32::from_le_bytes([a, b, c, 0]))?,
        };
        let body = reader.bytes(length.into())?;
        let covered = &after_start[..reader.offset() - offset - 1];
        let crc = reader.le()?;
        if flags == SIGNED {
            reader.bytes(SIGNATURE_SIZE)?;
        }
        let header = Header { version, seq, system, component };
        Ok(Self { header, body, offset, id, covered, crc })
    }

    /// The message's definition, if it is known and the CRC holds.
    pub(crate) fn verify(&self) -> Result<&'static Definition, Problem> {
        let Self { offset, id, .. } = self;
        let Some(definition) = Definition::by_id(*id) else {
            let why = format!("message {id}, at byte {offset}, is not one that this plugin knows");
            return Err(Problem::new("unknown_message", why));
        };
        if crc(self.covered, definition) != self.crc {
            let why = format!("{} at byte {offset} fails its CRC", definition.name);
            return Err(Problem::new("bad_checksum", why));
        }
        Ok(definition)
    }
}

fn crc(covered: &[u8], definition: &Definition) -> u16 {
    let mut digest = CRC.digest();
    digest.update(covered);
    digest.update(&[definition.crc_extra]);
    digest.finalize()
}
