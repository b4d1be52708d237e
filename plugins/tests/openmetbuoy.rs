use burstline_plugin::json;
use burstline_plugin::testing::Device;
use burstline_plugin_openmetbuoy::OpenMetBuoy;

use crate::{device, place, survives_damage, time, warnings};

const NEW_YEAR: [u8; 4] = 1_767_225_600_i32.to_le_bytes();

fn buoy() -> Device<OpenMetBuoy> {
    device(json!({}))
}

fn fixes(places: &[(i32, i32)]) -> Vec<u8> {
    let fix =
        |&(y, x): &(i32, i32)| [&b"F"[..], &NEW_YEAR, &y.to_le_bytes(), &x.to_le_bytes()].concat();
    [b"G\x07".to_vec(), places.iter().flat_map(fix).collect(), b"E".to_vec()].concat()
}

fn spectrum(hs: f32, fz: f32) -> Vec<u8> {
    let floats = [hs, fz, 0.25, 2.0].map(f32::to_le_bytes).concat();
    let bins = [65_000_u16, 32_500].map(u16::to_le_bytes).concat();
    [&b"Y"[..], &NEW_YEAR, &[9, 0, 0, 0], &floats, &bins, b"\0\0E"].concat()
}

/// Each probe is number 5, at -1.5 °C with a range of 0.25.
fn temperatures(kind: u8, infrared: bool, probes: usize) -> Vec<u8> {
    let probe = (5_u32 << 18 | (4096 - 24) << 6 | 4).to_be_bytes()[1..].repeat(probes);
    let (block, padding): (&[u8], &[u8]) =
        if infrared { (&[0x06, 0xff, 100, 0, 3], &[0, 0]) } else { (&[], &[]) };
    [&[kind, 1, b'P'][..], &NEW_YEAR, block, &probe, padding, b"E"].concat()
}

#[test]
fn each_fix_is_a_record() {
    let decoded = buoy().decode(fixes(&[(-435_000_000, 1_726_000_000), (1, -1)])).unwrap();
    let [first, second] = &decoded.records[..] else { panic!("{decoded:?}") };
    assert_eq!((&*first.kind, first.data()), ("fix", json!({ "counter": 7 })));
    assert_eq!(time(first).unwrap(), "2026-01-01T00:00:00Z");
    assert_eq!((place(first), place(second)), (Some((-43.5, 172.6)), Some((1e-7, -1e-7))));
}

#[test]
fn an_impossible_fix_keeps_its_time_only() {
    let decoded = buoy().decode(fixes(&[(910_000_000, 0)])).unwrap();
    assert_eq!((place(&decoded.records[0]), warnings(&decoded)), (None, vec!["bad_position"]));
    assert!(decoded.records[0].time.is_some());
}

#[test]
fn a_fix_at_zero_has_no_position() {
    let decoded = buoy().decode(fixes(&[(0, 0), (0, 202_000_000), (771_000_000, 0)])).unwrap();
    let places: Vec<_> = decoded.records.iter().map(place).collect();
    assert_eq!(places, [None, Some((0.0, 20.2)), Some((77.1, 0.0))]);
    assert_eq!((decoded.records[0].time.is_some(), warnings(&decoded)), (true, vec![]));
}

#[test]
fn a_fix_from_the_future_is_a_warning_and_has_no_time_or_position() {
    let payload =
        hex::decode("4702468c9b927a8044e52d80b2e60e46d0cba769c086f42d80460a0c45").unwrap();
    let mut buoy = buoy();
    buoy.message.session.time = "2026-03-04T06:07:08Z".parse().ok();
    let decoded = buoy.decode(payload).unwrap();
    let [garbled, good] = &decoded.records[..] else { panic!("{decoded:?}") };
    assert_eq!((garbled.time, place(garbled), place(good)), (None, None, Some((77.1, 20.2))));
    assert_eq!(warnings(&decoded), ["bad_time"]);
    assert!(decoded.warnings[0].message.contains("2035-"), "{decoded:?}");
}

#[test]
fn one_slow_clock_costs_no_fix() {
    let mut buoy = buoy();
    buoy.message.session.time = "2014-05-11T14:23:55Z".parse().ok();
    buoy.message.received_at = "2025-12-31T00:00:00Z".parse().unwrap();
    assert_eq!(buoy.decode(fixes(&[(1, 1)])).unwrap().warnings, []);
}

