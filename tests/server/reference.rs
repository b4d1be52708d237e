//! Frames and payloads from real devices, which are not ours to include.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::rig::*;

fn shared(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared").join(path)
}

#[test]
#[ignore = "needs the reference material"]
fn every_capture_gives_its_values_through_inspect_and_both_drivers() {
    let captures: Value =
        serde_json::from_slice(&fs::read(shared("captures/expected.json")).unwrap()).unwrap();
    assert!(captures.as_object().unwrap().len() >= 7);
    for io in ["uring", "poll"] {
        let site = Site::new(&format!("mo.io = '{io}'\n{ONE_CUSTOMER}"));
        let (server, mut sent) = (site.serve(), 0);
        for (name, expected) in captures.as_object().unwrap() {
            let path = shared("captures").join(name);
            let mut found = vec![site.run(&["inspect", "--json", path.to_str().unwrap()]).json()];
            if expected["type"] == "mo" {
                assert_eq!(server.exchange(&fs::read(path).unwrap()), SUCCESS, "{name}");
                sent += 1;
                found.extend(site.events(sent).pop());
                assert_eq!(found[0]["id"], found[1]["id"]);
            }
            for (key, value) in expected
                .as_object()
                .unwrap()
                .iter()
                .filter(|(key, _)| !["from", "licence", "note"].contains(&key.as_str()))
            {
                found.iter().for_each(|found| assert_eq!(&found[key], value, "{name}: {key}"));
            }
        }
    }
}

/// `plugins/tests` compares every value, natively. This shows that the built files, in the
/// server, agree on which samples decode, and that no truncation makes one trap.
#[test]
#[ignore = "needs the reference material"]
fn every_sample_decodes_in_the_server_and_no_truncation_traps() {
    for plugin in ["artemis-global-tracker", "mavlink", "microswift", "openmetbuoy"] {
        let lines =
            fs::read_to_string(shared(&format!("payloads/{plugin}/samples.jsonl"))).unwrap();
        let samples = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let samples: Vec<_> = samples.filter(|sample| sample["direction"] != "mt").collect();
        let groups: Vec<_> =
            samples.chunk_by(|a, b| a["group"].is_string() && a["group"] == b["group"]).collect();
        let mut config = "[sinks.events]\ntype = 'file'\npath = 'events.jsonl'\n".to_owned();
        for (device, group) in (0..).zip(&groups) {
            config += &format!(
                "[customers.c{device}]\ndevices = ['{}']\nsinks = ['events']\nplugin = '{plugin}'\n",
                imei(device)
            );
            for (key, value) in group[0]["config"].as_object().into_iter().flatten() {
                config += &format!("settings.{key} = {value}\n");
            }
        }
        let site = Site::new(&format!("decode.workers = 1\n{config}"));
        let server = site.serve();
        let payloads = || {
            (0..)
                .zip(&groups)
                .flat_map(|(device, group)| group.iter().map(move |sample| (device, sample)))
        };
        let bytes = |sample: &Value| hex::decode(sample["hex"].as_str().unwrap()).unwrap();
        let mut sent = 0;
        for (device, sample) in payloads() {
            server.send(device, bytes(sample));
            sent += 1;
            let (event, expected) = (site.events(sent).pop().unwrap(), &sample["expected"]);
            let has_nothing =
                ["error", "empty", "incomplete"].iter().any(|key| expected[key] == true);
            assert_eq!(event["error"].is_object(), expected["error"] == true, "{event}");
            assert_eq!(event["records"][0].is_null(), has_nothing, "{event}");
            for (index, fix) in expected["fixes"].as_array().into_iter().flatten().enumerate() {
                let record = &event["records"][index];
                assert_eq!(record["time"], fix["time"]);
                assert!(
                    (record["position"]["latitude"].as_f64().unwrap()
                        - fix["latitude"].as_f64().unwrap())
                    .abs()
                        < 1e-7
                );
            }
        }
        for (device, payload) in payloads().map(|(device, sample)| (device, bytes(sample))) {
            (1..payload.len()).for_each(|len| server.send(device, &payload[..len]));
            sent += payload.len().saturating_sub(1);
        }
        let trapped = site.events(sent).into_iter().find(|event| {
            event["error"]["code"].as_str().is_some_and(|code| code.starts_with("plugin_"))
        });
        assert_eq!(trapped, None);
    }
}
