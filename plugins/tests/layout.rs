use burstline_plugin::testing::Device;
use burstline_plugin::{Record, Value, json};
use burstline_plugin_layout::Layout;

use crate::{device, place, survives_damage, time, warnings};

const BINARY: &[u8] = b"\x01\x69\x55\xb9\x00\x0f\x42\x40\xe1\x7b\x80\x02\x8d\xbf\xffab\0\xbe\xef";
const TEXT: &str = "$W; 01/03/2026 12:00 ;10.5;-20;;NA;TRUE;Troms\u{f8}\r\n";

fn binary() -> Device<Layout> {
    device(json!({ "fields": [
        { "type": "u8", "equals": 1 },
        { "name": "time", "type": "u32" },
        { "name": "latitude", "type": "i24", "scale": 1e-5 },
        { "name": "longitude", "type": "i24", "scale": 1e-5 },
        { "name": "celsius", "type": "u16", "scale": 0.1, "offset": -40 },
        { "name": "alarm", "type": "bool" },
        { "name": "mode", "type": "u3" },
        { "name": "tilt", "type": "i4" },
        { "name": "depth", "type": "u8", "missing": 255 },
        { "name": "label", "type": "text", "length": 3 },
        { "name": "serial", "type": "hex", "length": 2 },
    ]}))
}

fn text() -> Device<Layout> {
    device(json!({ "format": "text", "delimiter": ";", "kind": "weather", "fields": [
        { "type": "text", "equals": "$W" },
        { "name": "time", "type": "text", "time_format": "%d/%m/%Y %H:%M" },
        { "name": "latitude", "type": "number" },
        { "name": "longitude", "type": "number" },
        { "name": "wind", "type": "number" },
        { "name": "rain", "type": "number", "missing": "NA" },
        { "name": "ok", "type": "bool" },
        { "name": "station", "type": "text" },
    ]}))
}

fn repeating(kind: &str) -> Device<Layout> {
    let (fields, repeat) =
        (json!([{ "name": "id", "type": "u8" }]), json!([{ "name": "x", "type": kind }]));
    device(json!({ "byte_order": "little", "fields": fields, "repeat": repeat }))
}

#[test]
fn binary_fields_of_any_width_make_a_record() {
    let decoded = binary().decode(BINARY).unwrap();
    let record = &decoded.records[0];
    let expected = json!({
        "celsius": 25.3, "alarm": true, "mode": 3, "tilt": -1,
        "depth": null, "label": "ab", "serial": "beef",
    });
    assert_eq!((record.data(), warnings(&decoded)), (expected, vec![]));
    assert_eq!(time(record).unwrap(), "2026-01-01T00:00:00Z");
    assert_eq!(place(record), Some((10.0, -20.0)));
}

#[test]
fn text_makes_the_same_record_in_utf_8_and_latin_1() {
    let latin: Vec<u8> = TEXT.chars().map(|letter| letter as u8).collect();
    for payload in [TEXT.into(), format!("\u{feff}{TEXT}").into(), latin] {
        let record = text().decode(payload).unwrap().records.remove(0);
        assert_eq!(
            record.data(),
            json!({ "wind": null, "rain": null, "ok": true, "station": "Tromsø" })
        );
        assert_eq!((&*record.kind, place(&record)), ("weather", Some((10.5, -20.0))));
        assert_eq!(time(&record).unwrap(), "2026-03-01T12:00:00Z");
    }
}

#[test]
fn text_repeats_over_lines_with_times_in_any_zone() {
    let repeat = json!([{ "name": "time", "type": "text" }, { "name": "x", "type": "number" }]);
    let mut device =
        device::<Layout>(json!({ "format": "text", "delimiter": " ", "repeat": repeat }));
    let decoded = device.decode("2026-03-01T13:00+01:00   1\n2026-03-01T12:00:00 2\n").unwrap();
    let times: Vec<_> = decoded.records.iter().filter_map(time).collect();
    assert_eq!(times, ["2026-03-01T12:00:00Z"; 2]);
}

