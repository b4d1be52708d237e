//! Against `nats-server`.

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
    await_letters(&server, 2);
    let (labels, events) = stored(&nats);
    assert_hostile(&events);
    let id = format!("{}-0", events[0]["id"].as_str().unwrap());
    assert_eq!(labels[0], ["burstline.all.300234990000001.mo", &id]);
}
