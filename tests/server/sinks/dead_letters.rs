//! What an endpoint refuses for good is kept, listed and can be sent again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use super::*;
use crate::receiver::{Answer, Receiver, webhook_at};

/// Answers a payload that is a number with that status, until it is fixed.
fn refusing_receiver(port: u16) -> (Receiver, Arc<AtomicBool>) {
    let fixed = Arc::new(AtomicBool::new(false));
    let is_fixed = fixed.clone();
    let receiver = Receiver::start_at(port, None, move |request| {
        match request.events().iter().find_map(|event| text_of(event).parse::<u16>().ok()) {
            Some(status) if !is_fixed.load(Ordering::Relaxed) => {
                Answer { body: "no\nthanks".into(), ..status.into() }
            }
            _ => 200.into(),
        }
    });
    (receiver, fixed)
}

#[test]
fn a_refused_event_is_set_aside_from_its_batch_and_the_rest_go_on() {
    let port = steady_port();
    let site = Site::new(&config(&webhook_at(port, "batch = 100")));
    let server = site.serve();
    ["a", "400", "b", "c", "413", "422", "d"].iter().for_each(|text| server.send(1, text));
    server.stop();
    let (receiver, fixed) = refusing_receiver(port);
    site.serve().stop();
    assert_eq!(receiver.await_texts(4), ["a", "b", "c", "d"]);

    site.delete_index();
    let server = site.serve();
    let letters = await_dead_letters(&server, 3);
    let texts: Vec<_> = letters.iter().map(|letter| text_of(&letter["event"])).collect();
    assert_eq!(texts, ["422", "413", "400"]);
    let listing = site.run(&["dead-letters", "list", "--sink", "out"]).ok();
    assert_eq!(listing.lines().count(), 3);
    assert!(listing.ends_with("answered 400 Bad Request: no\\nthanks\n"), "{listing}");
    let next = server.get("/v1/dead-letters?limit=2")["next"].take();
    let rest = server.get(&format!("/v1/dead-letters?cursor={}", next.as_str().unwrap()));
    assert_eq!(rest, json!({ "items": [letters[2]], "next": null }));

    // Refused again, each is listed once, under the same id.
    assert_eq!(site.run(&["dead-letters", "resend", "--all", "--json"]).json()["resent"], 3);
    let ids = |letters: &[Value]| letters.iter().map(|it| it["id"].clone()).collect::<Vec<_>>();
    assert_eq!(ids(&await_dead_letters(&server, 3)), ids(&letters));

    fixed.store(true, Ordering::Relaxed);
    let id = letters[1]["id"].as_str().unwrap();
    site.run(&["dead-letters", "resend", id]).ok();
    site.run(&["dead-letters", "resend", id]).fails("no running sink has a dead letter");
    site.run(&["dead-letters", "resend", "--sink", "otu"]).fails("there is no sink `otu`");
    site.run(&["dead-letters", "resend", "--sink", "out"]).ok();
    assert_eq!(receiver.await_texts(7)[4..], ["413", "400", "422"]);
    await_dead_letters(&server, 0);
}

#[test]
fn a_letter_that_was_sent_again_outlives_a_crash() {
    let (receiver, fixed) = refusing_receiver(0);
    let site = Site::new(&config(&receiver.sink("")));
    let server = site.serve();
    server.send(1, "400");
    let event = await_dead_letters(&server, 1)[0]["event"].take();
    server.stop();

    site.configure(&config(&webhook_at(steady_port(), "")));
    let server = site.serve();
    assert_eq!(server.call("POST /v1/dead-letters/resend", json!({})).1["resent"], 1);
    drop(server);
    fixed.store(true, Ordering::Relaxed);
    site.configure(&config(&receiver.sink("")));
    site.serve().stop();
    assert_eq!(receiver.taken(), [event]);
}

#[test]
fn a_customer_sees_its_own_letters_and_cannot_send_them_again() {
    let (receiver, _) = refusing_receiver(0);
    let mine = format!("[customers.mine]\ndevices = ['{}']\nsinks = ['out']\ntoken = 't'", imei(2));
    let site = Site::new(&(config(&receiver.sink("")) + &mine));
    let server = site.serve();
    (1..=2).for_each(|device| server.send(device, "422"));
    await_dead_letters(&server, 2);
    let (_, page) = server.call_as("t", "GET /v1/dead-letters", Value::Null);
    let letters = page["items"].as_array().unwrap();
    assert!(letters.len() == 1 && letters[0]["event"]["customer"] == "mine", "{page}");
    assert_eq!(server.call_as("t", "POST /v1/dead-letters/resend", json!({})).0, 403);
}
