//! What `status`, `reload` and `replay` say about messages that wait, and about a server that they
//! cannot find.

use std::fs;

use serde_json::{Value, json};

use crate::moves;
use crate::rig::*;

/// Waits until exactly the messages in `expected` wait, and returns the status.
fn await_waiting(server: &Server<'_>, expected: Value) -> Value {
    eventually("the backlog", || {
        Some(server.get("/v1/status")).filter(|status| status["decode"]["waiting"] == expected)
    })
}

fn await_no_backlog(server: &Server<'_>) {
    let none = json!({ "lag_bytes": 0, "lag_seconds": 0.0, "waiting": {}, "blocked": [] });
    eventually("no backlog", || (server.get("/v1/status")["decode"] == none).then_some(()));
}

/// Runs `burstline reload`, and returns its warnings.
fn reload(site: &Site) -> String {
    let output = site.run(&["reload"]);
    assert_eq!(output.code, Some(0), "{}", output.stderr);
    output.stderr
}

#[test]
fn status_shows_the_size_age_and_customers_of_the_decode_backlog() {
    let site = Site::new(&moves::config("a", "late.wasm"));
    let server = site.serve();
    [10, 20, 10, 10].iter().for_each(|device| server.send(*device, "echo"));
    await_waiting(&server, json!({ "a": 3 }));
    let decode = eventually("the backlog to age", || {
        let decode = server.get("/v1/status")["decode"].take();
        (decode["lag_seconds"].as_f64() > Some(0.1)).then_some(decode)
    });
    assert!(decode["lag_bytes"].as_u64() > Some(3 * 4096), "{decode}");
    assert!(decode["lag_seconds"].as_f64() < Some(PATIENCE.as_secs_f64()), "{decode}");
    assert!(site.run(&["status"]).ok().contains(" s behind; waiting: 3 messages of a\n"));

    site.write("late.wasm", fs::read(PROBE).unwrap());
    await_no_backlog(&server);
    assert!(site.run(&["status"]).ok().contains("decode   0 B and 0 s behind\n"));
}

#[test]
fn the_count_of_a_slow_customer_falls_as_its_messages_are_decoded() {
    let site = Site::new(&moves::config("a", "late.wasm"));
    let server = site.serve();
    (0..200).for_each(|_| server.send(10, "spin 3000000"));
    let count = || server.get("/v1/status")["decode"]["waiting"]["a"].as_u64();
    await_waiting(&server, json!({ "a": 200 }));
    site.write("late.wasm", fs::read(PROBE).unwrap());
    eventually("a smaller backlog", || count().filter(|count| *count < 200));
    await_no_backlog(&server);
}

#[test]
fn a_device_that_moves_away_from_a_held_customer_gives_a_warning_that_names_both() {
    let site = Site::new(&moves::config("a", "late.wasm"));
    let server = site.serve();
    server.send(10, "old");
    site.configure(&moves::config("b", "late.wasm"));
    let expected = "customer b: the messages of devices that moved to it wait behind older \
                    messages of customer a, whose plugin cannot be loaded; fix that plugin";
    assert!(reload(&site).contains(expected));

    server.send(10, "new");
    let status = await_waiting(&server, json!({ "a": 1, "b": 1 }));
    assert_eq!(status["warnings"][0]["code"], "customer_blocked");
    assert!(site.run(&["status"]).ok().contains(&format!("WARNING  {expected}")));

    site.write("late.wasm", fs::read(PROBE).unwrap());
    await_no_backlog(&server);
    assert_eq!(server.get("/v1/status")["warnings"], json!([]));
}

#[test]
fn reload_and_replay_name_a_removed_customer_whose_messages_waited() {
    let site = Site::new(&moves::config("a", "missing.wasm"));
    let server = site.serve();
    [10, 10, 30].iter().for_each(|device| server.send(*device, "old"));
    site.configure(&customer("b", 10, ""));
    assert!(reload(&site).contains("customer a is removed with 2 messages not decoded"));
    await_no_backlog(&server);
    assert_eq!(reload(&site), "");
    assert_eq!(
        site.run(&["replay", "--all"]).ok(),
        "Replayed 0 messages: 0 differ from before, 0 have an error.\n\
         Skipped 2 messages of customer a, which is no longer in the config.\n\
         Skipped 1 message from devices that no customer claims.\n"
    );
}

