use burstline_plugin::testing::Device;
use burstline_plugin::{Record, json};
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
