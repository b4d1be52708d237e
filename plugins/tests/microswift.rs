use std::time::Duration;

use burstline_plugin::testing::Device;
use burstline_plugin::{Decoded, json};
use burstline_plugin_microswift::MicroSwift;

use crate::{STATE_LIMIT, device, place, survives_damage, time, warnings};

const HOUR: Duration = Duration::from_secs(3600);

fn buoy() -> Device<MicroSwift> {
    device(json!({}))
}

/// A body of type 50 or 51 in which every float is `value`.
fn floats(sensor_type: u8, value: f32) -> Vec<u8> {
    let count = if sensor_type == 50 { 304 } else { 55 };
    let date = [2026_i32, 3, 1, 12, 0, 0].map(i32::to_le_bytes).concat();
    [&[b'7', sensor_type, 6, 0, 0][..], &value.to_le_bytes().repeat(count), &date].concat()
}

/// A body of type 52 in which every half-precision float has these bits.
fn halves(bits: u16) -> Vec<u8> {
    let half = bits.to_le_bytes();
    let place = [10.0_f32, -20.0].map(f32::to_le_bytes).concat();
    let epoch = 1_767_225_600_f32.to_le_bytes();
    [&[b'7', 52, 6, 0, 0][..], &half.repeat(47), &[0xe7; 210], &place, &half.repeat(3), &epoch]
        .concat()
}

fn fragment(id: u8, value: f32, part: usize) -> Vec<u8> {
    let [start, end] = [part, part + 1].map(|edge| [0, 325, 653, 981, 1245][edge]);
    let header = if part == 0 { format!("1,{id},0,1245:") } else { format!("1,{id},{start}:") };
    [header.as_bytes(), &floats(50, value)[start..end]].concat()
}

/// Sends these parts of a body, of which only the last may give a record.
fn send(buoy: &mut Device<MicroSwift>, id: u8, value: f32, parts: &[usize]) -> Decoded {
    let mut decoded = Decoded::default();
    for &part in parts {
        assert_eq!(decoded.records, [], "before part {part} of {parts:?}");
        decoded = buoy.decode(fragment(id, value, part)).unwrap();
    }
    decoded
}

fn whole(value: f32) -> Decoded {
    buoy().decode(floats(50, value)).unwrap()
}

#[test]
fn type_52_is_read_bare_or_behind_a_header() {
    let decoded = buoy().decode(halves(0x3e00)).unwrap();
    let (record, data) = (&decoded.records[0], decoded.records[0].data());
    assert_eq!([&data["salinity"], &data["b2"][41], &data["check"][0]], [1.5, -0.25, 23.1]);
    assert_eq!(time(record).unwrap(), "2026-01-01T00:00:00Z");
    assert_eq!(place(record), Some((10.0, -20.0)));
    assert_eq!(buoy().decode([&b"0,4,0,327:"[..], &halves(0x3e00), &[0]].concat()), Ok(decoded));
}

#[test]
fn version_2_adds_error_bits() {
    let decoded = buoy().decode([halves(0), vec![4, 0, 0, 0]].concat()).unwrap();
    assert_eq!(decoded.records[0].data()["error_bits"], 4);
}

#[test]
fn type_51_steps_its_frequencies() {
    let record = buoy().decode(floats(51, 0.5)).unwrap().records.remove(0);
    assert_eq!(record.data()["frequency"][41], 21.0);
    assert_eq!(time(&record).unwrap(), "2026-03-01T12:00:00Z");
}

#[test]
fn a_failed_measurement_is_named_and_can_be_null() {
    let decoded = buoy().decode(floats(51, 999.0)).unwrap();
    assert_eq!(decoded.records[0].data()["frequency"][41], 999.0);
    assert_eq!((place(&decoded.records[0]), warnings(&decoded)), (None, vec!["missing_values"]));

    let mut buoy = device::<MicroSwift>(json!({ "null_missing": true }));
    let data = buoy.decode(halves(0x70e2)).unwrap().records[0].data();
    assert!(
        [&data["peak_period"], &data["frequency"][1], &data["a1"][1]].iter().all(|v| v.is_null())
    );
}

