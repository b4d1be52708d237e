//! Against `nats-server`, and against a scripted one for the answers of older versions.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use async_nats::jetstream::{self, stream};

use super::*;
use crate::service::{Service, block_on};

fn nats(more: &str) -> Service {
    let mut service = Service::new();
    let settings = format!(
        "listen: 127.0.0.1:{}\njetstream {{ store_dir: store }}\nallow_non_tls: true\n\
         tls {{ cert_file: cert.pem, key_file: key.pem }}\n\
         authorization {{ user: me, password: \"p@ss\" }}\n{more}",
        service.port
    );
    service.home.write("nats.conf", settings);
    service.start("nats-server", "-c nats.conf");
    service
}

fn sink(service: &Service, more: &str) -> String {
    format!("type = 'nats'\nurl = 'nats://me:p%40ss@127.0.0.1:{}'\n{more}", service.port)
}

async fn connect(service: &Service) -> jetstream::Context {
    let options = async_nats::ConnectOptions::with_user_and_password("me".into(), "p@ss".into());
    jetstream::new(options.connect(format!("127.0.0.1:{}", service.port)).await.unwrap())
}

/// The subject and message id of all that the stream `SBD` holds, and the events.
fn stored(service: &Service) -> (Vec<[String; 2]>, Vec<Value>) {
    block_on(async {
        let stream = connect(service).await.get_stream("SBD").await.unwrap();
        let mut all = Vec::new();
        for sequence in 1..=stream.cached_info().state.last_sequence {
            let message = stream.get_raw_message(sequence).await.unwrap();
            let id = message.headers.get(async_nats::header::NATS_MESSAGE_ID).unwrap().to_string();
            let event: Value = serde_json::from_slice(&message.payload).unwrap();
            all.push(([message.subject.to_string(), id], event));
        }
        all.into_iter().unzip()
    })
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn a_server_that_is_killed_under_load_stores_each_event_once_and_in_order() {
    let mut nats = nats("");
    let site = Site::new(&config(&sink(&nats, "stream = 'SBD'")));
    let server = site.serve();
    let ledger = nats.kill_under_load(&server, Service::restart);
    assert!(audit(&site, &ledger, || stored(&nats).1).is_clean());
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn events_wait_for_a_stream_and_arrive_over_tls_unless_they_are_too_large() {
    let nats = nats("max_payload: 3000");
    let check = |sink: String| Site::new(&config(&sink)).run(&["check", "--connect"]);
    check(sink(&nats, "").replace("nats:", "tls:")).fails("UnknownIssuer");
    check(sink(&nats, "password = 'other'")).fails("authorization violation");
    check(sink(&nats, "")).fails("takes burstline.*.*.*; create one");

    let site = Site::new(&decoded(&sink(&nats, &nats.ca_file())));
    let server = site.serve();
    // Too large for the stream, and for the server.
    [1000, 1900].into_iter().for_each(|len| server.send(1, vec![b'x'; len]));
    send_hostile(&server);
    assert!(await_failure(&server).starts_with("no stream"));
    let stream = stream::Config {
        name: "SBD".into(),
        subjects: vec!["burstline.>".into()],
        max_message_size: 2000,
        ..Default::default()
    };
    block_on(async { connect(&nats).await.create_stream(stream).await.unwrap() });
    assert!(site.run(&["check", "--connect"]).ok().contains("the stream SBD"));

    await_delivered(&server, 2);
    await_dead_letters(&server, 2);
    let (labels, events) = stored(&nats);
    assert_hostile(&events);
    let id = format!("{}-0", events[0]["id"].as_str().unwrap());
    assert_eq!(labels[0], ["burstline.all.300234990000001.mo", &id]);
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn a_stream_without_a_leader_is_not_called_missing() {
    let mut servers = [(); 3].map(|()| Service::new());
    let peers = [(); 3].map(|()| steady_port());
    let routes = peers.map(|port| format!("nats://127.0.0.1:{port}"));
    for (index, server) in servers.iter_mut().enumerate() {
        let settings = format!(
            "server_name: n{index}\nlisten: 127.0.0.1:{}\njetstream {{ store_dir: store }}\n\
             cluster {{ name: c, listen: 127.0.0.1:{}, routes: {routes:?} }}",
            server.port, peers[index]
        );
        server.home.write("nats.conf", settings);
        server.start("nats-server", "-c nats.conf");
    }
    let subjects = vec!["burstline.>".into()];
    let stream =
        stream::Config { name: "SBD".into(), subjects, num_replicas: 3, ..Default::default() };
    let info = eventually("the stream", || {
        block_on(async {
            let mut jetstream = connect(&servers[0]).await;
            jetstream.set_timeout(std::time::Duration::from_secs(1));
            Some(jetstream.create_stream(stream.clone()).await.ok()?.cached_info().clone())
        })
    });
    let leader: usize = info.cluster.unwrap().leader.unwrap()[1..].parse().unwrap();
    let site = Site::new(&config(&sink(&servers[(leader + 1) % 3], "")));
    let server = site.serve();
    server.send(1, "a");
    await_delivered(&server, 1);

    let lost = [leader, (leader + 2) % 3];
    lost.into_iter().for_each(|index| servers[index].kill());
    server.send(1, "b");
    let status = await_status(&server, |sink| sink["last_error"].to_string().contains("leader"));
    assert!(!server.log().contains("create one"), "{status}");
    lost.into_iter().for_each(|index| servers[index].restart());
    await_delivered(&server, 2);
}

/// Starts a server of `version` whose one stream is `SBD`, and returns the keys of a sink for it.
/// `publish` gives the answer to each event, or none for "no responders".
fn scripted(
    version: &'static str,
    publish: impl Fn() -> Option<&'static str> + Clone + Send + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let sink = format!("type = 'nats'\nurl = 'nats://{}'", listener.local_addr().unwrap());
    let serve = move |mut stream: TcpStream| -> io::Result<()> {
        let info = serde_json::json!({ "version": version, "headers": true, "max_payload": 65536 });
        write!(stream, "INFO {info}\r\n")?;
        let (mut reader, mut subscription) = (BufReader::new(stream.try_clone()?), String::new());
        while let Some(line) = reader.by_ref().lines().next().transpose()? {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["PING"] => write!(stream, "PONG\r\n")?,
                ["SUB", .., id] => subscription = id.to_owned(),
                ["PUB" | "HPUB", subject, inbox, .., len] => {
                    reader.read_exact(&mut vec![0; len.parse::<usize>().unwrap() + 2])?;
                    let names = r#"{"total":1,"streams":["SBD"]}"#;
                    let to = format!("{inbox} {subscription}");
                    match subject.starts_with("$JS").then_some(names).or_else(&publish) {
                        Some(body) => write!(stream, "MSG {to} {}\r\n{body}\r\n", body.len())?,
                        None => write!(stream, "HMSG {to} 16 16\r\nNATS/1.0 503\r\n\r\n\r\n")?,
                    }
                }
                _ => {}
            }
        }
        Ok(())
    };
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let serve = serve.clone();
            thread::spawn(move || serve(stream));
        }
    });
    sink
}