#[test]
fn reload_warns_of_a_sink_that_loses_its_address_only_if_it_has_a_backlog() {
    let config = |customer: &str, path: &str| {
        format!(
            "[sinks.out]\ntype = 'file'\npath = '{path}'\n\
             [customers.{customer}]\ndevices = ['*']\nsinks = ['out']\n"
        )
    };
    let changes = [
        (customer("b", 10, ""), "sink out is removed while it is "),
        (config("b", "new.jsonl"), "that no longer list it (a) become dead letters"),
    ];
    for (next, expected) in changes {
        for (path, fails) in [("burstline.toml/x", true), ("events.jsonl", false)] {
            let site = Site::new(&config("a", path));
            let server = site.serve();
            server.send(1, "waits");
            eventually("an attempt", || {
                let sink = server.get("/v1/status")["sinks"][0].take();
                let is_done = sink["delivered"] == 1 && sink["lag_bytes"] == 0;
                (is_done || sink["failing"] == true && sink["lag_bytes"] != 0).then_some(())
            });
            site.configure(&next);
            let warnings = reload(&site);
            assert_eq!(warnings.contains(expected), fails, "{warnings}");
        }
    }
}

#[test]
fn a_replay_fails_if_a_plugin_is_not_loaded() {
    let site = Site::new(&customer("a", 10, ""));
    let server = site.serve();
    server.send(10, "old");
    site.await_lines("a.jsonl", 1);
    server.stop();
    site.configure(&customer("a", 10, "plugin = 'missing.wasm'"));
    let mut server = site.serve();
    server.await_log("finished loading the plugin files");

    site.run(&["replay", "--customer", "a"]).fails("the plugin of customer a is not loaded");
    site.run(&["replay", "--all", "--json"]).fails("the plugin is not loaded for a");
    let output = site.run(&["replay", "--all"]);
    output.fails("the plugin is not loaded for a");
    assert!(output.stdout.contains("Skipped 1 message of customer a, whose plugin is not loaded"));
}

#[test]
fn a_command_that_cannot_find_the_server_names_the_causes_and_fixes() {
    let site = Site::new(ONE_CUSTOMER);
    let server = site.serve();
    let listen = format!("http.listen = '{}'", server.http);
    for command in ["status", "reload"] {
        for keys in ["", &listen] {
            site.write("burstline.toml", format!("data_dir = 'data2'\n{keys}"));
            let output = site.run(&[command]);
            output.fails("no server is running on the data directory data2; start it");
            output.fails("If `data_dir` was changed while the server runs, change it back");
        }
        site.write("burstline.toml", "[http");
        site.run(&[command]).fails("without this file, give --url and --token");
    }
    site.run(&["status", "--url", &server.http.to_string(), "--token", TOKEN]).ok();
}

#[test]
fn reload_names_the_file_that_the_server_read_and_fails_if_another_was_meant() {
    let site = Site::new(ONE_CUSTOMER);
    let server = site.serve();
    let own = fs::canonicalize(site.path("burstline.toml")).unwrap();
    std::os::unix::fs::symlink(&own, site.path("link.toml")).unwrap();
    let output = site.run(&["reload", "--config", "link.toml"]);
    assert_eq!(output.stderr, "");
    assert_eq!(output.ok(), format!("reloaded {}\n", own.display()));

    fs::copy(&own, site.path("other.toml")).unwrap();
    let expected = format!("the server reloaded {}, not other.toml", own.display());
    site.run(&["reload", "--config", "other.toml"]).fails(&expected);
    let output = site.run(&["reload", "--config", "other.toml", "--url", &server.http.to_string()]);
    assert!(output.code == Some(0) && output.stderr.contains(&format!("warning: {expected}")));
}