#[test]
fn a_fix_at_zero_has_no_position() {
    let mut type_52 = halves(0);
    type_52[309..317].fill(0);
    for body in [floats(50, 0.0), floats(51, 0.0), type_52] {
        let decoded = buoy().decode(body).unwrap();
        assert_eq!((place(&decoded.records[0]), warnings(&decoded)), (None, vec![]));
    }
}

#[test]
fn a_malformed_message_is_an_error() {
    let code = |payload: &[u8]| buoy().decode(payload).unwrap_err().code;
    assert_eq!(code(b"no GPS"), "unknown_message");
    assert_eq!(code(&floats(53, 1.0)), "unknown_message");
    assert_eq!(code(&floats(51, 1.0)[..248]), "truncated");
    assert_eq!(code(&[floats(51, 1.0), vec![1]].concat()), "bad_length");
    assert_eq!(code(b"1,3,60000:x"), "bad_header");
}

#[test]
fn fragments_join_in_any_order_and_with_repeats() {
    for parts in [&[0, 1, 2, 3][..], &[3, 2, 1, 0], &[2, 0, 3, 1], &[0, 1, 0, 1, 3, 3, 2]] {
        assert_eq!(send(&mut buoy(), 7, 1.5, parts), whole(1.5));
    }
}

#[test]
fn bodies_may_be_interleaved() {
    let mut buoy = buoy();
    assert_eq!(warnings(&send(&mut buoy, 1, 1.5, &[0, 1, 2])), ["incomplete"]);
    assert_eq!(send(&mut buoy, 2, 2.5, &[0, 1, 2, 3]), whole(2.5));
    assert_eq!(send(&mut buoy, 1, 1.5, &[3]), whole(1.5));
}

#[test]
fn a_late_repeat_joins_no_other_body() {
    let mut buoy = buoy();
    send(&mut buoy, 0, 1.5, &[0, 1, 2, 3]);
    assert_eq!(warnings(&send(&mut buoy, 0, 1.5, &[3])), ["repeated_fragment"]);
    assert_eq!(send(&mut buoy, 0, 2.5, &[0, 1, 2, 3]), whole(2.5));
}

#[test]
fn an_id_in_use_again_drops_what_waited() {
    let mut buoy = buoy();
    send(&mut buoy, 0, 1.5, &[0, 2, 3]);
    assert_eq!(warnings(&send(&mut buoy, 0, 2.5, &[0])), ["dropped_fragments", "incomplete"]);
    assert_eq!(send(&mut buoy, 0, 2.5, &[1, 2, 3]), whole(2.5));
}

#[test]
fn stale_fragments_complete_nothing() {
    let mut buoy = buoy();
    send(&mut buoy, 0, 1.5, &[1, 2, 3]);
    buoy.wait(HOUR);
    assert_eq!(send(&mut buoy, 0, 2.5, &[0, 1, 2, 3]), whole(2.5));
}

#[test]
fn a_delay_at_the_gateway_makes_no_fragment_stale() {
    let mut buoy = buoy();
    buoy.message.session.time = Some(buoy.message.received_at);
    send(&mut buoy, 0, 1.5, &[0, 1]);
    buoy.wait(12 * HOUR);
    assert_eq!(send(&mut buoy, 0, 1.5, &[2, 3]), whole(1.5));
}

#[test]
fn lost_fragments_never_fill_the_state() {
    let mut buoy = buoy();
    for id in 0..100 {
        send(&mut buoy, id, 1.5, &[0, 1, 2]);
        assert!(buoy.state().unwrap().len() <= STATE_LIMIT);
    }
    assert_eq!(send(&mut buoy, 99, 1.5, &[3]).records, whole(1.5).records);
}

#[test]
fn damage_never_panics() {
    let mut buoy = buoy();
    for payload in [halves(0x3e00), floats(51, 1.5), fragment(1, 1.5, 0), fragment(1, 1.5, 1)] {
        survives_damage(&mut buoy, &payload);
    }
}
