//! Against Mosquitto, and against a scripted broker for what Mosquitto never does.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, mpsc};
use std::thread;

use bytes::BytesMut;
use parking_lot::Mutex;
use rumqttc::v5::mqttbytes::v5;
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
    assert!(await_dead_letters(&server, 1)[0]["reason"].to_string().contains("2000 bytes at most"));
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
    let letters = await_dead_letters(&server, 1);
    assert!(letters.len() == 1 && letters[0]["reason"].to_string().contains("takes no message of"));
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn a_broker_that_acknowledges_nothing_is_turned_down() {
    let (broker, _) = mosquitto("max_qos 0");
    Site::new(&config(&sink(&broker, ""))).run(&["check", "--connect"]).fails("allows only QoS 0");
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn the_nodes_of_a_cluster_and_a_check_do_not_share_a_client_id() {
    let ((broker, _), heard) = (mosquitto(""), Heard::default());
    subscribe(&broker, &heard);
    let (mut nats, config) = (Service::new(), config(&sink(&broker, "client_id = 'sbd'")));
    let settings = "jetstream { store_dir: store }\nmax_payload: 8MB";
    nats.home.write("nats.conf", format!("listen: 127.0.0.1:{}\n{settings}", nats.port));
    nats.start("nats-server", "-c nats.conf");
    let cluster = format!("[cluster]\nnats = ['nats://127.0.0.1:{}']\nreplicas = 1", nats.port);
    let sites = [(); 2].map(|()| Site::new(&format!("{config}{cluster}")));
    let _nodes = sites.each_ref().map(Site::serve);
    let alone = Site::new(&config);
    let server = alone.serve();
    server.send(1, "a");
    await_heard(&heard, 1);
    alone.run(&["check", "--connect"]).ok();

    let log = eventually("the nodes and the check to connect", || {
        let log = std::fs::read_to_string(broker.home.path("log")).unwrap();
        (log.matches(" as sbd-").count() >= 3).then_some(log)
    });
    assert_eq!(log.matches(" as sbd ").count(), 1, "{log}");
    assert!(!log.contains("already connected"), "{log}");
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn a_certificate_of_version_1_is_trusted_only_when_it_is_pinned() {
    let (mut broker, secure) = mosquitto("");
    // As the manual of Mosquitto makes it. Newer releases of OpenSSL make version 3.
    let request = "-newkey rsa:2048 -nodes -keyout key.pem -subj /CN=localhost -out cert.csr";
    broker.run("openssl", &format!("req {request}"));
    broker.run("openssl", "x509 -req -in cert.csr -CA ca.pem -CAkey ca.key -out cert.pem -days 2");
    broker.kill();
    broker.restart();
    let check = |host: &str, trusted: &str| {
        let sink = format!("type = 'mqtt'\nurl = 'mqtts://me:p%40ss@{host}:{secure}'\n");
        let ca_file = broker.ca_file().replace("ca.pem", trusted);
        Site::new(&config(&(sink + &ca_file))).run(&["check", "--connect"])
    };
    check("localhost", "cert.pem").ok();
    check("localhost", "ca.pem").fails("put that very certificate in `ca_file`");
    check("127.0.0.1", "cert.pem").fails("not valid for name");
}

/// Starts a broker that writes what `answer` returns for each packet, and hangs up after a
/// DISCONNECT. Returns the keys of a sink for it, and all the packets that it has read.
fn scripted(
    mut answer: impl FnMut(&v5::Packet) -> Vec<u8> + Send + 'static,
) -> (String, Arc<Mutex<Vec<v5::Packet>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let sink = format!("type = 'mqtt'\nurl = 'mqtt://{}'\n", listener.local_addr().unwrap());
    let packets = Arc::<Mutex<Vec<_>>>::default();
    let seen = packets.clone();
    thread::spawn(move || {
        'accept: for mut stream in listener.incoming().flatten() {
            let (mut buffer, mut chunk) = (BytesMut::new(), [0; 4096]);
            while let Ok(len @ 1..) = stream.read(&mut chunk) {
                buffer.extend_from_slice(&chunk[..len]);
                while let Ok(packet) = v5::Packet::read(&mut buffer, None) {
                    let reply = answer(&packet);
                    seen.lock().push(packet);
                    if stream.write_all(&reply).is_err() || reply.first() == Some(&0xe0) {
                        continue 'accept;
                    }
                }
            }
        }
    });
    (sink, packets)
}

/// Accepts everything. `properties` go into the CONNACK.
fn accept(packet: &v5::Packet, properties: &[u8]) -> Vec<u8> {
    let len = properties.len() as u8;
    match packet {
        v5::Packet::Connect(..) => [&[0x20, 3 + len, 0, 0, len], properties].concat(),
        v5::Packet::Publish(message) => [[0x40, 2], message.pkid.to_be_bytes()].concat(),
        _ => vec![0xd0, 0],
    }
}

#[test]
fn a_disconnect_for_a_large_packet_costs_only_the_large_event() {
    for disconnect in [&[0xe0, 1, 0x95][..], &[0xe0, 2, 0x95, 0]] {
        let mut has_disconnected = false;
        let (sink, _) = scripted(move |packet| match packet {
            v5::Packet::Publish(message) if message.payload.len() > 1500 => {
                has_disconnected = true;
                disconnect.to_vec()
            }
            // An older message is still unacknowledged when the large one comes.
            v5::Packet::Publish(_) if !has_disconnected => Vec::new(),
            _ => accept(packet, &[]),
        });
        let site = Site::new(&config(&sink));
        let server = site.serve();
        server.send(1, "before");
        server.send(2, [b'x'; 1000]);
        server.send(2, "after");
        await_delivered(&server, 2);
        assert_eq!(text_of(&await_dead_letters(&server, 1)[0]["event"]).len(), 1000);
    }
}

#[test]
fn the_keep_alive_of_the_broker_replaces_ours() {
    let count = |packets: &Mutex<Vec<v5::Packet>>| {
        let packets = packets.lock();
        let pings = packets.iter().filter(|packet| matches!(packet, v5::Packet::PingReq(_)));
        let connects = packets.iter().filter(|packet| matches!(packet, v5::Packet::Connect(..)));
        (connects.count(), pings.count())
    };
    let [(never, quiet), (often, pinged)] =
        [0, 1].map(|seconds| scripted(move |packet| accept(packet, &[0x13, 0, seconds])));
    let config = config(&never).replace("['out']", "['out', 'often']");
    let site = Site::new(&format!("{config}[sinks.often]\n{often}"));
    let server = site.serve();
    eventually("two pings", || (count(&pinged).1 >= 2).then_some(()));
    server.send(1, "a");
    await_delivered(&server, 1);
    assert_eq!((count(&quiet), count(&pinged).0), ((1, 0), 1));
}

#[test]
fn a_broker_that_stops_answering_pings_is_connected_to_again() {
    let (sink, packets) = scripted(|packet| match packet {
        v5::Packet::PingReq(_) => Vec::new(),
        _ => accept(packet, &[0x13, 0, 1]),
    });
    let site = Site::new(&config(&sink));
    let server = site.serve();
    eventually("a ping", || (packets.lock().len() > 1).then_some(()));
    eventually("the connection to be given up", || {
        server.send(1, "a");
        server.log().contains("did not answer a ping").then_some(())
    });
    let connects = |packet: &&v5::Packet| matches!(packet, v5::Packet::Connect(..));
    eventually("a new one", || (packets.lock().iter().filter(connects).count() > 1).then_some(()));
}

#[test]
fn no_more_messages_are_in_flight_than_the_broker_allows() {
    let (sink, packets) = scripted(|packet| match packet {
        v5::Packet::Publish(_) => Vec::new(),
        _ => accept(packet, &[0x21, 0, 2]),
    });
    let site = Site::new(&config(&(sink + "timeout = '2s'")));
    let server = site.serve();
    (0..5).for_each(|device| server.send(device, "a"));
    await_failure(&server);
    let packets = packets.lock();
    let first = packets[1..].iter().take_while(|packet| matches!(packet, v5::Packet::Publish(_)));
    assert_eq!(first.count(), 2);
}

#[test]
fn a_check_passes_at_a_broker_that_allows_only_the_configured_client_id() {
    let (sink, _) = scripted(|packet| match packet {
        v5::Packet::Connect(hello, ..) if hello.client_id != "sbd" => vec![0x20, 3, 0, 0x85, 0],
        _ => accept(packet, &[]),
    });
    let check = |id| Site::new(&config(&format!("{sink}{id}"))).run(&["check", "--connect"]);
    check("client_id = 'sbd'").ok();
    check("").fails("check `client_id`");
}
