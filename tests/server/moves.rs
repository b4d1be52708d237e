//! A device changes its customer while its messages wait to be decoded.

use std::fs;

use serde_json::{Value, json};

use crate::rig::*;

/// The device 10 is `owner`'s. The customer `a` decodes with `plugin`.
pub fn config(owner: &str, plugin: &str) -> String {
    let devices = |name| if name == owner { vec![imei(10).to_string()] } else { Vec::new() };
    format!(
        "[sinks.a]\ntype = 'file'\npath = 'a.jsonl'\n[sinks.b]\ntype = 'file'\npath = 'b.jsonl'\n\
         [customers.a]\ndevices = {:?}\nsinks = ['a']\nplugin = '{plugin}'\n\
         [customers.b]\ndevices = {:?}\nsinks = ['b']\n",
        devices("a"),
        [devices("b"), vec![imei(20).to_string()]].concat(),
    )
}

fn texts(site: &Site, file: &str, count: usize) -> Vec<String> {
    site.await_lines(file, count).iter().map(text_of).collect()
}

#[test]
fn a_slow_backlog_stays_with_the_former_customer_through_a_reload_and_a_kill() {
    let site = Site::new(&config("a", PROBE));
    let server = site.serve();
    let old: Vec<_> = (0..100).map(|number| format!("spin {}", 3_000_000 + number)).collect();
    old.iter().for_each(|payload| server.send(10, payload));
    site.configure(&config("b", PROBE));
    server.reload();
    server.send(10, "new");
    drop(server);

    let server = site.serve();
    server.send(10, "newer");
    assert_eq!(texts(&site, "b.jsonl", 2), ["new", "newer"]);
    assert_eq!(texts(&site, "a.jsonl", 100), old);
    let events = server.list(&format!("/v1/events?order=asc&imei={}", imei(10)));
    let customers: Vec<_> =
        events.iter().map(|event| event["customer"].as_str().unwrap()).collect();
    assert_eq!(customers, [&["a"; 100][..], &["b"; 2]].concat());
}

#[test]
fn a_move_while_the_server_is_stopped_leaves_the_backlog_and_holds_up_only_that_device() {
    let site = Site::new(&config("a", "late.wasm"));
    let server = site.serve();
    server.send(10, "old");
    server.stop();

    site.configure(&config("b", "late.wasm"));
    let server = site.serve();
    server.send(10, "new");
    server.send(20, "other");
    assert_eq!(texts(&site, "b.jsonl", 1), ["other"]);
    drop(server);

    let server = site.serve();
    server.await_reload(|| site.write("late.wasm", fs::read(PROBE).unwrap()));
    assert_eq!(texts(&site, "a.jsonl", 1), ["old"]);
    assert_eq!(texts(&site, "b.jsonl", 2), ["other", "new"]);
    server.send(10, "later");
    assert_eq!(texts(&site, "b.jsonl", 3)[2], "later");
}

#[test]
fn the_backlog_of_a_removed_customer_goes_to_no_other_and_can_be_replayed() {
    let site = Site::new(&config("a", "missing.wasm"));
    let server = site.serve();
    server.send(10, "old");
    site.configure(&customer("b", 10, ""));
    server.reload();
    server.send(10, "new");
    assert_eq!(texts(&site, "b.jsonl", 1), ["new"]);
    let summary = |event: &Value| json!([event["customer"], event["error"]["code"]]);
    let events: Value = server.list("/v1/events?order=asc").iter().map(summary).collect();
    assert_eq!(events, json!([["a", "customer_removed"], ["b", null]]));

    site.configure(&config("b", PROBE));
    server.reload();
    site.run(&["replay", "--customer", "a"]).ok();
    assert_eq!(texts(&site, "a.jsonl", 1), ["old"]);
}