#[test]
fn each_round_of_repeat_is_a_record() {
    let decoded = repeating("i16").decode([7, 1, 0, 0xfe, 0xff, 9]).unwrap();
    let data: Vec<_> = decoded.records.iter().map(Record::data).collect();
    assert_eq!(data, [json!({ "id": 7, "x": 1 }), json!({ "id": 7, "x": -2 })]);
    assert_eq!(warnings(&decoded), ["truncated"]);

    let decoded = repeating("f32").decode([&[7][..], &0.1_f32.to_le_bytes()].concat()).unwrap();
    assert_eq!(decoded.records[0].data()["x"], 0.1);
}

#[test]
fn repeat_stops_at_padding_and_at_its_limit() {
    let decoded = repeating("u12").decode([7, 0xff, 0xf0]).unwrap();
    assert_eq!((decoded.records.len(), warnings(&decoded)), (1, vec![]));
    let decoded = repeating("u1").decode([0; 100]).unwrap();
    assert_eq!((decoded.records.len(), warnings(&decoded)), (500, vec!["surplus"]));
}

/// The depth and temperature of each record, and the codes of the warnings.
fn profile(fields: Value, text: &str) -> (Value, Value) {
    let repeat = ["depth", "celsius"].map(|name| json!({ "name": name, "type": "number" }));
    let settings = json!({ "format": "text", "fields": fields, "repeat": repeat });
    let decoded = device::<Layout>(settings).decode(text).unwrap();
    let rows = decoded.records.iter().map(Record::data);
    (rows.map(|data| json!([data["depth"], data["celsius"]])).collect(), json!(warnings(&decoded)))
}

#[test]
fn lines_may_hold_rounds_in_any_regular_way() {
    let expected = (json!([[1, 20.5], [2, 20.1]]), json!([]));
    for text in
        ["1,20.5,\n2,20.1,\n", "1,20.5, \r\n \r\n2,20.1", "1,20.5,2,20.1,", "1\n20.5\n2\n20.1\n"]
    {
        assert_eq!(profile(json!([]), text), expected, "{text:?}");
    }
    for text in ["CTD,\n1,20.5,\n2,20.1,", "CTD,1\n20.5\n2\n20.1"] {
        assert_eq!(profile(json!([{ "type": "text" }]), text), expected, "{text:?}");
    }
}

#[test]
fn an_empty_item_within_a_round_is_null_also_at_the_end_of_a_line() {
    let expected = (json!([[1, null], [null, 20.1], [3, null]]), json!([]));
    assert_eq!(profile(json!([]), "1,\n,20.1\n3,,\n"), expected);
}

#[test]
fn lines_that_do_not_hold_whole_rounds_give_one_warning() {
    for text in ["1,20.5,7\n2,20.1,7\n", "1,20.5,7\n2,20.1\n3,19.8,7", "1\n2,20.1\n3"] {
        assert_eq!(profile(json!([]), text).1, json!(["misaligned"]), "{text:?}");
    }
}

#[test]
fn missing_and_equals_match_however_the_value_is_written() {
    for (format, mut field, written, payload, other) in [
        (
            "binary",
            json!({ "type": "i16", "scale": 0.01 }),
            json!(0x8000),
            &b"\x80\0"[..],
            &b"\x80\x01"[..],
        ),
        ("binary", json!({ "type": "i16" }), json!(-32_768), b"\x80\0", b"\0\0"),
        ("binary", json!({ "type": "i4" }), json!(15.0), b"\xf0", b"\x70"),
        ("binary", json!({ "type": "u64" }), json!(-1), &[0xff; 8], &[0xfe; 8]),
        ("binary", json!({ "type": "i64" }), json!(u64::MAX), &[0xff; 8], &[0xfe; 8]),
        ("binary", json!({ "type": "hex", "length": 2 }), json!("0xBEEF"), b"\xbe\xef", b"ab"),
        ("binary", json!({ "type": "hex", "length": 2 }), json!("BE EF"), b"\xbe\xef", b"ab"),
        ("text", json!({ "type": "number" }), json!("-999"), b"-999.0", b"999"),
    ] {
        field["name"] = "x".into();
        let with = |key: &str| {
            let mut field = field.clone();
            field[key] = written.clone();
            device::<Layout>(json!({ "format": format, "fields": [field] }))
        };
        let is_null =
            |bytes| with("missing").decode(bytes).unwrap().records[0].data()["x"].is_null();
        assert!(is_null(payload) && !is_null(other), "{written}");
        assert!(with("equals").decode(payload).is_ok(), "{written}");
        assert_eq!(with("equals").decode(other).unwrap_err().code, "mismatch");
    }
}

