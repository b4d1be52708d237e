//! `check --connect`, and what errors may show.

use super::*;
use crate::receiver::{Answer, Receiver};

const SECRET: &str = "hunter2";

#[test]
fn every_sink_that_is_down_is_named_and_no_secret_is() {
    let port = steady_port();
    let sinks = [("webhook", "http"), ("mqtt", "mqtt"), ("nats", "nats"), ("postgres", "postgres")];
    let tables = sinks.map(|(kind, scheme)| {
        let url = format!("{scheme}://me:${{file:secret}}@127.0.0.1:{port}/{SECRET}");
        format!("[sinks.{kind}]\ntype = '{kind}'\nurl = '{url}'\n")
    });
    let all = "['events', 'webhook', 'mqtt', 'nats', 'postgres']";
    let site = Site::new(&(tables.concat() + &ONE_CUSTOMER.replace("['events']", all)));
    site.write("secret", SECRET);
    site.run(&["check"]).ok();
    let checked = site.run(&["check", "--connect"]);
    checked.fails("Connection refused");
    assert!(checked.stdout.contains("sink events: events.jsonl can be written"));

    let mut server = site.serve();
    server.send(1, "a");
    site.events(1);
    for (kind, scheme) in sinks {
        let line = checked.stderr.lines().find(|line| line.contains(&format!("sinks.{kind}: ")));
        for line in [line.unwrap(), &server.await_log(&format!("sink={kind}"))] {
            let place = format!("{scheme}://127.0.0.1:{port}: ");
            assert!(line.contains(&place) && line.contains("Connection refused"), "{line}");
        }
    }
    let shown =
        [checked.stdout, checked.stderr, server.log(), server.get("/v1/status").to_string()];
    assert!(!shown.concat().contains(SECRET), "{shown:#?}");
    server.stop();
}

#[test]
fn a_webhook_is_tried_without_an_event() {
    let receiver =
        Receiver::start(|request| if request.headers.contains_key("x-key") { 405 } else { 401 });
    let check = |more| Site::new(&config(&receiver.sink(more))).run(&["check", "--connect"]);
    check("").fails("answered 401 Unauthorized; check `secret` and `headers`");
    assert!(check("headers.x-key = 'k'").ok().contains("sink out: http://127.0.0.1"));
    assert!(receiver.requests().iter().all(|request| request.line == "HEAD /sbd"));
    let not_pem = receiver.sink("ca_file = 'burstline.toml'").replace("http:", "https:");
    Site::new(&config(&not_pem))
        .run(&["check"])
        .fails("ca_file: burstline.toml holds no certificate");
}

#[test]
fn a_receiver_that_quotes_the_request_puts_no_secret_into_a_dead_letter() {
    let receiver = Receiver::start(|request| {
        let token = request.headers["authorization"].replace("Bearer ", "");
        Answer { body: format!("bad {} with {token}", request.line), ..400.into() }
    });
    let sink = receiver.sink(&format!("headers.Authorization = 'Bearer t{SECRET}'"));
    let site = Site::new(&config(&sink.replace("/sbd", &format!("/p{SECRET}?key=q{SECRET}"))));
    let server = site.serve();
    server.send(1, "a");
    let reason = await_dead_letters(&server, 1)[0]["reason"].to_string();
    assert!(reason.contains("bad POST ***?*** with ***"), "{reason}");
    assert!(!server.log().contains(SECRET));
}
