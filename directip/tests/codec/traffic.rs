//! Frames in the shapes that real gateways send, with invented values.
//!
//! `reference.rs` reads captured frames, which are not part of this repository. Each trait of those
//! captures is in a frame here, so that every checkout tests it.

use burstline_directip::*;

use crate::{IMEI, frame, imei};

/// The body of an MO header for a completed session, and its values.
fn session(cdr: u32, momsn: u16, mtmsn: u16) -> (Vec<u8>, MoHeader) {
    let (status, time) = (SessionStatus::COMPLETED, 1_790_000_000_u32);
    let numbers = [momsn.to_be_bytes(), mtmsn.to_be_bytes()].concat();
    let bytes = [&cdr.to_be_bytes()[..], IMEI, &[0], &numbers, &time.to_be_bytes()].concat();
    (bytes, MoHeader { cdr, imei: imei(), status, momsn, mtmsn, time })
}

/// The body of an MO location. Each angle is in degrees and thousandths of a minute.
fn location(signs: u8, latitude: (u8, u16), longitude: (u8, u16), cep_km: u32) -> Vec<u8> {
    let angle = |(degrees, minutes): (u8, u16)| [&[degrees][..], &minutes.to_be_bytes()].concat();
    [vec![signs], angle(latitude), angle(longitude), cep_km.to_be_bytes().to_vec()].concat()
}

#[track_caller]
fn parse_without_anomalies(bytes: &[u8]) -> MoMessage<'_> {
    let Ok(Frame::Mo(parsed)) = Frame::parse(bytes) else { panic!("not an MO frame") };
    assert_eq!(parsed.anomalies().next(), None);
    parsed.message()
}

fn encode(message: MoMessage) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_payload_without_a_location() {
    let (header_bytes, header) = session(1_500_000_000, 12, 0);
    let bytes = frame(&[(1, &header_bytes), (2, b"tide is rising")]);
    let message = parse_without_anomalies(&bytes);
    assert_eq!(message, MoMessage { header, location: None, payload: Some(b"tide is rising") });
    assert_eq!(encode(message), bytes);
}

/// Degrees above 127 and thousandths of a minute above 32,767 are negative if read with a sign.
#[test]
fn a_location_and_then_a_payload_in_each_quadrant() {
    let (header_bytes, header) = session(7, 12, 0);
    for (signs, north, east) in [(0, 1.0, 1.0), (1, 1.0, -1.0), (2, -1.0, 1.0), (3, -1.0, -1.0)] {
        let place = location(signs, (47, 59_001), (166, 40_007), 120);
        let bytes = frame(&[(1, &header_bytes), (3, &place), (2, b"odd")]);
        let message = parse_without_anomalies(&bytes);
        let MoLocation { coordinates, cep_km } = message.location.unwrap();
        assert!((coordinates.latitude() - north * 47.983_350).abs() < 1e-6, "{signs}");
        assert!((coordinates.longitude() - east * 166.666_783).abs() < 1e-6, "{signs}");
        assert_eq!((message.header, cep_km, message.payload), (header, 120, Some(&b"odd"[..])));
        assert_eq!(encode(message), bytes);
    }
}

#[test]
fn a_binary_payload_and_then_a_location_and_a_zero_after_the_frame() {
    let (header, place) = (session(7, 600, 0).0, location(0, (10, 30_000), (20, 15_000), 5));
    let payload = [0x03, 0x00, 0x0b, b'\n', 0xff, 0x80, 0x01];
    let bytes = [frame(&[(1, &header), (2, &payload), (3, &place)]), vec![0]].concat();
    let usual = frame(&[(1, &header), (3, &place), (2, &payload)]);
    assert_eq!(encode(parse_without_anomalies(&bytes)), usual);
}

#[test]
fn a_mailbox_check_has_a_location_and_an_mtmsn_but_no_payload() {
    let (header_bytes, header) = session(7, 12, 3);
    let bytes = frame(&[(1, &header_bytes), (3, &location(0, (10, 600), (20, 15_000), 6))]);
    let message = parse_without_anomalies(&bytes);
    assert_eq!((message.header, message.payload), (header, None));
    assert_eq!(message.location.unwrap().cep_km, 6);
    assert_eq!(encode(message), bytes);
}

/// The CDR, the MOMSN and the low byte of each length have their highest bit set.
#[test]
fn large_numbers_are_unsigned_and_a_text_keeps_its_last_space() {
    let (header_bytes, header) = session(3_500_000_000, 50_000, 0);
    let payload = b"level 4.2 ".repeat(15);
    let bytes = frame(&[(1, &header_bytes), (2, &payload)]);
    let message = parse_without_anomalies(&bytes);
    assert_eq!(message, MoMessage { header, location: None, payload: Some(&payload) });
    assert_eq!(encode(message), bytes);
}

#[test]
fn an_mt_confirmation_for_the_head_of_the_queue_with_a_large_auto_id() {
    let (client_message_id, auto_id) = (0x0a0b_0c0d_u32, 4_000_000_000_u32);
    let body = [&client_message_id.to_be_bytes()[..], IMEI, &auto_id.to_be_bytes(), &[0, 1]];
    let bytes = frame(&[(0x44, &body.concat())]);
    let (imei, status) = (imei().into(), MtStatus::queued(1));
    let confirmation = MtConfirmation { client_message_id, imei, auto_id, status };
    assert_eq!(Frame::parse(&bytes), Ok(Frame::MtConfirmation(confirmation)));
    assert_eq!(confirmation.to_bytes()[..], bytes);
}