#[test]
fn a_value_that_can_never_match_loads_with_a_warning() {
    for (field, fix) in [
        (json!({ "type": "u8", "missing": 256 }), "whole number of 8 bits"),
        (json!({ "type": "i8", "equals": -129 }), "whole number of 8 bits"),
        (json!({ "type": "i16", "scale": 0.01, "missing": -327.68 }), "before scale"),
        (json!({ "type": "text", "length": 2, "missing": "N/A" }), "at most 2 bytes"),
        (json!({ "type": "hex", "length": 2, "missing": "ff" }), "4 hex digits"),
        (json!({ "type": "hex", "length": 2, "equals": "1 2 3 4" }), "4 hex digits"),
        (json!({ "type": "hex", "length": 3, "equals": "[10, 200, 5]" }), "6 hex digits"),
        (json!({ "type": "hex", "length": 1, "missing": "-1, -2" }), "2 hex digits"),
    ] {
        let settings = json!({ "repeat": [field] });
        device::<Layout>(settings.clone());
        let warnings = serde_json::from_value::<Layout>(settings).unwrap().warnings();
        let [warning] = &warnings[..] else { panic!("{field}: {warnings:?}") };
        assert!(warning.starts_with("repeat[0]: ") && warning.contains(fix), "{warning}");
    }
    let sound = json!({ "fields": [{ "type": "i16", "missing": 0x8000 }] });
    assert!(serde_json::from_value::<Layout>(sound).unwrap().warnings().is_empty());
}

#[test]
fn a_year_of_two_digits_is_not_taken_for_a_whole_one() {
    let decoded = text().decode(TEXT.replace("/2026", "/26")).unwrap();
    assert_eq!((decoded.records[0].time, warnings(&decoded)), (None, vec!["bad_time"]));
    assert!(decoded.warnings[0].message.ends_with("use %y"), "{decoded:?}");
}

#[test]
fn a_fix_at_zero_has_no_position() {
    let decoded = text().decode(TEXT.replace("10.5;-20", "0.0;-0.0")).unwrap();
    assert_eq!((place(&decoded.records[0]), warnings(&decoded)), (None, vec![]));
}

#[test]
fn a_payload_that_does_not_fit_names_the_field() {
    let error = binary().decode(&BINARY[..12]).unwrap_err().to_string();
    assert!(error.starts_with("truncated: celsius: "), "{error}");
    assert_eq!(binary().decode([2]).unwrap_err().code, "mismatch");
    let error = text().decode(TEXT.replace("NA", "wet")).unwrap_err();
    assert_eq!(error.to_string(), r#"bad_value: rain: expected a number, found "wet""#);
}

#[test]
fn an_impossible_time_or_position_is_left_out() {
    let decoded = text().decode(TEXT.replace("10.5", "95").replace("01/03", "31/02")).unwrap();
    assert_eq!(warnings(&decoded), ["bad_position", "bad_time"]);
    assert_eq!((place(&decoded.records[0]), decoded.records[0].time), (None, None));
}

#[test]
fn wrong_settings_are_refused_with_the_fix() {
    let byte = json!({ "name": "a", "type": "u8" });
    for (fields, words) in [
        (json!([]), "give fields"),
        (json!([{ "type": "u65" }]), "fields[0].type: no type `u65`"),
        (json!([byte, { "type": "text" }]), "fields[1]: give the length"),
        (json!([byte, byte]), "already in use"),
        (json!([{ "type": "number" }]), "format"),
        (json!([{ "type": "u8", "scael": 2 }]), "unknown field `scael`"),
        (json!([{ "type": "u8", "equals": "1" }]), "of the field's type"),
        (json!([{ "name": "latitude", "type": "i32" }]), "needs both"),
    ] {
        let why = Device::<Layout>::new(json!({ "fields": fields })).unwrap_err();
        assert!(why.contains(words), "{why}");
    }
}

#[test]
fn damage_never_panics() {
    survives_damage(&mut binary(), BINARY);
    survives_damage(&mut text(), TEXT.as_bytes());
    survives_damage(&mut repeating("f64"), BINARY);
}
