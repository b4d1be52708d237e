//! A cluster as its users see it: one API, from any node.

use burstline_loadtest::gateway::{Simulator, SimulatorConfig, Trigger};
use serde_json::json;

use super::*;

const DEVICES: u64 = 12;

#[test]
#[ignore = "needs nats-server and openssl"]
fn any_node_answers_for_every_device() {
    let gateway = Simulator::start(SimulatorConfig::default()).unwrap();
    let nats = Nats::start();
    let receiver = Receiver::start(|request| if request.has("error") { 422 } else { 200 });
    let sink = to_webhook(&receiver, "").replace("batch =", "max_attempts = 1\nbatch =");
    let config = format!("mt.gateway = '{}'\n{sink}", gateway.address());
    let [one, two] = nats.sites(&format!("cluster.roles = ['decode']\n{config}"));
    let ingest = Site::new(&nats.keys("front", "cluster.roles = ['Ingest']"));
    let (a, b, front) = (one.serve(), two.serve(), ingest.serve());
    gateway.deliver_to(front.mo).unwrap();
    assert_eq!(settled(&a, 2)["differences"], json!([]));
    assert_eq!(front.call("GET /v1/status", Value::Null).0, 404);
    assert!(front.request("GET /metrics", &[], "").1.contains("burstline_ready 1"));

    // Half of the devices are the other node's.
    assert_eq!(a.call("POST /v1/mt/pause", json!({})).0, 204);
    let post = |node: &Server<'_>, device: u64| {
        let (key, token) =
            (format!("Idempotency-Key: {device}"), format!("Authorization: Bearer {TOKEN}"));
        let submission =
            json!({ "imei": imei(device), "command": { "text": "hi", "count": true } });
        let (status, body) = node.request("POST /v1/mt", &[&key, &token], &submission.to_string());
        assert_eq!(status, 202, "{body}");
        format!("/v1/mt/{}", serde_json::from_str::<Value>(&body).unwrap()["id"].as_str().unwrap())
    };
    let paths: Vec<_> = (0..DEVICES).map(|device| post(&a, device)).collect();
    for (device, path) in (0..).zip(&paths) {
        assert_eq!((&post(&b, device), &b.get(path)["attempt_count"]), (path, &0.into()));
    }
    let (cancelled, sent) = paths.split_at(DEVICES as usize / 2);
    cancelled
        .iter()
        .for_each(|path| assert_eq!(b.call(&format!("DELETE {path}"), Value::Null).0, 200));
    assert_eq!(b.call("POST /v1/mt/resume", json!({})).0, 204);
    for (device, path) in (DEVICES / 2..).zip(sent) {
        eventually("it to be queued", || (a.get(path)["state"] == "queued").then_some(()));
        gateway.trigger(Trigger::new(imei(device))).unwrap();
        eventually("its proof", || (a.get(path)["state"] == "delivered").then_some(()));
    }

    // A plugin's request for a device of another partition is taken once.
    (0..DEVICES).for_each(|device| front.send(99, format!("mt {}", imei(100 + device))));
    let replies = || b.list("/v1/mt?state=queued");
    assert_eq!(
        eventually("the replies", || Some(replies()).filter(|all| all.len() >= 12)).len(),
        12
    );

    (0..DEVICES).for_each(|device| front.send(device, "error"));
    let letters = || b.list("/v1/dead-letters?limit=100").len();
    eventually("the dead letters", || (letters() == DEVICES as usize).then_some(()));
    assert_eq!(a.call("POST /v1/dead-letters/resend", json!({})).1["resent"], DEVICES);

    one.run(&["replay", "--all"]).ok();
    let mo = b.list("/v1/events?type=mo&limit=7");
    assert_eq!((mo.len(), mo.iter().filter(|event| event["revision"] == 1).count()), (60, 30));
    let page = a.get("/v1/events?type=mo&limit=7");
    assert_eq!(
        b.get(&format!("/v1/events?type=mo&limit=1&cursor={}", page["next"].as_str().unwrap()))["items"]
            [0],
        mo[7]
    );

    let status = eventually("the sums", || {
        Some(b.get("/v1/status")).filter(|status| status["mo"]["stored"] == 30)
    });
    assert_eq!(status["plugins"][0]["errors"], DEVICES);
    assert!(two.run(&["status"]).ok().contains("front (ingest); 30 stored"));

    two.configure(&nats.keys(
        "node-1",
        &format!("cluster.roles = ['decode']\n{}", config.replace(PROBE, "mavlink")),
    ));
    b.reload();
    let differences = json!(["config", "plugins"]);
    eventually("the warning", || {
        (a.get("/v1/status")["cluster"]["differences"] == differences).then_some(())
    });
    assert!(one.run(&["status"]).ok().contains("the nodes differ in their config, plugins"));
    assert!(a.request("GET /metrics", &[], "").1.contains("burstline_cluster_differences 2"));
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn a_planned_stop_hands_over_and_each_file_has_its_own_nodes_events_once() {
    let nats = Nats::start();
    let sites: [Site; 2] = nats.sites(ONE_CUSTOMER);
    let stays = sites[0].serve();
    settled(&stays, 1);
    let load = steady_load(stays.mo);
    let leaves = sites[1].serve();
    eventually("some lines", || (sites[1].lines("events.jsonl").len() > 20).then_some(()));
    leaves.stop();
    settled(&stays, 1);
    load.stop();

    let found = audit(&load.wait().ledger, || {
        sites.iter().flat_map(|site| site.lines("events.jsonl")).collect()
    });
    assert_eq!(found.repeated, 0, "{found}");
    eventually("a count that spans the changes of partitions", || {
        let delivered = stays.get("/v1/status")["sinks"][0]["delivered"].take();
        (delivered == sites[0].lines("events.jsonl").len()).then_some(())
    });
}

#[test]
#[ignore = "needs nats-server"]
fn a_backlog_stays_with_its_customer_when_another_node_takes_it_over() {
    let nats = Nats::start();
    let first = Site::new(&nats.keys("first", &crate::moves::config("a", "missing.wasm")));
    let server = first.serve();
    settled(&server, 1);
    server.send(10, "old");
    first.configure(&nats.keys("first", &crate::moves::config("b", "missing.wasm")));
    first.run(&["reload"]).ok();
    server.send(10, "new");
    server.stop();

    let second = Site::new(&nats.keys("second", &crate::moves::config("b", PROBE)));
    let _server = second.serve();
    assert_eq!(text_of(&second.await_lines("b.jsonl", 1)[0]), "new");
    assert_eq!(text_of(&second.await_lines("a.jsonl", 1)[0]), "old");
}
