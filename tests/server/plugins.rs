//! Plugins in the running server: routing, state and isolation.

use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::rig::*;

fn probe(more: &str) -> String {
    format!("plugin = '{PROBE}'\n{more}")
}

fn codes(events: &[Value]) -> Vec<&str> {
    events.iter().map(|event| event["error"]["code"].as_str().unwrap_or("-")).collect()
}

#[test]
fn the_longest_claim_decides_whose_plugin_and_sink_get_a_message() {
    let exact = format!(
        "[customers.exact]\ndevices_file = 'list.csv'\nsinks = ['b']\n{}",
        probe("settings.tag = 'exact'")
    );
    let site = Site::new(
        &[customer("a", 10, &probe("settings.tag = 'a'")), customer("b", 20, ""), exact].concat(),
    );
    site.write("list.csv", format!("Name;IMEI\r\nBuoy;{}\r\n", imei(11)));
    let server = site.serve();
    [10, 11, 20, 30].into_iter().for_each(|device| server.send(device, "echo"));
    server.stop();

    let summary = |event: &Value| {
        json!([event["customer"], event["plugin"], event["records"][0]["data"]["tag"]])
    };
    let sink = |name| site.lines(name).iter().map(summary).collect::<Value>();
    assert_eq!(sink("a.jsonl"), json!([["a", "probe", "a"]]));
    assert_eq!(sink("b.jsonl"), json!([["exact", "probe", "exact"], ["b", null, null]]));
}

#[test]
fn an_error_or_a_trap_is_on_the_event_with_the_payload_and_never_benches() {
    let site = Site::new(&with_probe(""));
    let server = site.serve();
    let payloads = [["error"; 8], ["panic"; 8]].concat();
    payloads.iter().chain(&["echo"]).for_each(|payload| server.send(1, payload));
    let events = site.events(17);
    assert_eq!(codes(&events), [&["probe_error"; 8][..], &["plugin_trap"; 8], &["-"]].concat());
    assert_eq!(text_of(&events[8]), "panic");
}

#[test]
fn a_plugin_routes_among_its_own_sinks_only() {
    let config = [
        customer("a", 10, &probe("")).replace("['a']", "['a', 'b']"),
        customer("b", 20, ""),
        customer("c", 30, ""),
    ];
    let site = Site::new(&config.concat());
    let server = site.serve();
    ["echo", "route b,b", "route", "route a,c"]
        .into_iter()
        .for_each(|payload| server.send(10, payload));
    server.stop();
    let sink = |name| site.lines(name).iter().map(text_of).collect::<Vec<_>>();
    assert_eq!([sink("a.jsonl"), sink("b.jsonl")], [["echo", "route a,c"], ["echo", "route b,b"]]);
    assert!(sink("c.jsonl").is_empty());
    assert_eq!(site.lines("a.jsonl")[1]["warnings"][0]["code"], "unknown_route");

    let _server = site.serve();
    assert!(site.run(&["replay", "--all", "--dry-run"]).ok().contains("Would replay 4 messages"));
}

#[test]
fn state_belongs_to_customer_and_device_and_has_a_lifetime() {
    let site = Site::new(&customer("a", 10, &probe("")));
    let counts = |name, count| {
        site.await_lines(name, count)
            .iter()
            .map(|event| event["records"][0]["data"]["count"].clone())
            .collect::<Value>()
    };
    let server = site.serve();
    for (device, payload) in
        [(10, "count"), (11, "count"), (10, "error"), (10, "count"), (11, "clear"), (12, "count 1")]
    {
        server.send(device, payload);
    }
    drop(server);

    thread::sleep(Duration::from_millis(1100));
    let server = site.serve();
    [10, 11, 12].into_iter().for_each(|device| server.send(device, "count"));
    assert_eq!(counts("a.jsonl", 9), json!([1, 1, null, 2, null, 1, 3, 1, 1]));

    site.configure(&customer("b", 10, &probe("")));
    server.reload();
    server.send(10, "count");
    assert_eq!(counts("b.jsonl", 1), json!([1]));
}

#[test]
fn a_plugin_that_keeps_hitting_a_limit_is_suspended_and_its_messages_can_be_replayed() {
    let site = Site::new(&with_probe("limits.fuel = 200_000"));
    let server = site.serve();
    (0..7).for_each(|_| server.send(1, "spin 100000"));
    let events = site.events(7);
    assert_eq!(codes(&events), [&["plugin_limit"; 5][..], &["plugin_benched"; 2]].concat());
    assert!(events[6]["error"]["message"].as_str().unwrap().contains("`limits.fuel`"));

    site.configure(&with_probe(""));
    server.reload();
    server.send(1, "echo");
    site.events(8);
    site.run(&["replay", "--customer", "all"]).ok();
    assert_eq!(codes(&site.events(16)[7..]), ["-"; 9]);
}

