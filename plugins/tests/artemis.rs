use burstline_plugin::testing::Device;
use burstline_plugin::{Value, json};
use burstline_plugin_artemis_global_tracker::Tracker;

use crate::{device, place, survives_damage, time};

/// 12.5 °C below zero, at noon on 1 March 2026, at 10° north and 20° west.
const FIELDS: &str = "0b1efb 14ea0703010c0000 1500e1f505 16003e14f4";
const TEXT: &str = "20260301120000,10.0,-020.0,5.25";
const SIMPLE: &str = "20260304060708,-54.801910,-68.302950,12,0.10,45,1,9,101325,21.5,3.9,7";

fn tracker() -> Device<Tracker> {
    device(json!({}))
}

fn frame(fields: &str) -> Vec<u8> {
    let bytes = hex::decode(format!("02{fields}03").replace(' ', "")).unwrap();
    let sum = |end: usize| bytes[..end].iter().map(|&byte| usize::from(byte)).sum::<usize>();
    let check = [sum(bytes.len()), (1..=bytes.len()).map(sum).sum()];
    [bytes, check.map(|sum| sum as u8).into()].concat()
}

#[test]
fn a_binary_report_is_scaled_and_placed() {
    let record = tracker().decode(frame(FIELDS)).unwrap().records.remove(0);
    let expected =
        json!({ "TEMP": -12.5, "DATETIME": "2026-03-01T12:00:00Z", "LAT": 10.0, "LON": -20.0 });
    assert_eq!(record.data(), expected);
    assert_eq!(time(&record).unwrap(), "2026-03-01T12:00:00Z");
    assert_eq!(place(&record), Some((10.0, -20.0)));
}

#[test]
fn a_text_report_has_the_factory_fields_unless_told_otherwise() {
    let record = tracker().decode(format!("{TEXT}\r\n")).unwrap().records.remove(0);
    assert_eq!((place(&record), &record.data()["ALT"]), (Some((10.0, -20.0)), &json!(5.25)));

    let mut other = device::<Tracker>(json!({ "mofields": ["flags1", "SPEED", "SWVER", "PRESS"] }));
    let data = other.decode("2.1,65535,1.5,a0").unwrap().records[0].data();
    assert_eq!(data, json!({ "SWVER": 0x21, "PRESS": null, "SPEED": 1500, "FLAGS1": 0xa0 }));
    assert!(other.decode("1,2").unwrap_err().message.contains("mofields"));
}

#[test]
fn a_forwarding_prefix_is_reported_in_both_forms() {
    for payload in
        [[&b"RB\0\x01\0"[..], &frame(FIELDS)].concat(), format!("RB0000256,{TEXT}").into()]
    {
        assert_eq!(tracker().decode(payload).unwrap().records[0].data()["forward_to"], 256);
    }
}

#[test]
fn the_example_programs_send_twelve_fixed_values() {
    let record = tracker().decode(SIMPLE).unwrap().records.remove(0);
    let expected = json!({
        "DATETIME": "2026-03-04T06:07:08Z", "LAT": -54.80191, "LON": -68.30295, "ALT": 12.0,
        "SPEED": 100, "HEAD": 45.0, "PDOP": 1.0, "SATS": 9, "PRESS": 1013.25, "TEMP": 21.5,
        "BATTV": 3.9, "count": 7,
    });
    assert_eq!(record.data(), expected);
    assert_eq!(time(&record).unwrap(), "2026-03-04T06:07:08Z");
    assert_eq!(place(&record), Some((-54.80191, -68.30295)));

    let data = tracker().decode(format!("RB0000256,{SIMPLE},RB0000012")).unwrap().records[0].data();
    assert_eq!([&data["forward_to"], &data["SOURCE"], &data["count"]], [256, 12, 7]);

    let no_fix = tracker().decode("19700101000000,0.0,0.0,0.0,0.0,0,0,0,101325.0,21.5,3.9,8");
    let record = no_fix.unwrap().records.remove(0);
    assert_eq!((record.time, place(&record)), (None, None));
}

#[test]
fn twelve_values_of_the_full_firmware_are_not_taken_for_an_example_program() {
    let full = "20260304060708,-54.8,-68.3,12.0,0.1,45.0,9,1.25,3,1,2,3";
    assert_eq!(tracker().decode(full).unwrap_err().code, "bad_length");
    let mut other = device::<Tracker>(json!({ "mofields": ["LAT", "LON"] }));
    assert_eq!(other.decode(SIMPLE).unwrap_err().code, "bad_length");
}

#[test]
fn a_time_in_parts_is_joined() {
    let decoded = tracker().decode(frame("0dea07 0e03 0f01 100c 1102 1203 13fa00")).unwrap();
    assert_eq!(time(&decoded.records[0]).unwrap(), "2026-03-01T12:02:03.25Z");
}

#[test]
fn without_a_fix_there_is_no_position() {
    for fields in ["1500000080 1600000080", "1500000000 1600000000", &format!("{FIELDS} 1c00")] {
        let decoded = tracker().decode(frame(fields)).unwrap();
        assert_eq!((place(&decoded.records[0]), decoded.warnings), (None, vec![]));
    }
}

#[test]
fn the_scale_of_a_heading_is_a_setting() {
    let head = |settings| device::<Tracker>(settings).decode(frame("19c0fc9b01")).unwrap();
    assert_eq!(head(json!({})).records[0].data()["HEAD"], 2.7);
    assert_eq!(head(json!({ "head_decimals": 5 })).records[0].data()["HEAD"], 270.0);
}

#[test]
fn a_malformed_report_is_an_error() {
    let code = |payload: &[u8]| tracker().decode(payload).unwrap_err().code;
    let mut flipped = frame(FIELDS);
    flipped[2] ^= 1;
    assert_eq!(code(&flipped), "bad_checksum");
    assert_eq!(code(&frame("7700")), "unknown_field");
    assert_eq!(code(&frame(FIELDS)[..9]), "truncated");
    assert_eq!(code(b"20260301120000,north,0,0"), "bad_value");
}

#[test]
fn a_command_is_a_frame_with_flags_first() {
    let command = json!({ "txint": 30, "MOFIELDS": ["LAT"], "FLAGS2": 16, "LOTEMP": -0.29, "USERFUNC2": true });
    let expected = frame("3210 30000400000000000000000000 37e3ff 491e00 59");
    assert_eq!(tracker().encode(command).unwrap().payload, expected);
}

#[test]
fn a_command_that_the_tracker_would_not_obey_is_refused() {
    let why = |command: Value| tracker().encode(command).unwrap_err().message;
    assert_eq!(why(json!({ "HITEMP": 86 })), "HITEMP: give a number from -40.0 to 85.0");
    assert_eq!(why(json!({ "TXINT": 1.5 })), "TXINT: give a whole number from 0 to 1440");
    for (name, value) in
        [("LAT", 1), ("GEOFNUM", 0x15), ("DYNMODEL", 1), ("USERFUNC5", 65_536), ("X", 1)]
    {
        assert!(why(json!({ name: value })).contains(name));
    }
}

#[test]
fn damage_never_panics() {
    survives_damage(&mut tracker(), &frame(FIELDS));
    survives_damage(&mut tracker(), TEXT.as_bytes());
    survives_damage(&mut tracker(), SIMPLE.as_bytes());
}
