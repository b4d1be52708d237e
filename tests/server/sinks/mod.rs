//! The sinks that acknowledge, each against a real peer on loopback.

mod changes;
mod check;
mod connections;
mod dead_letters;
mod failures;
mod mqtt;
mod nats;
mod postgres;
mod stdout;
mod stuck;
mod webhook;

use burstline_loadtest::audit::Ledger;
use rustix::process::Signal;
use serde_json::Value;

use crate::rig::*;
use crate::service::Service;

/// What topics, subjects, forms, SQL and JSON each give a meaning to.
const HOSTILE: &str = "nul\0 \"double\" 'single' \\ \r\n # + > * & = ');--";

/// The sink `out`, with every device. Further keys are the customer's.
fn config(sink: &str) -> String {
    format!("[sinks.out]\n{sink}\n[customers.all]\ndevices = ['*']\nsinks = ['out']\n")
}

/// As [`config`], decoded by a plugin that [`send_text`] can put any text through.
fn decoded(sink: &str) -> String {
    format!("{}plugin = '{PROBE}'\n", config(sink))
}

/// Makes an event whose first record's data is `text`.
fn send_text(server: &Server<'_>, device: u64, text: &str) {
    server.send(device, format!("json {}", serde_json::json!({ "text": text })));
}

/// Sends [`HOSTILE`] as a payload, and then as decoded text.
fn send_hostile(server: &Server<'_>) {
    server.send(1, HOSTILE);
    send_text(server, 1, HOSTILE);
}

#[track_caller]
fn assert_hostile(events: &[Value]) {
    assert_eq!(events.len(), 2);
    assert_eq!(text_of(&events[0]), HOSTILE);
    assert_eq!(events[1]["records"][0]["data"]["text"], HOSTILE);
}

/// The status of the sink `out`, once it is as wanted.
#[track_caller]
fn await_status(server: &Server<'_>, wanted: impl Fn(&Value) -> bool) -> Value {
    eventually("the sink's status", || {
        let all = server.get("/v1/status")["sinks"].take();
        all.as_array()?.iter().find(|sink| sink["name"] == "out" && wanted(sink)).cloned()
    })
}

#[track_caller]
fn await_delivered(server: &Server<'_>, count: u64) -> Value {
    await_status(server, |sink| sink["delivered"].as_u64() >= Some(count))
}

/// Why the sink `out` fails, once it does.
#[track_caller]
fn await_failure(server: &Server<'_>) -> String {
    let status = await_status(server, |sink| sink["failing"] == true);
    status["last_error"]["message"].as_str().unwrap().to_owned()
}

/// Waits for `count` dead letters, and asserts that there are no more.
#[track_caller]
fn await_dead_letters(server: &Server<'_>, count: usize) -> Vec<Value> {
    let letters = eventually("dead letters", || {
        let letters = server.get("/v1/dead-letters")["items"].as_array()?.clone();
        (letters.len() >= count).then_some(letters)
    });
    assert_eq!(letters.len(), count, "{letters:#?}");
    letters
}

/// Waits until `received` holds every confirmed message, and asserts each device's order.
#[track_caller]
fn audit(
    site: &Site,
    ledger: &burstline_loadtest::audit::Ledger,
    mut received: impl FnMut() -> Vec<Value>,
) -> burstline_loadtest::audit::Audit {
    let audit = eventually("every message", || {
        site.write("got.jsonl", received().iter().map(|e| format!("{e}\n")).collect::<String>());
        let audit = ledger.audit_file(&site.path("got.jsonl"), std::time::Duration::ZERO).unwrap();
        (audit.lost == 0).then_some(audit)
    });
    assert!(audit.confirmed > 0 && audit.is_at_least_once(), "{audit}");
    audit
}

impl Service {
    /// Loads `server`, kills the service while it holds events that it has not acknowledged, and
    /// lets `revive` bring it back.
    fn kill_under_load(&mut self, server: &Server<'_>, revive: impl FnOnce(&mut Self)) -> Ledger {
        let load = server.load(|load| {
            load.until = burstline_loadtest::load::Until::Stopped;
            load.rate = Some(1000.0);
        });
        await_delivered(server, 500);
        self.signal(Signal::STOP);
        await_status(server, |sink| sink["lag_seconds"].as_f64() > Some(0.3));
        self.kill();
        await_failure(server);
        revive(self);
        let recovered = await_status(server, |sink| sink["failing"] == false);
        await_delivered(server, recovered["delivered"].as_u64().unwrap() + 500);
        load.stop();
        load.wait().ledger
    }
}
