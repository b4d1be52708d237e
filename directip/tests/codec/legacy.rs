//! Legacy DirectIP, against frames that are built here from the table of its fields.

use burstline_directip::ByteOrder::{Big, Little};
use burstline_directip::*;

use crate::{IMEI, imei};

#[derive(Clone, Copy)]
struct Fields {
    status: u32,
    momsn: u32,
    mtmsn: u32,
    position: [f64; 2],
    cep_km: u32,
    time: u32,
    payload: &'static [u8],
}

const USUAL: Fields = Fields {
    status: 0,
    momsn: 40_000,
    mtmsn: 7,
    position: [-43.5, 172.25],
    cep_km: 3,
    time: 1_800_000_000,
    payload: b"hello",
};

const BLANK: Fields =
    Fields { momsn: 0, mtmsn: 0, position: [0.0; 2], cep_km: 0, time: 0, payload: b"", ..USUAL };

fn frame(fields: Fields, order: ByteOrder) -> Vec<u8> {
    let int = |n: u32| if order == Big { n.to_be_bytes() } else { n.to_le_bytes() };
    let real = |x: f64| if order == Big { x.to_be_bytes() } else { x.to_le_bytes() };
    let Fields { status, momsn, mtmsn, position, cep_km, time, payload } = fields;
    [
        &int(3_000_000_000)[..],
        IMEI,
        &[0],
        [status, momsn, mtmsn].map(int).as_flattened(),
        position.map(real).as_flattened(),
        [cep_km, time, payload.len() as u32].map(int).as_flattened(),
        payload,
    ]
    .concat()
}

#[test]
fn every_field_is_read_and_written_in_both_orders() {
    let (status, time) = (SessionStatus::COMPLETED, USUAL.time);
    let coordinates = Coordinates::from_degrees(-43.5, 172.25).unwrap();
    let message = MoMessage {
        header: MoHeader {
            cdr: 3_000_000_000,
            imei: imei(),
            status,
            momsn: 40_000,
            mtmsn: 7,
            time,
        },
        location: Some(MoLocation { coordinates, cep_km: 3 }),
        payload: Some(b"hello"),
    };
    for order in [Big, Little] {
        let (bytes, mut written) = (frame(USUAL, order), Vec::new());
        assert_eq!(LegacyFrame::parse(&bytes, Some(order)).unwrap().message(), message);
        message.encode_legacy(order, &mut written).unwrap();
        assert_eq!(written, bytes);
        assert_eq!(order.to_string().parse(), Ok(order));
    }
}

#[test]
fn any_one_field_gives_the_order_away() {
    for fields in [
        Fields { payload: b"x", ..BLANK },
        Fields { status: 13, ..BLANK },
        Fields { momsn: 256, ..BLANK },
        Fields { mtmsn: 1, ..BLANK },
        Fields { cep_km: 4, ..BLANK },
        Fields { position: [10.0, 20.0], ..BLANK },
        Fields { time: 1_800_000_000, ..BLANK },
    ] {
        for order in [Big, Little] {
            let bytes = frame(fields, order);
            assert_eq!(LegacyFrame::parse(&bytes, None).unwrap().byte_order(), order);
        }
    }
    let bytes = frame(BLANK, Little);
    let blank = LegacyFrame::parse(&bytes, None).unwrap();
    assert_eq!(blank.byte_order(), Big);
    assert_eq!((blank.message().location, blank.message().payload), (None, None));
}

#[test]
fn a_bad_position_or_an_unknown_status_does_not_cost_the_payload() {
    for position in [[91.0, 0.0], [0.0, f64::NAN]] {
        let bytes = frame(Fields { status: 99, position, ..USUAL }, Little);
        let parsed = LegacyFrame::parse(&bytes, None).unwrap();
        let codes: Vec<_> = parsed.anomalies().map(|anomaly| anomaly.code()).collect();
        assert_eq!(codes, ["unknown_status", "bad_location"]);
        assert_eq!(
            (parsed.message().location, parsed.message().payload),
            (None, Some(USUAL.payload))
        );
    }
}

#[test]
fn an_error_gives_the_offset_and_the_cause() {
    let error = |bytes: &[u8], order| LegacyFrame::parse(bytes, order).unwrap_err().to_string();
    assert_eq!(
        error(&frame(USUAL, Little), Some(Big)),
        "at byte 56: the payload length is 83886080, but at most 1960: check the byte order"
    );
    let momsn = error(&frame(Fields { momsn: 65_536, ..USUAL }, Big), None);
    assert!(momsn.starts_with("at byte 24: the MOMSN is 65536"), "{momsn}");
    let mut bytes = frame(USUAL, Big);
    bytes[6] = b'x';
    assert!(error(&bytes, None).starts_with("at byte 6: an IMEI has only digits"));

    let too_long = frame(Fields { payload: &[0; 1961], ..USUAL }, Big);
    assert_eq!(LegacyFrame::needed(&too_long[..60], None).unwrap_err().offset(), 56);
}

#[test]
fn a_payload_that_could_not_be_read_back_is_not_written() {
    let (bytes, mut out) = (frame(USUAL, Big), Vec::new());
    let usual = LegacyFrame::parse(&bytes, None).unwrap().message();
    let written = MoMessage { payload: Some(&[0; 1961]), ..usual }.encode_legacy(Big, &mut out);
    assert_eq!((written, out.len()), (Err(EncodeError::LegacyPayload { len: 1961 }), 0));
}

#[test]
fn parsing_does_not_allocate() {
    let bytes = frame(Fields { status: 99, ..USUAL }, Little);
    let parsing = allocation_counter::measure(|| {
        let parsed = (0..=bytes.len()).flat_map(|end| LegacyFrame::parse(&bytes[..end], None));
        assert_eq!(parsed.flat_map(|frame| frame.anomalies()).count(), 1);
    });
    assert_eq!(parsing.count_total, 0);
}
