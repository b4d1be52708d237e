//! An endpoint that is down, slow or busy loses nothing and holds up nobody.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use burstline_loadtest::load::Until;

use super::*;
use crate::receiver::{Answer, Receiver, webhook_at};

#[test]
fn an_answer_that_may_pass_is_retried_and_no_redirect_is_followed() {
    let seen = AtomicUsize::new(0);
    let receiver = Receiver::start(move |request| {
        let is_first = seen.fetch_add(1, Ordering::Relaxed).is_multiple_of(2);
        let status = if is_first { text_of(&request.events()[0]).parse().unwrap() } else { 200 };
        Answer { headers: "Location: /elsewhere\r\n".into(), ..status.into() }
    });
    let site = Site::new(&config(&receiver.sink("")));
    let server = site.serve();
    let statuses = ["302", "307", "401", "404", "429", "500", "503"];
    statuses.iter().for_each(|status| server.send(1, status));
    assert_eq!(receiver.await_texts(statuses.len()), statuses);
    assert!(receiver.requests().iter().all(|request| request.line == "POST /sbd"));
    let status = await_status(&server, |sink| sink["delivered"] == 7 && sink["lag_bytes"] == 0);
    assert_eq!(status["failing"], false);
    assert!(status["last_error"]["message"].as_str().unwrap().contains("503"));
    await_dead_letters(&server, 0);
}

#[test]
fn retry_after_pauses_every_device() {
    let is_first = AtomicBool::new(true);
    let receiver = Receiver::start(move |_| match is_first.swap(false, Ordering::Relaxed) {
        true => Answer { headers: "Retry-After: 2\r\n".into(), ..429.into() },
        false => 200.into(),
    });
    let site = Site::new(&config(&receiver.sink("")));
    let server = site.serve();
    server.send(1, "a");
    await_failure(&server);
    server.send(2, "b");
    let requests = receiver.await_requests(3);
    assert!(
        requests[1..].iter().all(|sent| sent.time - requests[0].time >= Duration::from_secs(2))
    );
}

#[test]
fn an_event_that_keeps_failing_holds_up_its_own_device_alone_and_outlives_a_crash() {
    let fixed = Arc::new(AtomicBool::new(false));
    let receiver = Receiver::start({
        let fixed = fixed.clone();
        move |request| if request.has("a1") && !fixed.load(Ordering::Relaxed) { 500 } else { 200 }
    });
    let site = Site::new(&config(&receiver.sink("")));
    let server = site.serve();
    [(1, "a1"), (1, "a2"), (2, "b1"), (2, "b2")]
        .iter()
        .for_each(|(to, text)| server.send(*to, text));
    assert_eq!(receiver.await_texts(2), ["b1", "b2"]);
    // Long enough for the cursor to be saved.
    let status = await_status(&server, |sink| sink["lag_seconds"].as_f64() > Some(1.5));
    assert!(status["failing"] == true && status["lag_bytes"].as_u64() > Some(0));
    drop(server);

    fixed.store(true, Ordering::Relaxed);
    site.serve().stop();
    let texts = receiver.await_texts(0).into_iter().filter(|text| text.starts_with('a'));
    assert_eq!(texts.collect::<Vec<_>>(), ["a1", "a2"]);
}

#[test]
fn a_slow_answer_times_out_and_an_endless_one_holds_up_no_other_device_and_no_stop() {
    let seen = AtomicUsize::new(0);
    let receiver = Receiver::start(move |request| {
        if seen.fetch_add(1, Ordering::Relaxed) == 0 || request.has("never") {
            thread::sleep(PATIENCE * 2);
        }
        200
    });
    let site = Site::new(&config(&receiver.sink("timeout = '300ms'")));
    let server = site.serve();
    server.send(1, "slow");
    assert_eq!(receiver.await_texts(1), ["slow"]);
    assert!(server.log().contains("cannot deliver: no answer within the `timeout` of 300ms"));

    ["never", "after"].iter().for_each(|text| server.send(1, text));
    await_status(&server, |sink| sink["lag_seconds"].as_f64() > Some(0.5));
    server.send(2, "other");
    assert_eq!(receiver.await_texts(2), ["slow", "other"]);

    site.configure(&config(&receiver.sink("timeout = '1h'")));
    server.reload();
    server.stop();
}

#[test]
fn a_sink_that_is_down_holds_up_no_other_and_catches_up_in_order_at_its_new_address() {
    let both = |sink: &str| {
        format!("[sinks.out]\n{sink}\n{}", ONE_CUSTOMER.replace("['events']", "['events', 'out']"))
    };
    let site = Site::new(&both(&webhook_at(steady_port(), "")));
    let server = site.serve();
    let ledger = server.load(|load| load.until = Until::Messages(10_000)).wait().ledger;
    assert!(ledger.audit_file(&site.path("events.jsonl"), PATIENCE).unwrap().is_clean());
    assert!(await_failure(&server).contains("Connection refused"));
    assert_eq!(server.log().matches("cannot deliver: ").count(), 1);

    let seen = AtomicUsize::new(0);
    let flaky = move |_: &_| {
        if seen.fetch_add(1, Ordering::Relaxed).is_multiple_of(20) { 503 } else { 200 }
    };
    let receiver = Receiver::start(flaky);
    site.configure(&both(&receiver.sink("batch = 10")));
    server.reload();
    await_delivered(&server, 10_000);
    assert!(audit(&site, &ledger, || receiver.taken()).is_clean());
}

#[test]
fn a_server_that_is_killed_under_load_loses_nothing_and_keeps_order() {
    let receiver = Receiver::start(|_| {
        thread::sleep(Duration::from_millis(rand::random_range(0..40)));
        200
    });
    let site = Site::new(&config(&receiver.sink("")));
    let server = site.serve();
    let ledger = server.load(|load| load.until = Until::Messages(4000)).wait().ledger;
    await_delivered(&server, 2000);
    drop(server);
    let _server = site.serve();
    audit(&site, &ledger, || receiver.taken());
}

#[test]
fn a_sink_that_comes_back_under_its_name_goes_on_where_it_was() {
    let port = steady_port();
    let site = Site::new(&config(&webhook_at(port, "")));
    let server = site.serve();
    server.send(1, "owed");
    await_failure(&server);

    let receiver = Receiver::start(|_| 200);
    site.configure(&config(&receiver.sink("")).replace("out", "renamed"));
    server.reload();
    server.send(1, "new");
    assert_eq!(receiver.await_texts(1), ["new"]);
    site.configure(&config(&receiver.sink("")));
    server.reload();
    server.stop();
    assert_eq!(receiver.await_texts(2), ["new", "owed"]);
}

#[test]
fn many_sinks_share_a_few_threads() {
    let customers: String = (0..300).map(|n| customer(&format!("c{n}"), n * 10, "")).collect();
    let site = Site::new(&customers);
    let server = site.serve();
    (0..300).for_each(|n| server.send(n * 10, "x"));
    (0..300).for_each(|n| _ = site.await_lines(&format!("c{n}.jsonl"), 1));
    assert!(server.threads() < 100, "{} threads", server.threads());
}
