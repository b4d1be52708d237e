//! What the gateway refuses, and with which status.

use burstline_directip::*;

use crate::{IMEI, frame, imei, mt_header};

fn verdict(message: MtMessage) -> i16 {
    message.check().map_or_else(|violation| violation.status().into(), |()| 0)
}

#[test]
fn each_flag_with_and_without_a_payload() {
    // Flags, then the status with a payload and without one.
    let table = [
        (0, 0, -4),
        (1, 0, 0),
        (2, -7, 0),
        (1 + 2, -7, 0),
        (4, 0, 0),
        (8, -7, -7),
        (16, 0, -7),
        (32, 0, -7),
        (1 + 32, 0, -7),
        (2 + 16, -7, -7),
        (2 + 32, -7, -7),
        (1 + 16 + 32, 0, -7),
        (64, -7, -7),
    ];
    for (bits, with, without) in table {
        let bare = MtMessage::without_payload(1, imei(), MtFlags::from_bits(bits));
        let verdicts = (verdict(MtMessage { payload: Some(b"x"), ..bare }), verdict(bare));
        assert_eq!(verdicts, (with, without), "{}", bare.flags);
    }
}

#[test]
fn payload_limits() {
    for (len, status) in [(0, -4), (1, 0), (1890, 0), (1891, -3)] {
        assert_eq!(verdict(MtMessage::new(1, imei(), &vec![0; len])), status, "{len}");
    }
}

#[test]
fn only_an_assigned_id_must_be_an_mtmsn() {
    for (id, status) in [(0, -11), (1, 0), (65_535, 0), (65_536, -11)] {
        let message = MtMessage::new(id, imei(), b"x");
        assert_eq!(verdict(message), 0);
        assert_eq!(verdict(MtMessage { flags: MtFlags::ASSIGN_MTMSN, ..message }), status, "{id}");
    }
}

#[test]
fn a_cell_needs_its_flag_and_a_position_does_not() {
    let cell = Some(MtLocation::Cell { lac: 1, cell_id: 2 });
    let position = Coordinates::from_degrees(1.0, 2.0).map(MtLocation::Position);
    let update = MtMessage::without_payload(1, imei(), MtFlags::UPDATE_LOCATION);
    let plain = MtMessage::new(1, imei(), b"x");
    assert_eq!(verdict(MtMessage { location: cell, ..update }), 0);
    assert_eq!(verdict(MtMessage { location: position, ..update }), 0);
    assert_eq!(verdict(MtMessage { location: cell, ..plain }), -7);
    assert_eq!(verdict(MtMessage { location: position, ..plain }), 0);
}

#[test]
fn a_priority_element_needs_a_payload() {
    let flush = MtMessage::without_payload(1, imei(), MtFlags::FLUSH);
    let message = MtMessage { priority: Priority::new(1), ..flush };
    assert_eq!(message.check(), Err(MtViolation::PriorityWithoutPayload));
}

#[test]
fn an_invalid_priority_is_the_lowest_and_unknown_elements_are_skipped() {
    for level in [[0, 0], [0, 6], [1, 1]] {
        let bytes = frame(&[(0x46, &level), (0x7f, b"?"), (0x41, &mt_header(0)), (0x42, b"x")]);
        let message = MtMessage::parse(&bytes).unwrap();
        assert_eq!((message.priority, message.check()), (Some(Priority::LOWEST), Ok(())));
    }
}

#[test]
fn a_refusal_echoes_what_it_can() {
    let mut header = mt_header(0);
    header[4] = 0xff;
    let request = frame(&[(0x41, &header)]);
    assert!(matches!(MtMessage::parse(&request).unwrap_err().kind(), ErrorKind::InvalidImei(_)));

    let bytes = MtConfirmation::refusing(&request, MtStatus::INVALID_IMEI).to_bytes();
    let refusal = MtConfirmation::parse(&bytes).unwrap();
    assert_eq!((refusal.client_message_id, refusal.auto_id, refusal.imei.to_imei()), (9, 0, None));
    assert_eq!(refusal.imei.0[1..], IMEI[1..]);
    assert_eq!(refusal.imei.to_string(), r"\xff00234010000010");

    let blank = MtConfirmation::refusing(b"junk", MtStatus::PROTOCOL_VIOLATION);
    assert_eq!((blank.client_message_id, blank.imei.0), (0, [0; 15]));
}

#[test]
fn a_message_too_long_for_a_frame_writes_nothing() {
    let room = 65_535 - 24 - 3;
    let mut out = vec![9];
    let result = MtMessage::new(1, imei(), &vec![0; room + 1]).encode(&mut out);
    assert_eq!((result, &out[..]), (Err(EncodeError::TooLong { len: 65_536 }), &[9][..]));
    MtMessage::new(1, imei(), &vec![0; room]).encode(&mut out).unwrap();
    assert_eq!(out[..4], [9, 1, 0xff, 0xff]);
}