#[test]
fn a_duplicate_with_sequence_0_is_not_delivered_and_an_old_server_gets_a_warning() {
    let has_room = Arc::new(AtomicBool::new(false));
    let room = has_room.clone();
    let site =
        Site::new(&config(&scripted("2.10.27", move || match room.load(Ordering::Relaxed) {
            true => Some(r#"{"stream":"SBD","seq":6}"#),
            false => Some(r#"{"stream":"SBD","seq":0,"duplicate":true}"#),
        })));
    assert!(site.run(&["check", "--connect"]).ok().contains("warning: NATS 2.10.27"));
    let mut server = site.serve();
    server.send(1, "a");
    let status = await_status(&server, |sink| sink["failing"] == true || sink["delivered"] == 1);
    assert_eq!(status["delivered"], 0);
    assert!(await_failure(&server).contains("may not have stored it"));
    server.await_log("NATS 2.10.27");
    has_room.store(true, Ordering::Relaxed);
    await_delivered(&server, 1);
}

#[test]
fn an_election_is_named_with_its_stream() {
    let site = Site::new(&config(&scripted("2.11.0", || None)));
    assert!(!site.run(&["check", "--connect"]).ok().contains("warning"));
    let server = site.serve();
    server.send(1, "a");
    let failure = await_failure(&server);
    assert!(failure.starts_with("the stream SBD") && failure.contains("no leader"), "{failure}");
}
