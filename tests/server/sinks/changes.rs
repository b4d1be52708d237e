//! A sink's name may pass to another address or customer, and no event goes to a stranger.

use std::fs;

use serde_json::json;

use super::*;
use crate::receiver::{Receiver, webhook_at};

/// The sink `out`, and a customer for each name, which has the device of that number.
fn listed_by(sink: &str, customers: &[(&str, u64)]) -> String {
    let customer = |(name, device): &(&str, u64)| {
        format!("[customers.{name}]\ndevices = ['{}']\nsinks = ['out']\n", imei(*device))
    };
    format!("[sinks.out]\n{sink}\n{}", customers.iter().map(customer).collect::<String>())
}

fn send_backlog(server: &Server<'_>) {
    [(1, "old 1"), (2, "stays"), (1, "old 2")].iter().for_each(|(to, text)| server.send(*to, text));
    eventually("the events", || (server.list("/v1/events?limit=9").len() == 3).then_some(()));
}

#[test]
fn a_backlog_follows_a_sink_to_a_new_address_only_for_customers_who_still_list_it() {
    for how in ["reload", "restart", "remove and add"] {
        let down = webhook_at(steady_port(), "");
        let site = Site::new(&listed_by(&down, &[("old", 1), ("stays", 2)]));
        let mut server = site.serve();
        send_backlog(&server);
        if how == "remove and add" {
            site.configure("");
            server.reload();
        }

        let receiver = Receiver::start(|_| 200);
        site.configure(&listed_by(&receiver.sink(""), &[("new", 1), ("stays", 2)]));
        if how == "restart" {
            drop(server);
            server = site.serve();
        } else {
            server.reload();
        }
        receiver.await_texts(1);
        server.send(1, "new");
        assert_eq!(receiver.await_texts(2), ["stays", "new"], "{how}");
        for letter in await_dead_letters(&server, 2) {
            assert_eq!(letter["event"]["customer"], "old");
            assert!(letter["reason"].to_string().contains("does not list this sink"));
        }
    }
}

#[test]
fn a_file_at_a_new_path_gets_no_backlog_of_a_former_customer() {
    let file = |path: &str| format!("type = 'file'\npath = '{path}'");
    let site = Site::new(&listed_by(&file("burstline.toml/x"), &[("old", 1), ("stays", 2)]));
    let server = site.serve();
    send_backlog(&server);
    site.configure(&listed_by(&file("events.jsonl"), &[("stays", 2)]));
    server.reload();
    await_dead_letters(&server, 2);
    assert_eq!(text_of(&site.events(1)[0]), "stays");
}

#[test]
fn at_the_same_address_a_former_customer_gets_its_backlog_also_after_a_restart() {
    let port = steady_port();
    let site = Site::new(&listed_by(&webhook_at(port, ""), &[("old", 1), ("stays", 2)]));
    let server = site.serve();
    send_backlog(&server);
    site.configure(&listed_by(&webhook_at(port, "concurrency = 1"), &[("stays", 2)]));
    server.reload();
    server.stop();

    let receiver = Receiver::start_at(port, None, |_| 200);
    let server = site.serve();
    assert_eq!(receiver.await_texts(3), ["old 1", "stays", "old 2"]);
    await_dead_letters(&server, 0);
}

#[test]
fn neither_a_resend_nor_a_replay_reaches_a_sink_that_the_customer_does_not_list() {
    let refusing = Receiver::start(|_| 400);
    let site = Site::new(&listed_by(&refusing.sink(""), &[("old", 1), ("stays", 2)]));
    let server = site.serve();
    send_backlog(&server);
    let letters = await_dead_letters(&server, 3);
    let foreign = letters.iter().find(|letter| letter["event"]["customer"] == "old").unwrap();

    let receiver = Receiver::start(|_| 200);
    let config = listed_by(&receiver.sink(""), &[("new", 1), ("stays", 2)]);
    site.configure(&format!("{config}[customers.old]\ndevices = ['{}']\n", imei(3)));
    server.reload();
    site.run(&["dead-letters", "resend", foreign["id"].as_str().unwrap()]).fails("does not list");
    let (_, answer) = server.call("POST /v1/dead-letters/resend", json!({}));
    assert_eq!(answer, json!({ "resent": 1, "kept": 2 }));
    site.run(&["replay", "--all", "--sink", "out"]).ok();
    await_dead_letters(&server, 2);
    server.stop();
    assert_eq!(receiver.await_texts(2), ["stays", "stays"]);
}

#[test]
fn a_reload_that_cannot_save_where_a_new_sink_starts_is_refused() {
    let site = Site::new(&customer("a", 0, ""));
    let server = site.serve();
    let obstacle = site.path("data/sinks.new");
    eventually("no save to be under way", || fs::create_dir(&obstacle).ok());
    site.configure(&(customer("a", 0, "") + &customer("b", 10, "")));
    assert!(server.reload().contains("not reloaded"));
    assert!(server.get("/v1/status")["reload_error"].to_string().contains("sinks.json"));
    server.send(1, "goes on");
    eventually("the event", || (server.list("/v1/events?limit=9").len() == 1).then_some(()));

    fs::remove_dir(&obstacle).unwrap();
    assert!(!server.reload().contains("not reloaded"));
    server.send(11, "new");
    ["a.jsonl", "b.jsonl"].iter().for_each(|file| _ = site.await_lines(file, 1));
}
