//! Machines that die, hang and come back, under load.

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::net::TcpStream;
use std::time::Instant;

use burstline_loadtest::gateway::{EventKind, MtFault, Simulator, SimulatorConfig};
use rustix::process::Signal;
use serde_json::json;

use super::*;

/// Waits until every device has had a new message delivered, and prints how long that took.
fn await_delivery(receiver: &Receiver, after: &str) {
    let (started, now) = (Instant::now(), jiff::Timestamp::now());
    let is_new = |event: &Value| {
        event["received_at"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap() > now
    };
    eventually(&format!("delivery after {after}"), || {
        std::thread::sleep(Duration::from_millis(100));
        let requests = receiver.requests().into_iter().filter(|request| request.time > started);
        let events = requests.flat_map(|request| request.events()).filter(is_new);
        (events.map(|event| event["imei"].to_string()).collect::<HashSet<_>>().len() == 60)
            .then_some(())
    });
    println!("delivery resumed {:.1?} after {after}", started.elapsed());
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn nothing_is_lost_doubled_or_reordered_whatever_fails() {
    let (mut nats, receiver) = (Nats::start(), Receiver::start(|_| 200));
    let config = to_webhook(&receiver, "settings.always = 'count'");
    let [first, second, third, fourth] = nats.sites(&config);
    let port = steady_port();
    first.configure(&nats.keys("node-0", &format!("mo.listen = '127.0.0.1:{port}'\n{config}")));
    let (front, paused, killed) = (first.serve(), second.serve(), third.serve());
    assert_eq!(settled(&front, 3)["silent_replicas"], Value::Array(vec![]));
    let load = steady_load(front.mo);
    await_delivery(&receiver, "the start");

    drop(killed);
    drop(third);
    await_delivery(&receiver, "a node and its disk were lost");
    let new = fourth.serve();
    settled(&front, 3);

    paused.signal(Signal::STOP);
    await_delivery(&receiver, "an owner was paused");
    paused.signal(Signal::CONT);
    settled(&paused, 3);

    let leader = leader_of(&nats.stream("burstline_events")).unwrap();
    nats.servers[leader].signal(Signal::STOP);
    await_delivery(&receiver, "the NATS leader hung");
    nats.servers[leader].signal(Signal::CONT);
    eventually("the replica to catch up", || {
        let replicas = ["journal", "events"].map(|log| nats.stream(&format!("burstline_{log}")));
        replicas
            .into_iter()
            .flat_map(|info| info.cluster.unwrap().replicas)
            .all(|replica| replica.current)
            .then_some(())
    });

    let leader = leader_of(&nats.stream("burstline_journal")).unwrap();
    nats.servers[leader].kill();
    await_delivery(&receiver, "the NATS leader was killed");
    eventually("a warning of the lost replica", || {
        let silent = front.get("/v1/status")["cluster"]["silent_replicas"].take();
        (silent.as_array()?.len() == 1).then_some(())
    });

    nats.servers[(leader + 1) % 3].kill();
    eventually("the port to close", || TcpStream::connect(front.mo).err());
    assert_eq!(front.request("GET /readyz", &[], "").0, 503);
    assert_eq!(front.get("/v1/status")["ready"], false);
    [leader, (leader + 1) % 3].into_iter().for_each(|server| nats.servers[server].restart());
    await_delivery(&receiver, "two NATS servers came back");

    load.stop();
    let ledger = load.wait().ledger;
    let delivered = audit(&ledger, || receiver.taken());
    assert!(delivered.confirmed > 500 && delivered.is_at_least_once(), "{delivered}");
    // On a node that has seen the first of them only in the stream.
    let events = || new.list("/v1/events?type=mo&order=asc&limit=1000");
    assert!(audit(&ledger, events).is_clean());
    let (events, mut counts) = (events(), HashMap::new());
    for event in &events {
        let count = counts.entry(event["imei"].as_str().unwrap()).or_insert(0);
        *count += 1;
        assert_eq!(event["records"][0]["data"]["count"], *count, "state follows its partition");
    }
    for (imei, count) in counts {
        assert_eq!(
            new.list(&format!("/v1/events?imei={imei}&limit=1000")).len(),
            count,
            "the chain is whole"
        );
    }
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn a_former_owner_adds_no_event_and_an_open_attempt_is_never_sent_twice() {
    let (nats, receiver) = (Nats::start(), Receiver::start(|_| 200));
    let gateway = Simulator::start(SimulatorConfig::default()).unwrap();
    let config = format!(
        "mt.gateway = '{}'\nmt.reply_timeout = '10m'\n{}limits = {{ fuel = 100_000_000_000, timeout = '10m' }}",
        gateway.address(),
        to_webhook(&receiver, "")
    );
    let [first, second] = nats.sites(&config);
    let former = first.serve();
    settled(&former, 1);

    gateway.misbehave_once(MtFault::Hang);
    let submission = json!({ "imei": imei(1), "text": "open the valve", "at_most_once": true });
    let path =
        format!("/v1/mt/{}", former.call("POST /v1/mt", submission).1["id"].as_str().unwrap());
    let sent = || {
        gateway
            .take_events()
            .iter()
            .filter(|event| matches!(event.kind, EventKind::MtReceived { .. }))
            .count()
    };
    eventually("the attempt", || (sent() == 1).then_some(()));
    // It is paused with an event in the making.
    former.send(2, "spin 300000000");
    former.signal(Signal::STOP);

    let heir = second.serve();
    let inherited = eventually("the attempt to be given up", || {
        Some(heir.get(&path)).filter(|mt| mt["state"] == "unconfirmed")
    });
    assert_eq!((&inherited["attempt_count"], &inherited["retrying"]), (&1.into(), &false.into()));
    let events = || heir.list("/v1/events?type=mo");
    eventually("the event", || events().pop());

    former.signal(Signal::CONT);
    settled(&heir, 2);
    assert_eq!((events().len(), sent(), &heir.get(&path)), (1, 0, &inherited));
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn fragments_are_joined_across_a_change_of_owner_and_a_retry_is_known_on_any_node() {
    let (nats, receiver) = (Nats::start(), Receiver::start(|_| 200));
    let config = to_webhook(&receiver, "").replace(PROBE, "microswift");
    let [first, second] = nats.sites(&config);
    let fragments = crate::plugins::microswift_fragments().into_iter().map(|part| frame(1, part));
    let [start, rest @ ..] = &fragments.collect::<Vec<_>>()[..] else { panic!() };

    let former = first.serve();
    assert_eq!(former.exchange(start), SUCCESS);
    receiver.await_requests(1);
    drop(former);
    let heir = second.serve();
    [start].into_iter().chain(rest).for_each(|frame| assert_eq!(heir.exchange(frame), SUCCESS));

    let events = eventually("the events", || {
        Some(heir.list("/v1/events?order=asc")).filter(|all| all.len() > rest.len())
    });
    assert_eq!(events.len(), 1 + rest.len());
    assert!(
        events[0]["records"][0].is_null() && events[rest.len()]["records"][0].is_object(),
        "{events:#?}"
    );
    assert!(heir.request("GET /metrics", &[], "").1.contains("{outcome=\"duplicate\"} 1"));
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn copies_that_reach_two_nodes_at_once_are_all_confirmed_and_give_one_event() {
    let nats = Nats::start();
    let sites: [Site; 2] = nats.sites("");
    let nodes = sites.each_ref().map(Site::serve);
    settled(&nodes[0], 2);
    for device in 0..200 {
        let (frame, mut streams) = (frame(device, "twice"), nodes.each_ref().map(Server::connect));
        streams.iter_mut().for_each(|stream| stream.write_all(&frame).unwrap());
        assert_eq!(streams.map(reply), [SUCCESS; 2]);
    }
    let events = || Some(nodes[1].list("/v1/events?limit=1000")).filter(|all| all.len() >= 200);
    assert_eq!(eventually("the events", events).len(), 200);
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn a_large_batch_of_one_device_keeps_its_order() {
    let nats = Nats::start();
    let [site] = nats.sites(ONE_CUSTOMER);
    let node = site.serve();
    settled(&node, 1);
    let frames: Vec<_> = (0..250).map(|count| frame(1, count.to_string())).collect();
    std::fs::create_dir(site.path("old")).unwrap();
    frames.iter().zip(1000..).for_each(|(frame, name)| site.write(&format!("old/{name}"), frame));
    site.run(&["import", "old"]).ok();
    let texts: Vec<_> = site.events(250).iter().map(text_of).collect();
    assert_eq!(texts, (0..250).map(|count| count.to_string()).collect::<Vec<_>>());
}
