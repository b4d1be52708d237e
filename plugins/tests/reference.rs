//! Samples from real devices and their makers' software, which are not ours to include.

use std::path::Path;

use burstline_plugin::{Decoded, Plugin, Record, Value, json};
use burstline_plugin_artemis_global_tracker::Tracker;
use burstline_plugin_mavlink::Mavlink;
use burstline_plugin_microswift::MicroSwift;
use burstline_plugin_openmetbuoy::OpenMetBuoy;

use crate::{device, place, survives_damage, time, warnings};

#[test]
#[ignore = "needs the reference material"]
fn openmetbuoy() {
    check::<OpenMetBuoy>("openmetbuoy", |payload, decoded| {
        let Some(first) = decoded.records.first() else { return json!({ "empty": true }) };
        let entries: Vec<_> = decoded.records.iter().map(flatten).collect();
        let mut view = flatten(first);
        view["kind"] = char::from(payload[0]).to_string().into();
        view[if first.kind == "fix" { "fixes" } else { "records" }] = entries.into();
        view
    });
    for (sample, payload) in commands("openmetbuoy") {
        let mt = device::<OpenMetBuoy>(json!({})).encode(sample["expected"].clone());
        assert_eq!(mt.unwrap().payload, payload);
    }
}

#[test]
#[ignore = "needs the reference material"]
fn artemis_global_tracker() {
    check::<Tracker>("artemis-global-tracker", |_, decoded| decoded.records[0].data());
    for (sample, payload) in commands("artemis-global-tracker") {
        let mt = device::<Tracker>(json!({})).encode(sample["expected"].clone());
        assert_eq!(mt.unwrap().payload, payload, "{}", sample["name"]);
    }
}

#[test]
#[ignore = "needs the reference material"]
fn microswift() {
    check::<MicroSwift>("microswift", |_, decoded| match decoded.records.first() {
        None => json!({ "incomplete": warnings(decoded) == ["incomplete"] }),
        Some(record) => {
            let mut view = flatten(record);
            view["datetime"] = view["time"].take();
            view
        }
    });
}

#[test]
#[ignore = "needs the reference material"]
fn mavlink() {
    check::<Mavlink>(
        "mavlink",
        |_, decoded| json!({ "frames": decoded.records.iter().map(Record::data).collect::<Vec<_>>() }),
    );
    for (sample, payload) in commands("mavlink") {
        let frame = &sample["expected"]["frames"][0];
        let fields = &frame["fields"];
        let degrees = |name: &str| fields[name].as_f64().unwrap() / 1e7;
        let by_name = match fields["command"].as_u64() {
            Some(20) => Some(json!({ "action": "return_to_launch" })),
            Some(176) => Some(json!({ "action": "set_mode", "mode": 11 })),
            Some(400) => Some(json!({ "action": "arm" })),
            Some(2600) => Some(json!({ "action": "start_reports" })),
            Some(192) => Some(json!({
                "action": "go_to", "altitude": fields["z"],
                "latitude": degrees("x"), "longitude": degrees("y"),
            })),
            _ => None,
        };
        let by_fields = json!({ "action": "send", "message": frame["message"], "fields": fields });
        for command in by_name.into_iter().chain([by_fields]) {
            let mut vehicle = device::<Mavlink>(json!({ "version": frame["version"] }));
            let numbered =
                (0..=frame["seq"].as_u64().unwrap()).map(|_| vehicle.encode(command.clone()));
            let mt = numbered.collect::<Result<Vec<_>, _>>().unwrap().pop().unwrap();
            assert_eq!(mt.payload, payload, "{command}");
        }
    }
}

fn samples(format: &str) -> Vec<(Value, Vec<u8>)> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/payloads");
    let lines = std::fs::read_to_string(folder.join(format).join("samples.jsonl")).unwrap();
    let samples = lines.lines().map(|line| {
        let sample: Value = serde_json::from_str(line).unwrap();
        let payload = hex::decode(sample["hex"].as_str().unwrap()).unwrap();
        (sample, payload)
    });
    samples.collect()
}

fn commands(format: &str) -> Vec<(Value, Vec<u8>)> {
    let mut samples = samples(format);
    samples.retain(|(sample, _)| sample["direction"] == "mt");
    assert!(!samples.is_empty());
    samples
}

/// Decodes every MO sample, whole and damaged. `view` gives a result the shape of `expected`.
fn check<P: Plugin>(format: &str, view: impl Fn(&[u8], &Decoded) -> Value) {
    let mut reports = samples(format);
    reports.retain(|(sample, _)| sample["direction"] != "mt");
    assert!(!reports.is_empty());
    for group in
        reports.chunk_by(|(a, _), (b, _)| a["group"].is_string() && a["group"] == b["group"])
    {
        let mut device = device::<P>(group[0].0.get("config").cloned().unwrap_or(json!({})));
        for (sample, payload) in group {
            let found = match device.decode(payload) {
                Ok(decoded) => view(payload, &decoded),
                Err(problem) => json!({ "error": true, "problem": problem.to_string() }),
            };
            assert_eq!(found.get("error"), sample["expected"].get("error"), "{found}");
            assert_holds(&found, &sample["expected"], &sample["name"].to_string());
        }
        for (_, payload) in group.iter().filter(|(_, payload)| !payload.is_empty()) {
            survives_damage(&mut device, payload);
        }
    }
}

/// A record's data, with its time and position beside the other values.
fn flatten(record: &Record) -> Value {
    let mut data = record.data();
    data["time"] = time(record).into();
    if let Some((latitude, longitude)) = place(record) {
        (data["latitude"], data["longitude"]) = (latitude.into(), longitude.into());
    }
    data
}

/// Asserts that `found` has all of `expected`, and perhaps more keys.
fn assert_holds(found: &Value, expected: &Value, path: &str) {
    match (found, expected) {
        (Value::Object(found), Value::Object(expected)) => {
            for (key, value) in expected {
                assert!(found.contains_key(key), "{path} lacks {key}");
                assert_holds(&found[key], value, &format!("{path}.{key}"));
            }
        }
        (Value::Array(found), Value::Array(expected)) => {
            assert_eq!(found.len(), expected.len(), "{path}");
            for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
                assert_holds(found, expected, &format!("{path}[{index}]"));
            }
        }
        (Value::Number(found), Value::Number(expected)) if expected.is_f64() => {
            let (found, expected) = (found.as_f64().unwrap(), expected.as_f64().unwrap());
            assert!(
                (found - expected).abs() <= 1e-9 * expected.abs(),
                "{path}: {found} {expected}"
            );
        }
        _ => assert_eq!(found, expected, "{path}"),
    }
}