#[test]
fn a_spectrum_is_scaled_by_its_peak() {
    let data = buoy().decode(spectrum(1.5, 0.125)).unwrap().records[0].data();
    assert_eq!([&data["hs"], &data["tz"], &data["tc"]], [1.5, 8.0, 4.0]);
    assert_eq!(data["frequency"], json!([90.0 / 2048.0, 100.0 / 2048.0]));
    assert_eq!(data["acceleration_energy"], json!([2.0, 1.0]));
    assert!((data["elevation_energy"][0].as_f64().unwrap() - 344.08).abs() < 0.01);
}

#[test]
fn a_failed_motion_sensor_gives_an_invalid_spectrum() {
    let data = buoy().decode(spectrum(0.0, 0.0)).unwrap().records[0].data();
    assert_eq!((&data["valid"], &data["tz"]), (&json!(false), &json!(null)));
}

#[test]
fn every_kind_of_temperature_message_has_its_instruments() {
    let probe = json!({ "id": 5, "temperature": -1.5, "range": 0.25 });
    let block =
        json!({ "target_temperature": -2.5, "sensor_temperature": 1.0, "target_range": 0.15 });
    for (kind, infrared, count) in
        [(b'T', false, 4), (b'T', false, 10), (b'U', true, 3), (b'V', false, 16), (b'W', true, 27)]
    {
        let data = buoy().decode(temperatures(kind, infrared, count)).unwrap().records[0].data();
        let (infrared, probes) = (infrared.then_some(&block), vec![&probe; count]);
        assert_eq!(data, json!({ "counter": 1, "infrared": infrared, "probes": probes }));
    }
}

#[test]
fn six_probes_come_with_pitch_and_roll() {
    let entry = hex::decode("500ccca76907ce020bef020ff902100002140202180c0207f9000ef200").unwrap();
    let mut buoy = buoy();
    buoy.message.received_at = "2026-03-04T06:10:00Z".parse().unwrap();
    let probes = (1..).zip([-12.5, -4.25, -1.75, 0.0, 0.5, 3.0]);
    let probes =
        probes.map(|(id, celsius)| json!({ "id": id, "temperature": celsius, "range": 0.125 }));
    let expected = json!({
        "counter": 1, "infrared": null, "probes": probes.collect::<Vec<_>>(),
        "pitch": { "mean": 5.0, "min": 0.0, "max": 10.0 },
        "roll": { "mean": -10.0, "min": -20.0, "max": 0.0 },
    });
    for count in 1..=11 {
        let decoded = buoy.decode([&b"T\x01"[..], &entry.repeat(count), b"E"].concat()).unwrap();
        assert_eq!(decoded.records.len(), count);
        for record in &decoded.records {
            assert_eq!(record.data(), expected);
            assert_eq!(time(record).unwrap(), "2026-03-04T06:07:08Z");
        }
    }
}

#[test]
fn a_malformed_message_is_an_error() {
    let code = |payload: &[u8]| buoy().decode(payload).unwrap_err().code;
    assert_eq!(code(b"hello"), "unknown_message");
    assert_eq!(code(&fixes(&[(0, 0)])[..15]), "truncated");
    assert_eq!(code(&fixes(&[])), "bad_length");
    assert_eq!(code(&temperatures(b'T', false, 6)), "bad_length");
    assert_eq!(code(b"T\x01E"), "bad_length");
    assert_eq!(code(b"G\x01X000000000000E"), "bad_marker");
}

#[test]
fn commands_are_joined_and_kept_in_range() {
    assert_eq!(buoy().encode(json!({ "GML": 10, "TFQ": 6 })).unwrap().payload, b"$TFQ06;$GML10;");
    for wrong in [json!({}), json!({ "GFQ": 0 }), json!({ "GML": 21 }), json!({ "XYZ": 1 })] {
        assert_eq!(buoy().encode(wrong).unwrap_err().code, "bad_command");
    }
}

#[test]
fn damage_never_panics() {
    for payload in [fixes(&[(1, 2), (3, 4)]), spectrum(1.0, 0.1), temperatures(b'U', true, 3)] {
        survives_damage(&mut buoy(), &payload);
    }
}
