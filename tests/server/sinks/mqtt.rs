//! Against Mosquitto.

use std::collections::BTreeSet;
use std::sync::{Arc, mpsc};
use std::thread;

use parking_lot::Mutex;
use rumqttc::{Client, Event, MqttOptions, Packet, QoS};
use rustix::process::Signal;

use super::*;
use crate::service::Service;

/// Topics and their events.
type Heard = Arc<Mutex<Vec<(String, Value)>>>;

/// Its own port is plain. The one that is returned has TLS.
fn mosquitto(more: &str) -> (Service, u16) {
    let (mut service, secure) = (Service::new(), steady_port());
    let settings = format!(
        "user root\nmax_queued_messages 100000\npassword_file passwords\n\
         listener {secure} 127.0.0.1\ncertfile cert.pem\nkeyfile key.pem\n\
         listener {} 127.0.0.1\n{more}\n",
        service.port
    );
    service.home.write("mosquitto.conf", settings);
    service.home.write("acl", "user me\ntopic readwrite open/#\n");
    service.run("mosquitto_passwd", "-c -b passwords me p@ss");
    service.start("mosquitto", "-c mosquitto.conf");
    (service, secure)
}

fn sink(service: &Service, more: &str) -> String {
    format!("type = 'mqtt'\nurl = 'mqtt://me:p%40ss@127.0.0.1:{}'\n{more}", service.port)
}

/// Listens until the broker ends. At QoS 0, it is sent each message before the publisher's
/// acknowledgement is, so it hears all that was acknowledged.
fn subscribe(service: &Service, heard: &Heard) {
    let mut options = MqttOptions::new("listener", "127.0.0.1", service.port);
    options.set_credentials("me", "p@ss");
    let (client, mut connection) = Client::new(options, 1);
    client.subscribe("#", QoS::AtMostOnce).unwrap();
    let (heard, (subscribed, wait)) = (heard.clone(), mpsc::channel());
    thread::spawn(move || {
        let _client = client;
        for event in connection.iter().map_while(Result::ok) {
            match event {
                Event::Incoming(Packet::SubAck(_)) => subscribed.send(()).unwrap(),
                Event::Incoming(Packet::Publish(message)) => {
                    let event = serde_json::from_slice(&message.payload).unwrap();
                    heard.lock().push((message.topic, event));
                }
                _ => {}
            }
        }
    });
    wait.recv_timeout(PATIENCE).unwrap();
}

fn await_heard(heard: &Heard, count: usize) -> (Vec<String>, Vec<Value>) {
    eventually("messages", || Some(heard.lock().clone()).filter(|all| all.len() >= count))
        .into_iter()
        .unzip()
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn a_broker_that_is_killed_under_load_loses_nothing_and_keeps_order() {
    let ((mut broker, _), heard) = (mosquitto(""), Heard::default());
    subscribe(&broker, &heard);
    let site = Site::new(&config(&sink(&broker, "")));
    let server = site.serve();
    let ledger = broker.kill_under_load(&server, |broker| {
        // A broker keeps nothing for a listener that has not come back yet.
        server.signal(Signal::STOP);
        broker.restart();
        subscribe(broker, &heard);
        server.signal(Signal::CONT);
    });
    audit(&site, &ledger, || await_heard(&heard, 0).1);
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn events_arrive_over_tls_unless_they_are_too_large() {
    let ((broker, secure), heard) = (mosquitto("max_packet_size 2000"), Heard::default());
    subscribe(&broker, &heard);
    let sink = |more: &str| {
        let url = format!("mqtts://127.0.0.1:{secure}");
        decoded(&format!("type = 'mqtt'\nurl = '{url}'\nusername = 'me'\n{more}"))
    };
    let check = |more: &str| Site::new(&sink(more)).run(&["check", "--connect"]);
    check("password = 'p@ss'").fails("UnknownIssuer");
    check(&broker.ca_file()).fails("check `username` and `password`");

    let site = Site::new(&sink(&format!("password = 'p@ss'\n{}", broker.ca_file())));
    site.run(&["check", "--connect"]).ok();
    let server = site.serve();
    server.send(1, [b'x'; 1000]);
    send_hostile(&server);
    let (topics, events) = await_heard(&heard, 2);
    assert_hostile(&events);
    assert_eq!(topics, ["burstline/all/300234990000001/mo"; 2]);
    assert!(await_letters(&server, 1)[0]["reason"].to_string().contains("2000 bytes at most"));
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn an_event_for_a_forbidden_topic_is_kept() {
    let ((broker, _), heard) = (mosquitto("acl_file acl"), Heard::default());
    subscribe(&broker, &heard);
    let site = Site::new(&config(&sink(&broker, "topic = 'shut/{imei}'")));
    let server = site.serve();
    server.send(1, "a");
    assert!(await_failure(&server).contains("NotAuthorized for the topic shut/300234990000001"));
    site.configure(&config(&sink(&broker, "topic = 'open/{type}'")));
    server.reload();
    assert_eq!(await_heard(&heard, 1).0, ["open/mo"]);
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn a_size_limit_that_the_broker_does_not_announce_costs_only_the_large_event() {
    let ((mut broker, _), heard) = (mosquitto("message_size_limit 1500"), Heard::default());
    let site = Site::new(&config(&sink(&broker, "")));
    broker.kill();
    let server = site.serve();
    // A backlog, so that the large one is in flight among others.
    (0..20).for_each(|device| server.send(device, vec![b'x'; if device == 9 { 1000 } else { 1 }]));
    server.send(9, "after");
    server.signal(Signal::STOP);
    broker.restart();
    subscribe(&broker, &heard);
    server.signal(Signal::CONT);
    eventually("all the others", || {
        let ids: BTreeSet<_> =
            heard.lock().iter().map(|(_, event)| event["id"].to_string()).collect();
        (ids.len() == 20).then_some(())
    });
    let letters = await_letters(&server, 1);
    assert!(letters.len() == 1 && letters[0]["reason"].to_string().contains("takes no message of"));
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn a_broker_that_acknowledges_nothing_is_turned_down() {
    let (broker, _) = mosquitto("max_qos 0");
    Site::new(&config(&sink(&broker, ""))).run(&["check", "--connect"]).fails("allows only QoS 0");
}
