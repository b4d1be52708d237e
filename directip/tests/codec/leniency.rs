//! Which irregular MO frames are accepted, and what is said about those that are not.

use burstline_directip::*;

use crate::{LOCATION, frame, imei, mo_header, tagged};

fn anomalies(frame: &MoFrame) -> Vec<String> {
    frame.anomalies().map(|anomaly| format!("{}: {anomaly}", anomaly.code())).collect()
}

#[test]
fn element_order_and_trailing_bytes_do_not_matter() {
    let usual = frame(&[(1, &mo_header(0)), (3, &LOCATION), (2, b"hi")]);
    let mut unusual = frame(&[(2, b"hi"), (3, &LOCATION), (1, &mo_header(0))]);
    unusual.extend(b"\n\x02");
    assert_eq!(MoFrame::parse(&unusual).unwrap(), MoFrame::parse(&usual).unwrap());
}

#[test]
fn an_empty_payload_and_a_zero_location_are_regular() {
    let bytes = frame(&[(1, &mo_header(0)), (3, &[0; 11]), (2, b"")]);
    let parsed = MoFrame::parse(&bytes).unwrap();
    assert_eq!((parsed.message().location, parsed.message().payload), (None, Some(&[][..])));
    assert_eq!(parsed.anomalies().next(), None);
}

#[test]
fn zero_degrees_with_a_radius_is_a_place() {
    let bytes = frame(&[(1, &mo_header(0)), (3, &[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3])]);
    assert_eq!(MoFrame::parse(&bytes).unwrap().message().location.unwrap().cep_km, 3);
}

#[test]
fn all_that_is_unknown_is_kept_in_wire_order() {
    let bytes = frame(&[
        (1, &[&mo_header(99)[..], &[0xca, 0xfe]].concat()),
        (0x7f, &[0xbe, 0xef]),
        (3, &[&LOCATION[..], &[0x0a]].concat()),
        (3, &[1]),
        (0x42, &[]),
        (2, &[7; 1961]),
    ]);
    let parsed = MoFrame::parse(&bytes).unwrap();
    let message = parsed.message();
    assert_eq!((message.header.imei, u8::from(message.header.status)), (imei(), 99));
    assert_eq!(message.location.unwrap().coordinates.latitude(), 10.5);
    assert_eq!(message.payload, Some(&[7; 1961][..]));
    assert_eq!(
        anomalies(&parsed),
        [
            "unknown_status: session status 99 is unknown",
            "long_element: MO header (0x01) at byte 3 has extra bytes: cafe",
            "unknown_element: unexpected element 0x7f at byte 36: beef",
            "long_element: MO location (0x03) at byte 41 has extra bytes: 0a",
            "repeated_location: location at byte 56 ignored, as it is not the first: 01",
            "unknown_element: unexpected MT payload (0x42) at byte 60: (empty)",
            "long_payload: the payload has 1961 bytes, but no device sends over 1960",
        ]
    );
}

#[test]
fn a_bad_location_does_not_cost_the_payload() {
    let cases: [(&[u8], &str); 7] = [
        (&[0, 91, 0, 0, 0, 0, 0, 0, 0, 0, 1], "latitude"),
        (&[0, 90, 0, 1, 0, 0, 0, 0, 0, 0, 1], "latitude"),
        (&[0, 1, 0xea, 0x60, 0, 0, 0, 0, 0, 0, 1], "latitude"),
        (&[0, 0, 0, 0, 180, 0, 1, 0, 0, 0, 1], "longitude"),
        (&[4, 1, 0, 0, 1, 0, 0, 0, 0, 0, 1], "unknown format"),
        (&LOCATION[..7], "7 of 11 bytes: 000a7530143a98"),
        (&[], "0 of 11 bytes"),
    ];
    for (location, cause) in cases {
        let bytes = frame(&[(1, &mo_header(0)), (3, location), (2, b"hi")]);
        let parsed = MoFrame::parse(&bytes).unwrap();
        assert_eq!((parsed.message().location, parsed.message().payload), (None, Some(&b"hi"[..])));
        let [anomaly] = &anomalies(&parsed)[..] else { panic!("{cause}: not one anomaly") };
        assert!(anomaly.starts_with("bad_location") && anomaly.contains(cause), "{anomaly}");
    }
}

#[test]
fn errors_give_the_offset_and_the_cause() {
    let header = mo_header(0);
    let after_header = |rest: &[u8]| tagged(1, &[&tagged(1, &header), rest].concat());
    let mut bad_imei = header.clone();
    bad_imei[6] = b'\n';
    let cases = [
        (vec![], "0: the frame is cut short: it needs 3 bytes"),
        (after_header(&[])[..20].to_vec(), "20: the frame is cut short: it needs 34 bytes"),
        (
            b"GET /".to_vec(),
            "0: protocol revision 71 is unknown: a DirectIP frame starts with 0x01",
        ),
        (frame(&[]), "3: the frame has no MO header (0x01)"),
        (frame(&[(2, b"hi")]), "3: the frame has no MO header (0x01)"),
        (frame(&[(1, &header[..27])]), "3: MO header (0x01) has 27 bytes, but needs 28"),
        (frame(&[(1, &bad_imei)]), r"12: an IMEI has only digits, but character 3 is '\n'"),
        (frame(&[(1, &header), (1, &header)]), "34: MO header (0x01) repeats an earlier element"),
        (after_header(&[2, 0, 0, 2, 0, 0]), "37: MO payload (0x02) repeats an earlier element"),
        (
            after_header(&[2, 0, 5, 0]),
            "34: MO payload (0x02) declares 5 bytes, but the frame has 1 left",
        ),
        (
            after_header(&[2, 0]),
            "34: the frame ends 2 of 3 bytes into an element's identifier and length",
        ),
    ];
    for (bytes, expected) in cases {
        assert_eq!(MoFrame::parse(&bytes).unwrap_err().to_string(), format!("at byte {expected}"));
    }
}

#[test]
fn elements_are_listed_up_to_the_first_error() {
    let bytes = tagged(1, &[2, 0, 1, b'x', 0x7f, 0, 0, 3, 0, 9]);
    let listed: Vec<_> = Elements::parse(&bytes)
        .unwrap()
        .map(|element| element.map(|e| (e.offset, e.name(), e.body)).map_err(|e| e.offset()))
        .collect();
    assert_eq!(listed, [Ok((3, Some("MO payload"), &b"x"[..])), Ok((7, None, &[][..])), Err(10)]);
}

#[test]
fn a_frame_with_no_header_is_of_no_kind() {
    assert_eq!(Frame::parse(&frame(&[(2, b"hi")])).unwrap_err().kind(), &ErrorKind::UnknownFrame);
}
