use jiff::Timestamp;
use serde_json::{Value, json};

use super::*;
use crate::Share;
use crate::fleet::{Fleet, FleetConfig};

/// Confirmed messages from two devices that take turns, with a MOMSN wrap and failed sessions.
fn traffic() -> (Vec<Entry>, Vec<Value>) {
    let config = FleetConfig {
        devices: 2,
        first_momsn: Some(65_530),
        failed_sessions: Share::new(0.4).unwrap(),
        ..FleetConfig::default()
    };
    let mut fleet = Fleet::new(config).unwrap();
    let turns: Vec<_> = (0..20).flat_map(|_| fleet.devices()).collect();
    let sessions = turns.into_iter().map(|device| fleet.report(device, 1_800_000_000));
    sessions
        .map(|session| {
            let header = session.header;
            let time = Timestamp::from_second(header.time.into()).unwrap();
            let event = json!({
                "revision": 0, "type": "mo", "imei": header.imei, "a_later_key": [1],
                "session": {"status": u8::from(header.status), "momsn": header.momsn, "time": time},
                "payload": hex::encode(&session.payload),
            });
            (Entry { confirmed: true, ..Entry::of(&session) }, event)
        })
        .unzip()
}

fn lines(events: &[Value]) -> String {
    events.iter().map(|event| format!("{event}\n")).collect()
}

fn audit_bytes(entries: &[Entry], bytes: &[u8]) -> Audit {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Ledger::from_iter(entries.iter().copied()).audit_file(file.path(), Duration::ZERO).unwrap()
}

fn audit(entries: &[Entry], events: &[Value]) -> Audit {
    audit_bytes(entries, lines(events).as_bytes())
}

#[test]
fn wraps_shared_momsns_and_interleaved_devices_are_no_problem() {
    let (entries, mut events) = traffic();
    assert!(entries.iter().any(|entry| entry.key.momsn == 0));
    events.sort_by_key(|event| event["imei"].to_string());
    assert_eq!(audit(&entries, &events), Audit { confirmed: 40, ..Audit::default() });
}

#[test]
fn a_lost_last_message_is_noticed() {
    let (entries, events) = traffic();
    let audit = audit(&entries, &events[..39]);
    assert_eq!(audit.examples, [Problem::Lost { message: entries[39].key }]);
    assert!(!audit.is_at_least_once());
}

#[test]
fn a_changed_payload_counts_as_lost() {
    let (entries, mut events) = traffic();
    events[7]["payload"] = json!("00");
    assert_eq!(audit(&entries, &events).examples, [Problem::Lost { message: entries[7].key }]);
}

#[test]
fn a_repeat_is_not_also_out_of_order() {
    let (entries, mut events) = traffic();
    events.push(events[3].clone());
    let audit = audit(&entries, &events);
    assert_eq!(audit.examples, [Problem::Repeated { message: entries[3].key, line: 41 }]);
    assert!(audit.is_at_least_once() && !audit.is_clean());
}

#[test]
fn two_messages_of_a_device_that_changed_places_are_out_of_order() {
    let (entries, mut events) = traffic();
    events.swap(4, 6);
    let expected = Problem::OutOfOrder { message: entries[4].key, line: 7 };
    assert_eq!(audit(&entries, &events).examples, [expected]);
}

#[test]
fn an_unconfirmed_message_may_be_missing_or_late() {
    let (mut entries, mut events) = traffic();
    (entries[0].confirmed, entries[1].confirmed) = (false, false);
    events.rotate_left(2);
    events.pop();
    let expected =
        Audit { confirmed: 38, unconfirmed: 2, unconfirmed_stored: 1, ..Audit::default() };
    assert_eq!(audit(&entries, &events), expected);
}

#[test]
fn replays_and_other_types_neither_repeat_nor_replace_a_message() {
    let (entries, mut events) = traffic();
    events.push(events[0].clone());
    events[40]["revision"] = json!(1);
    events[1]["revision"] = json!(1);
    events.push(json!({"type": "rejected", "imei": null, "session": null, "payload": "ff"}));
    events.push(json!({"type": "mt", "imei": entries[0].key.imei, "mt": {"state": "queued"}}));
    let audit = audit(&entries, &events);
    assert_eq!((audit.lost, audit.repeated, audit.other_events), (1, 0, 4));
}

#[test]
fn a_torn_line_is_a_problem_unless_it_is_still_being_written() {
    let (entries, events) = traffic();
    let torn = format!(r#"{}{{"type": "m"#, lines(&events));
    assert!(audit_bytes(&entries, torn.as_bytes()).is_clean());
    let audit = audit_bytes(&entries, format!("{torn}\n").as_bytes());
    assert_eq!(audit.examples, [Problem::Unreadable { line: 41 }]);
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let (entries, events) = traffic();
    let text = format!("\u{feff}{}", lines(&events).replace('\n', "\r\n\r\n"));
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert!(audit_bytes(&entries, text.as_bytes()).is_clean());
    assert!(audit_bytes(&entries, &utf16).is_clean());
}

#[test]
fn the_audit_waits_for_a_sink_that_lags() {
    let (entries, events) = traffic();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("events.jsonl");
    let audit = thread::scope(|scope| {
        scope.spawn(|| {
            for written in [10, 40] {
                thread::sleep(POLL_INTERVAL * 2);
                std::fs::write(&path, lines(&events[..written])).unwrap();
            }
        });
        Ledger::from_iter(entries).audit_file(&path, Duration::from_mins(5)).unwrap()
    });
    assert!(audit.is_clean());
}
