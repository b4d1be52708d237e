//! Plugin files that are broken, missing or slow to load.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::rig::*;

fn two_customers() -> Site {
    Site::new(&[customer("a", 10, "plugin = 'mine.wasm'"), customer("b", 20, "")].concat())
}

fn plugin_status(server: &Server<'_>) -> Value {
    server.get("/v1/status")["plugins"][0].take()
}

fn command(server: &Server<'_>) -> (u16, Value) {
    server.call("POST /v1/mt", json!({ "imei": imei(10), "command": { "text": "x" } }))
}

#[test]
fn a_file_that_breaks_shows_in_status_and_the_next_start_runs_the_last_good_copy() {
    let (site, probe) = (two_customers(), fs::read(PROBE).unwrap());
    site.write("mine.wasm", &probe);
    let mut server = site.serve();
    server.await_log("finished loading");
    server.await_reload(|| site.write("mine.wasm", &probe[..1000]));
    assert!(site.run(&["status"]).ok().contains("a/mine: LAST GOOD COPY"));
    assert!(site.run(&["reload"]).stderr.contains("customer a: its last good plugin runs"));
    server.stop();

    let server = site.serve();
    server.send(10, "echo");
    let event = site.await_lines("a.jsonl", 1).remove(0);
    assert_eq!([&event["plugin"], &event["records"][0]["kind"]], ["mine", "echo"]);
    assert!(plugin_status(&server)["load_error"].as_str().unwrap().contains("does not compile"));
    server.await_reload(|| site.write("mine.wasm", &probe));
    assert_eq!(plugin_status(&server)["load_error"], Value::Null);
}

#[test]
fn with_no_good_copy_only_that_customer_is_held_until_the_file_is_fixed() {
    let site = two_customers();
    site.write("mine.wasm", "<html>404</html>");
    let mut server = site.serve();
    assert!(server.await_log("holding the customer's messages").contains("customer=a"));
    [10, 20, 10].into_iter().for_each(|device| server.send(device, "count"));
    site.await_lines("b.jsonl", 1);
    assert!(site.run(&["status"]).ok().contains("a/mine: HELD"));
    assert_eq!(command(&server).1["code"], "plugin_unavailable");
    server.stop();

    let server = site.serve();
    assert!(site.lines("a.jsonl").is_empty());
    server.await_reload(|| site.write("mine.wasm", fs::read(PROBE).unwrap()));
    assert_eq!(site.await_lines("a.jsonl", 2)[1]["records"][0]["data"]["count"], 2);
    site.await_lines("b.jsonl", 1);
}

#[test]
fn messages_are_confirmed_and_others_are_served_while_a_file_loads() {
    // Reading a named pipe takes as long as this test wants.
    let site = two_customers();
    Output::of(Command::new("mkfifo").arg(site.path("mine.wasm"))).ok();
    let server = site.start(site.command(&["serve", "burstline.toml"]));
    [10, 20].into_iter().for_each(|device| server.send(device, "echo"));
    site.await_lines("b.jsonl", 1);
    let status = plugin_status(&server);
    assert_eq!(json!([status["held"], status["load_error"]]), json!([true, null]));

    let mut pipe = fs::OpenOptions::new().write(true).open(site.path("mine.wasm")).unwrap();
    fs::copy(PROBE, site.path("whole.wasm")).unwrap();
    fs::rename(site.path("whole.wasm"), site.path("mine.wasm")).unwrap();
    std::io::copy(&mut fs::File::open(PROBE).unwrap(), &mut pipe).unwrap();
    drop(pipe);
    assert_eq!(site.await_lines("a.jsonl", 1)[0]["records"][0]["kind"], "echo");
}

#[test]
fn check_compiles_into_the_servers_cache() {
    let site = Site::empty();
    site.configure(&with_probe(""));
    site.run(&["check"]).ok();
    assert!(site.path("data/plugin-cache/modules").is_dir());
}

#[test]
fn a_changed_file_does_not_clear_the_error_of_a_refused_config() {
    let (site, probe) = (two_customers(), fs::read(PROBE).unwrap());
    site.write("mine.wasm", &probe);
    let server = site.serve();
    site.configure("no_such_key = 1");
    server.reload();
    server.await_reload(|| site.write("mine.wasm", &probe));
    assert!(server.get("/v1/status")["reload_error"].as_str().unwrap().contains("no_such_key"));
}
