//! Events that keep failing hold up their own devices alone, and can be given up on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use super::*;
use crate::receiver::{Receiver, webhook_at};

/// Answers the payload `bad` with `status`, until it is fixed.
fn failing_with(status: u16, port: u16) -> (Receiver, Arc<AtomicBool>) {
    let fixed = Arc::new(AtomicBool::new(false));
    let is_fixed = fixed.clone();
    let receiver = Receiver::start_at(port, None, move |request| {
        if request.has("bad") && !is_fixed.load(Ordering::Relaxed) { status } else { 200 }
    });
    (receiver, fixed)
}

#[track_caller]
fn await_stuck(server: &Server<'_>, count: usize) -> Vec<Value> {
    await_status(server, |sink| sink["stuck"] == count);
    server.get("/v1/dead-letters/stuck?limit=1000")["items"].as_array().unwrap().clone()
}

#[test]
fn many_stuck_devices_with_long_queues_stop_no_other_and_catch_up_in_order() {
    let (receiver, fixed) = failing_with(500, 0);
    let site = Site::new(&config(&receiver.sink("concurrency = 4")));
    let server = site.serve();
    let texts = || ["bad".to_owned()].into_iter().chain((0..30).map(|number| number.to_string()));
    texts().for_each(|text| (0..50).for_each(|device| server.send(device, &text)));
    server.send(99, "healthy");
    assert_eq!(receiver.await_texts(1), ["healthy"]);
    await_stuck(&server, 50);

    fixed.store(true, Ordering::Relaxed);
    await_delivered(&server, 50 * 31 + 1);
    let taken = receiver.taken();
    for device in 0..50 {
        let own = taken.iter().filter(|event| event["imei"] == imei(device).to_string());
        assert!(own.map(text_of).eq(texts()), "device {device}");
    }
    await_status(&server, |sink| sink["failing"] == false && sink["lag_bytes"] == 0);
}

#[test]
fn a_stuck_event_does_not_keep_the_other_devices_of_its_batch() {
    let port = steady_port();
    let site = Site::new(&config(&webhook_at(port, "batch = 100")));
    let server = site.serve();
    (0..8).for_each(|device| server.send(device, if device == 2 { "bad" } else { "good" }));
    server.stop();
    let (receiver, _) = failing_with(500, port);
    let server = site.serve();
    assert_eq!(receiver.await_texts(7), ["good"; 7]);
    assert_eq!(await_stuck(&server, 1)[0]["imei"], imei(2).to_string());
}

#[test]
fn after_max_attempts_an_event_is_a_dead_letter_and_its_device_goes_on() {
    let (receiver, _) = failing_with(500, 0);
    let site = Site::new(&config(&receiver.sink("max_attempts = 3")));
    let server = site.serve();
    ["bad", "next"].iter().for_each(|text| server.send(1, text));
    assert_eq!(receiver.await_texts(1), ["next"]);
    assert_eq!(receiver.requests().len(), 4);
    let reason = await_dead_letters(&server, 1)[0]["reason"].to_string();
    assert!(reason.contains("gave up after 3 attempts") && reason.contains("500"), "{reason}");

    site.configure(&config(&receiver.sink("max_attempts = 0")));
    site.run(&["check"]).fails("between 1 and");
    site.configure(&config("type = 'stdout'\nmax_attempts = 3"));
    site.run(&["check"]).fails("remove the key");
}

#[test]
fn a_receiver_that_is_away_uses_up_no_attempts() {
    let site = Site::new(&config(&webhook_at(steady_port(), "max_attempts = 1")));
    let server = site.serve();
    server.send(1, "kept");
    eventually("more attempts", || {
        await_stuck(&server, 1)[0]["attempts"].as_u64().filter(|n| *n > 1)
    });
    await_dead_letters(&server, 0);
}

#[test]
fn the_operator_sees_stuck_events_and_skips_them() {
    let (receiver, _) = failing_with(503, 0);
    let mine = format!("[customers.mine]\ndevices = ['{}']\nsinks = ['out']\ntoken = 't'", imei(2));
    let site = Site::new(&(config(&receiver.sink("")) + &mine));
    let server = site.serve();
    for device in 1..=3 {
        ["bad".to_owned(), device.to_string()].iter().for_each(|text| server.send(device, text));
    }
    await_stuck(&server, 3);
    let listing = site.run(&["dead-letters", "stuck", "--sink", "out", "--limit", "2"]);
    assert!(listing.stderr.contains("There are more"));
    assert_eq!(listing.ok().matches("answered 503").count(), 2);

    let (_, own) = server.call_as("t", "GET /v1/dead-letters/stuck", Value::Null);
    assert!(own["items"][0]["customer"] == "mine" && own["items"][1].is_null(), "{own}");
    let id = own["items"][0]["id"].as_str().unwrap();
    assert_eq!(server.call_as("t", "POST /v1/dead-letters/skip", json!({ "id": id })).0, 403);
    assert_eq!(server.call("POST /v1/dead-letters/skip", json!({})).0, 400);

    site.run(&["dead-letters", "skip", id]).ok();
    assert_eq!(receiver.await_texts(1), ["2"]);
    let letter = await_dead_letters(&server, 1).remove(0);
    assert!(letter["event"]["id"] == id && letter["reason"].to_string().contains("skipped"));
    site.run(&["dead-letters", "skip", id]).fails("no event with this id is stuck");
    site.run(&["dead-letters", "skip", "--sink", "out"]).ok();
    await_dead_letters(&server, 3);
    await_status(&server, |sink| sink["delivered"] == 3 && sink["failing"] == false);
}

#[test]
fn a_sink_that_refuses_every_event_waits_and_says_so() {
    for devices in [1, 20] {
        let (receiver, fixed) = failing_with(400, 0);
        let site = Site::new(&config(&receiver.sink("")));
        let server = site.serve();
        (0..20).for_each(|number| server.send(number % devices, "bad"));
        assert!(await_failure(&server).contains("every event is refused"));
        await_stuck(&server, devices.min(17) as usize);
        assert!(server.log().contains("every event is refused"));
        fixed.store(true, Ordering::Relaxed);
        await_delivered(&server, 17);
        await_dead_letters(&server, 3);
    }
}

#[test]
fn refused_events_that_wait_become_dead_letters_once_a_newer_one_is_taken() {
    let (receiver, _) = failing_with(400, 0);
    let site = Site::new(&config(&receiver.sink("")));
    let server = site.serve();
    (0..10).for_each(|_| server.send(1, "bad"));
    eventually("the events", || (server.list("/v1/events?limit=99").len() == 10).then_some(()));
    await_failure(&server);
    server.send(2, "good");
    await_dead_letters(&server, 10);
    await_status(&server, |sink| sink["failing"] == false);
}
