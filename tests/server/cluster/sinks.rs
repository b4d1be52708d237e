//! Sinks that fail or change, while their events are spread over the nodes.

use serde_json::json;

use super::*;

#[test]
#[ignore = "needs nats-server and openssl"]
fn any_node_skips_stuck_events_and_no_backlog_reaches_a_new_customer() {
    let config = |customer: &str, receiver: &Receiver| {
        let sink = receiver.sink("");
        format!("[sinks.out]\n{sink}\n[customers.{customer}]\ndevices = ['*']\nsinks = ['out']\n")
    };
    let (nats, failing, new) = (Nats::start(), Receiver::start(|_| 500), Receiver::start(|_| 200));
    let [one, two] = nats.sites(&config("old", &failing));
    let (a, b) = (one.serve(), two.serve());
    settled(&a, 2);
    (0..24).for_each(|number| a.send(number % 12, "old"));
    let await_stuck = || {
        let stuck = || b.call("GET /v1/dead-letters/stuck", Value::Null).1["items"].take();
        eventually("stuck events", || (stuck().as_array()?.len() == 12).then_some(()))
    };
    let await_dead_letters = |count| {
        let letters = || a.list("/v1/dead-letters?limit=100").len();
        eventually("dead letters", || (letters() == count).then_some(()))
    };
    await_stuck();
    assert_eq!(a.call("POST /v1/dead-letters/skip", json!({ "sink": "out" })).0, 200);
    await_dead_letters(12);
    await_stuck();

    // One node changes first, and takes over what the other has routed since. It does so although
    // it cannot write its own cursors.
    let cache = |site: &Site| {
        let folders = std::fs::read_dir(site.path("data")).unwrap().flatten();
        folders.map(|entry| entry.path()).find(|folder| folder.join("sinks.json").exists())
    };
    eventually("an obstacle", || std::fs::create_dir(cache(&one)?.join("sinks.new")).ok());
    let added = "[sinks.added]\ntype = 'stdout'\n";
    one.configure(&nats.keys("node-0", &(config("new", &new) + added)));
    assert!(!a.reload().contains("not reloaded"));
    b.stop();
    settled(&a, 1);
    await_dead_letters(24);
    a.send(1, "new");
    assert_eq!(new.await_texts(1), ["new"]);
}