/// No clock is needed to see it: the bad plugins' first calls do not end while the test runs.
#[test]
fn a_slow_customer_delays_only_itself() {
    let endless = probe("limits = { fuel = 1_000_000_000_000, timeout = '1h' }");
    let site = Site::new(
        &[
            "decode.workers = 1\n".into(),
            customer("slow", 10, &endless),
            customer("good", 20, &probe("")),
        ]
        .concat(),
    );
    let server = site.serve();
    server.send(10, "spin 100000000");
    server.send(10, "loop");
    (0..3000).for_each(|_| server.send(11, "count"));
    (0..50).for_each(|_| server.send(20, "count"));
    site.await_lines("good.jsonl", 50);
    site.await_lines("slow.jsonl", 1);
    drop(server);

    // The good customer is far past the floor, and the slow one has its backlog on disk.
    site.configure(&[customer("slow", 10, &probe("")), customer("good", 20, &probe(""))].concat());
    let server = site.serve();
    server.send(20, "count");
    let slow = site.await_lines("slow.jsonl", 3002);
    assert!(
        (1..).zip(&slow[2..]).all(|(count, event)| event["records"][0]["data"]["count"] == count)
    );
    assert_eq!(site.await_lines("good.jsonl", 51)[50]["records"][0]["data"]["count"], 51);
}

#[test]
fn a_customer_that_is_slow_now_and_then_keeps_its_order() {
    let site = Site::new(&with_probe(""));
    let server = site.serve();
    for number in 0..1500 {
        server.send(1, if number % 300 == 0 { "spin 9000000" } else { "count" });
    }
    let events = site.events(1500);
    let counts = events.iter().filter_map(|event| event["records"][0]["data"]["count"].as_u64());
    assert!(counts.eq(1..=1495));
}

#[test]
fn a_plugins_log_is_held_to_its_rate() {
    let site = Site::new(&with_probe("limits.log_rate = 5"));
    let mut server = site.serve();
    server.send(1, "log 5000");
    site.events(1);
    server.await_log("all/probe: line 4");
    assert!(server.log().matches("all/probe: line").count() < 100);
}

#[test]
fn a_split_message_is_reassembled_across_a_kill() {
    let site = Site::new(&format!("{ONE_CUSTOMER}plugin = 'microswift'"));
    for fragment in microswift_fragments() {
        site.serve().send(1, fragment);
    }
    let _server = site.serve();
    let events = site.events(2);
    assert_eq!(
        (&events[0]["records"], &events[0]["warnings"][0]["code"]),
        (&json!([]), &json!("incomplete"))
    );
    assert_eq!(events[1]["records"].as_array().unwrap().len(), 1, "{}", events[1]);
}

/// One measurement in two messages.
pub fn microswift_fragments() -> [Vec<u8>; 2] {
    let date = [2026_i32, 3, 1, 12, 0, 0].map(i32::to_le_bytes).concat();
    let body = [&[b'7', 50, 6, 0, 0][..], &0.5_f32.to_le_bytes().repeat(304), &date].concat();
    [[b"1,7,0,1245:", &body[..600]].concat(), [b"1,7,600:", &body[600..]].concat()]
}

#[test]
fn a_command_whose_message_is_refused_leaves_the_state_as_it_was() {
    let gateway = format!("mt.gateway = '127.0.0.1:{}'\n", steady_port());
    let site = Site::new(&(gateway + &with_probe("mt.max_payload = 5")));
    let command = |server: &Server<'_>, text: &str| {
        let body = json!({ "imei": imei(1), "command": { "text": text, "count": true } });
        server.call("POST /v1/mt", body)
    };
    let state = |server: &Server<'_>, sessions: usize| {
        let events = || server.list("/v1/events?type=mo&order=asc");
        let event = eventually("the event", || events().into_iter().nth(sessions - 1));
        event["records"][0]["data"]["state"].clone()
    };
    let server = site.serve();
    assert_eq!(command(&server, "short").0, 202);
    assert_eq!(command(&server, "too long").1["code"], "payload_too_large");
    server.send(1, "echo");
    assert_eq!(state(&server, 1), "1");
    drop(server);
    let server = site.serve();
    server.send(1, "echo");
    assert_eq!(state(&server, 2), "1");
}

#[test]
fn an_import_keeps_its_state_across_a_slow_call() {
    let site = Site::new(&with_probe(""));
    let _server = site.serve();
    for (momsn, payload) in (1..).zip(["count", "spin 9000000", "count"]) {
        site.write("old.eml", crate::email::mail(1, momsn, payload));
        site.run(&["import", "old.eml"]).ok();
    }
    assert_eq!(site.events(3)[2]["records"][0]["data"]["count"], 2);
}
