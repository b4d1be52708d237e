//! The worked examples of the DirectIP specification, each read and written.

use burstline_directip::*;

use crate::{frame, imei, mt_header};

const DEVICE: &str = "300034010123450";

fn assert_mo(bytes: &[u8], message: MoMessage) {
    let Ok(Frame::Mo(parsed)) = Frame::parse(bytes) else { panic!("not an MO frame") };
    assert_eq!(parsed.message(), message);
    assert_eq!(parsed.anomalies().next(), None);
    let mut written = Vec::new();
    message.encode(&mut written).unwrap();
    assert_eq!(written, bytes);
}

fn assert_mt(bytes: &[u8], message: MtMessage) {
    assert_eq!(Frame::parse(bytes), Ok(Frame::Mt(message)));
    assert_eq!(message.check(), Ok(()));
    let mut written = Vec::new();
    message.encode(&mut written).unwrap();
    assert_eq!(written, bytes);
}

fn session(cdr: u32, status: u8, momsn: u16, mtmsn: u16, time: u32) -> (Vec<u8>, MoHeader) {
    let bytes = [
        &[0x01, 0, 28][..],
        &cdr.to_be_bytes(),
        DEVICE.as_bytes(),
        &[status],
        &momsn.to_be_bytes(),
        &mtmsn.to_be_bytes(),
        &time.to_be_bytes(),
    ];
    let imei = DEVICE.parse().unwrap();
    (bytes.concat(), MoHeader { cdr, imei, status: status.into(), momsn, mtmsn, time })
}

#[test]
fn successful_session() {
    let (header_bytes, header) = session(1_234_567, 0, 54_321, 12_345, 1_135_950_305);
    let payload = [0xab; 70];
    let bytes = [&[1, 0, 104][..], &header_bytes, &[0x02, 0, 70], &payload].concat();
    assert_mo(&bytes, MoMessage { header, location: None, payload: Some(&payload) });
}

#[test]
fn failed_session() {
    let (header_bytes, header) = session(1_301_567, 13, 54_322, 0, 1_135_950_325);
    assert_eq!(header.status, SessionStatus::LINK_LOST);
    let bytes = [&[1, 0, 31][..], &header_bytes].concat();
    assert_mo(&bytes, MoMessage { header, location: None, payload: None });
}

#[test]
fn location_in_each_quadrant() {
    let (header_bytes, header) = session(u32::MAX, 0, 0, u16::MAX, u32::MAX);
    for (bits, latitude, longitude) in
        [(0, 10.5, 20.25), (1, 10.5, -20.25), (2, -10.5, 20.25), (3, -10.5, -20.25)]
    {
        let element = [0x03, 0, 11, bits, 10, 0x75, 0x30, 20, 0x3a, 0x98, 0, 0, 0x07, 0xd0];
        let coordinates = Coordinates::from_degrees(latitude, longitude).unwrap();
        assert_eq!((coordinates.latitude(), coordinates.longitude()), (latitude, longitude));
        let location = Some(MoLocation { coordinates, cep_km: 2000 });
        let bytes = [&[1, 0, 45][..], &header_bytes, &element].concat();
        assert_mo(&bytes, MoMessage { header, location, payload: None });
    }
}

#[test]
fn mo_confirmations() {
    for (confirmation, status) in [(MoConfirmation::Success, 1), (MoConfirmation::Failure, 0)] {
        let bytes = [1, 0, 4, 0x05, 0, 1, status];
        assert_eq!(confirmation.to_bytes(), bytes);
        assert_eq!(Frame::parse(&bytes), Ok(Frame::MoConfirmation(confirmation)));
    }
    let error = MoConfirmation::parse(&[1, 0, 4, 0x05, 0, 1, 2]).unwrap_err();
    assert_eq!((error.offset(), error.kind()), (6, &ErrorKind::InvalidConfirmation(2)));
}

#[test]
fn mt_message() {
    let payload = [0; 70];
    let bytes =
        [&[1, 0, 97, 0x41, 0, 21][..], b"Msg1", DEVICE.as_bytes(), &[0, 0, 0x42, 0, 70], &payload];
    let id = u32::from_be_bytes(*b"Msg1");
    assert_mt(&bytes.concat(), MtMessage::new(id, DEVICE.parse().unwrap(), &payload));
}

#[test]
fn mt_message_with_every_option() {
    let message = MtMessage {
        flags: MtFlags::FLUSH
            | MtFlags::FORCE_RING
            | MtFlags::UPDATE_LOCATION
            | MtFlags::HIGH_PRIORITY
            | MtFlags::ASSIGN_MTMSN,
        priority: Priority::new(2),
        location: Some(MtLocation::Cell { lac: 0x0102, cell_id: 0x0304 }),
        ..MtMessage::new(9, imei(), b"go")
    };
    let header = mt_header(1 + 4 + 8 + 16 + 32);
    assert_mt(
        &frame(&[(0x41, &header), (0x42, b"go"), (0x45, &[1, 2, 3, 4]), (0x46, &[0, 2])]),
        message,
    );
}

#[test]
fn mt_ring_at_a_position() {
    let message = MtMessage {
        location: Coordinates::from_degrees(-10.5, 20.25).map(MtLocation::Position),
        ..MtMessage::without_payload(9, imei(), MtFlags::RING | MtFlags::UPDATE_LOCATION)
    };
    let position = [2, 10, 0x75, 0x30, 20, 0x3a, 0x98];
    assert_mt(&frame(&[(0x41, &mt_header(2 + 8)), (0x43, &position)]), message);
}

#[test]
fn mt_confirmations() {
    for (status, status_bytes) in
        [(MtStatus::queued(50), [0, 50]), (MtStatus::MTMSN_OUT_OF_RANGE, [0xff, 0xf5])]
    {
        let bytes = [
            &[1, 0, 28, 0x44, 0, 25][..],
            b"Msg1",
            DEVICE.as_bytes(),
            &58_473_u32.to_be_bytes(),
            &status_bytes,
        ]
        .concat();
        let confirmation = MtConfirmation {
            client_message_id: u32::from_be_bytes(*b"Msg1"),
            imei: DEVICE.parse::<Imei>().unwrap().into(),
            auto_id: 58_473,
            status,
        };
        assert_eq!(Frame::parse(&bytes), Ok(Frame::MtConfirmation(confirmation)));
        assert_eq!(confirmation.to_bytes()[..], bytes);
    }
}
