//! `burstline replay`

use serde_json::{Value, json};

use crate::rig::*;

fn probe(tag: &str) -> String {
    format!("plugin = '{PROBE}'\nsettings.tag = '{tag}'\ntoken = 'token-{tag}'")
}

#[test]
fn a_replay_raises_the_revision_and_leaves_live_state_and_the_outbox_alone() {
    let site =
        Site::new(&format!("mt.gateway = '127.0.0.1:{}'\n{}", steady_port(), with_probe("")));
    let server = site.serve();
    ["count", "count", "mt"].into_iter().for_each(|payload| server.send(1, payload));
    let first = site.events(4);
    for revision in 1..=2 {
        site.run(&["replay", "--imei", imei(1).as_str()]).ok();
        let again = site.events(4 + 3 * revision).split_off(1 + 3 * revision);
        for (again, first) in again.into_iter().zip(&first) {
            let mut expected = first.clone();
            expected["revision"] = revision.into();
            assert_eq!(again, expected);
        }
    }
    site.run(&["replay", "--until", first[0]["received_at"].as_str().unwrap()]).ok();
    drop(server);

    let server = site.serve();
    server.send(1, "count");
    assert_eq!(site.events(11)[10]["records"][0]["data"]["count"], 3);
    assert_eq!(server.get("/v1/mt")["items"].as_array().unwrap().len(), 1);
}

#[test]
fn a_dry_run_shows_what_would_differ_and_changes_nothing() {
    let site = Site::new(&customer("a", 10, &probe("old")));
    let server = site.serve();
    server.send(10, "echo");
    server.send(11, "count");
    site.await_lines("a.jsonl", 2);
    site.configure(&customer("a", 10, &probe("new")));
    server.reload();

    let shown = site.run(&["replay", "--customer", "a", "--since", "2020-01-01", "--dry-run"]).ok();
    assert!(shown.contains("  records[0].data.tag: \"old\" -> \"new\"\n"), "{shown}");
    assert!(
        shown.ends_with("Would replay 2 messages: 1 differ from before, 0 have an error.\n"),
        "{shown}"
    );
    site.run(&["replay", "--customer", "aa"]).fails("did you mean `a`?");
    site.run(&["replay", "--all", "--token", "token-new"]).fails("operator's token");
    site.run(&["replay", "--all", "--token", "token-old"]).fails("token is not known");
    server.stop();
    assert_eq!(site.lines("a.jsonl").len(), 2);
    site.run(&["replay", "--all", "--url", &format!("127.0.0.1:{}", steady_port())])
        .fails("start it");
}

#[test]
fn history_stays_with_its_customer_and_an_unclaimed_message_goes_to_its_first() {
    let site = Site::new(&customer("a", 10, &probe("a")));
    let server = site.serve();
    server.send(20, "unclaimed");
    server.send(10, "a's");
    site.await_lines("a.jsonl", 1);

    for (config, sink, lines) in [
        (
            [customer("a", 30, &probe("a")), customer("b", 10, ""), customer("c", 20, "")],
            "c.jsonl",
            1,
        ),
        (
            [customer("a", 30, &probe("a")), customer("b", 20, ""), customer("c", 40, "")],
            "c.jsonl",
            2,
        ),
    ] {
        site.configure(&config.concat());
        server.reload();
        site.run(&["replay", "--all"]).ok();
        site.await_lines(sink, lines);
    }
    server.stop();
    let sink = |name| {
        site.lines(name)
            .iter()
            .map(|event| json!([text_of(event), event["revision"]]))
            .collect::<Value>()
    };
    assert_eq!(sink("a.jsonl"), json!([["a's", 0], ["a's", 1], ["a's", 2]]));
    assert_eq!(sink("b.jsonl"), json!([]));
    assert_eq!(sink("c.jsonl"), json!([["unclaimed", 1], ["unclaimed", 2]]));
}

#[test]
fn a_claim_takes_its_usage_and_position_once_and_nothing_of_another_customer() {
    let site = Site::new(&customer("a", 10, &probe("a")));
    let server = site.serve();
    let await_events = |count: usize| {
        eventually("the events", || server.list("/v1/events?limit=9").get(count - 1).cloned())
    };
    server.send(10, "position 1 1");
    await_events(1);
    site.configure(&customer("a", 30, &probe("a")));
    server.reload();
    ["position 2 2", ""].into_iter().for_each(|payload| server.send(10, payload));
    await_events(3);
    site.configure(&[customer("a", 30, &probe("a")), customer("b", 10, &probe("b"))].concat());
    server.reload();

    let seen_by = |server: &Server<'_>, token: &str| {
        let get = |path: &str| server.call_as(token, &format!("GET {path}"), Value::Null).1;
        let (usage, map) = (get("/v1/usage"), get("/v1/map"));
        let usage = usage["items"].as_array().unwrap().iter();
        let usage = usage.map(|row| json!([row["customer"], row["sessions"], row["mo_bytes"]]));
        json!([usage.collect::<Value>(), map["cells"][0]["latitude"]])
    };
    site.run(&["replay", "--customer", "a"]).ok();
    assert_eq!(seen_by(&server, "token-b"), json!([[], null]));

    let check = |server: &Server<'_>| {
        assert_eq!(seen_by(server, TOKEN), json!([[["a", 1, 12], ["b", 2, 12]], 2.0]));
        assert_eq!(seen_by(server, "token-a"), json!([[["a", 1, 12]], null]));
        assert_eq!(seen_by(server, "token-b"), json!([[["b", 2, 12]], 2.0]));
        assert_eq!(server.get(&format!("/v1/devices/{}", imei(10)))["sessions"], 2);
    };
    for _ in 0..2 {
        site.run(&["replay", "--all"]).ok();
        check(&server);
    }
    server.stop();
    site.delete_index();
    check(&site.serve());
}

#[test]
fn a_replay_with_a_fixed_plugin_puts_the_device_on_the_map() {
    let site = Site::new(&with_probe("settings.always = 'error'"));
    let server = site.serve();
    server.send(1, "position 3 4");
    site.events(1);
    site.configure(&with_probe(""));
    server.reload();
    site.run(&["replay", "--all"]).ok();
    assert_eq!(server.get("/v1/map")["cells"][0]["latitude"], 3.0);
}
