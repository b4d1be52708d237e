//! The binary frame: a start byte, fields as id and value, an end byte, and two check bytes.
//!
//! Nothing is escaped and only its id gives a field's size, so an unknown id ends the reading.

use burstline_plugin::{Problem, Reader};

use crate::Report;
use crate::field::Field;

pub(crate) const START: u8 = 0x02;
const END: u8 = 0x03;

pub(crate) fn decode(frame: &[u8], head_decimals: u8) -> Result<Report, Problem> {
    let mut reader = Reader::new(frame);
    reader.u8()?;
    let mut report = Report::new();
    loop {
        let id = reader.u8()?;
        if id == END {
            break;
        }
        let Some(mut field) = Field::by_id(id) else {
            let why = format!("no field has the id {id:#04x}, at byte {}", reader.offset() - 1);
            return Err(Problem::new("unknown_field", why));
        };
        if field.name == "HEAD" {
            field.decimals = head_decimals;
        }
        report.insert(field.name.into(), field.read(&mut reader)?);
    }
    let computed = check(&frame[..reader.offset()]);
    let sent = reader.array()?;
    if sent != computed {
        let why = format!("the check is {}, not {}", hex::encode(sent), hex::encode(computed));
        return Err(Problem::new("bad_checksum", why));
    }
    if !reader.is_empty() {
        let why = format!("the frame ends at byte {} of {}", reader.offset(), frame.len());
        return Err(Problem::new("bad_length", why));
    }
    Ok(report)
}

/// Puts a frame around encoded fields.
pub(crate) fn frame(fields: &[u8]) -> Vec<u8> {
    let mut frame = [&[START], fields, &[END]].concat();
    frame.extend(check(&frame));
    frame
}

/// Fletcher's two sums, modulo 256.
fn check(bytes: &[u8]) -> [u8; 2] {
    bytes.iter().fold([0, 0], |[a, b], &byte| {
        let a = a.wrapping_add(byte);
        [a, b.wrapping_add(a)]
    })
}
