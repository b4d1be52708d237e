//! Tests of the codec through its public interface. The expected bytes are built here, field by
//! field, and never by the code under test.

mod allocation;
mod examples;
mod legacy;
mod leniency;
mod mt_rules;
mod properties;
mod reference;
mod traffic;
mod values;

use burstline_directip::Imei;

const IMEI: &[u8; 15] = b"300234010000010";

/// 10°30' N, 20°15' E, within 5 km.
const LOCATION: [u8; 11] = [0, 10, 0x75, 0x30, 20, 0x3a, 0x98, 0, 0, 0, 5];

fn imei() -> Imei {
    Imei::from_bytes(IMEI).unwrap()
}

/// A tag, a length and a body: an element, or with tag 1 a frame.
fn tagged(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag], &u16::try_from(body.len()).unwrap().to_be_bytes()[..], body].concat()
}

fn frame(elements: &[(u8, &[u8])]) -> Vec<u8> {
    tagged(1, &elements.iter().flat_map(|&(id, body)| tagged(id, body)).collect::<Vec<_>>())
}

fn mo_header(status: u8) -> Vec<u8> {
    [&[0, 0, 0, 9][..], IMEI, &[status], &[0, 1], &[0, 2], &[0, 0, 0, 3]].concat()
}

fn mt_header(flags: u16) -> Vec<u8> {
    [&[0, 0, 0, 9][..], IMEI, &flags.to_be_bytes()].concat()
}
