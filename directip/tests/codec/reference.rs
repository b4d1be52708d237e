//! Frames from real gateways, against their known values.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use burstline_directip::*;
use serde_json::{Map, Value, json};

fn describe_mo(frame: &MoFrame) -> Value {
    let MoMessage { header, location, payload } = frame.message();
    let rounded = |degrees: f64| (degrees * 1e6).round() / 1e6;
    json!({
        "type": "mo",
        "imei": header.imei.as_str(),
        "session": {
            "cdr": header.cdr,
            "status": u8::from(header.status),
            "momsn": header.momsn,
            "mtmsn": header.mtmsn,
            "time": jiff::Timestamp::from_second(header.time.into()).unwrap().to_string(),
        },
        "location": location.map(|MoLocation { coordinates, cep_km }| json!({
            "latitude": rounded(coordinates.latitude()),
            "longitude": rounded(coordinates.longitude()),
            "cep_km": cep_km,
        })),
        "payload": hex::encode(payload.unwrap_or_default()),
    })
}

fn describe_confirmation(confirmation: &MtConfirmation) -> Value {
    json!({
        "type": "mt-confirmation",
        "client_message_id": confirmation.client_message_id,
        "imei": confirmation.imei.to_string(),
        "auto_id": confirmation.auto_id,
        "status": i16::from(confirmation.status),
    })
}

/// Real gateways differ in the order of elements.
fn elements_by_id(frame: &[u8]) -> BTreeMap<u8, &[u8]> {
    Elements::parse(frame).unwrap().map(Result::unwrap).map(|e| (e.id, e.body)).collect()
}

#[test]
#[ignore = "needs the reference material"]
fn captures_give_their_values_and_are_written_back_the_same() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/captures");
    let cases: Map<String, Value> =
        serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
    assert!(!cases.is_empty());

    for (name, mut expected) in cases {
        expected.as_object_mut().unwrap().retain(|key, _| key != "from" && key != "licence");
        let bytes = fs::read(folder.join(&name)).unwrap();
        let mut written = Vec::new();
        let found = match Frame::parse(&bytes).unwrap() {
            Frame::Mo(frame) => {
                assert_eq!(frame.anomalies().next(), None, "{name}");
                frame.message().encode(&mut written).unwrap();
                describe_mo(&frame)
            }
            Frame::MtConfirmation(confirmation) => {
                written.extend(confirmation.to_bytes());
                describe_confirmation(&confirmation)
            }
            other => panic!("{name} is {other:?}"),
        };
        assert_eq!(found, expected, "{name}");
        assert_eq!(elements_by_id(&written), elements_by_id(&bytes), "{name}");
    }
}
