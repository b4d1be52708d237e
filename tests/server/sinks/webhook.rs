//! What a webhook's receiver gets.

use std::process::Command;
use std::sync::{Arc, Barrier};

use burstline_directip::{Coordinates, MoHeader, MoLocation, MoMessage, SessionStatus};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};

use super::*;
use crate::receiver::Receiver;
use crate::service::Service;

fn located_frame() -> Vec<u8> {
    let header = MoHeader {
        cdr: 7,
        imei: imei(1),
        status: SessionStatus::COMPLETED,
        momsn: 75,
        mtmsn: 3,
        time: 1_767_607_198,
    };
    let location =
        MoLocation { coordinates: Coordinates::from_degrees(-43.5, 172.25).unwrap(), cep_km: 2 };
    let mut frame = Vec::new();
    let message = MoMessage { header, location: Some(location), payload: Some(b"\0&+\n") };
    message.encode(&mut frame).unwrap();
    frame
}

#[test]
fn events_arrive_whole_with_their_headers_on_one_connection() {
    let receiver = Receiver::start(|_| 200);
    let site = Site::new(&decoded(&receiver.sink("headers = { X-Api-Key = 'k' }")));
    let server = site.serve();
    send_hostile(&server);
    let requests = receiver.await_requests(2);
    assert_hostile(&receiver.taken());
    for request in &requests {
        let id = format!("{}-0", request.events()[0]["id"].as_str().unwrap());
        let headers =
            ["content-type", "x-api-key", "webhook-id"].map(|name| &request.headers[name]);
        assert_eq!(headers, ["application/json", "k", &id]);
        assert_eq!((&*request.line, request.connection), ("POST /sbd", 0));
    }
}

#[test]
fn the_rockblock_format_is_a_form() {
    let receiver = Receiver::start(|_| 200);
    let site = Site::new(&config(&receiver.sink("format = 'RockBLOCK'")));
    let server = site.serve();
    server.exchange(&located_frame());
    let request = &receiver.await_requests(1)[0];
    assert_eq!(request.headers["content-type"], "application/x-www-form-urlencoded");
    assert_eq!(
        request.body,
        "imei=300234990000001&momsn=75&transmit_time=26-01-05+09%3A59%3A58&iridium_latitude=-43.5\
         &iridium_longitude=172.25&iridium_cep=2&iridium_session_status=0&data=00262b0a"
    );
}

#[test]
fn the_cloudconnect_format_is_replayed_only_when_it_is_named() {
    let receiver = Receiver::start(|_| 200);
    let site = Site::new(&config(&receiver.sink("format = 'cloudconnect'")));
    let server = site.serve();
    server.exchange(&located_frame());
    let expected = json!({ "api_version": 1, "data": {
        "mo_header": {
            "cdr_reference": 7, "session_status_int": 0, "session_status": "sbd_session_successful",
            "momsn": 75, "mtmsn": 3, "imei": "300234990000001",
            "time_of_session": "2026-01-05 09:59:58",
        },
        "location_information": { "cep_radius": 2, "latitude": "-43.50000", "longitude": "172.25000" },
        "payload": "00262b0a",
    }});
    assert_eq!(receiver.await_requests(1)[0].events()[0], expected);

    site.run(&["replay", "--all"]).ok();
    site.run(&["replay", "--all", "--sink", "out"]).ok();
    server.stop();
    assert_eq!(receiver.taken(), [expected.clone(), expected]);
    assert!(receiver.requests()[1].headers["webhook-id"].ends_with("-2"));
}

#[test]
fn different_devices_are_in_flight_at_once() {
    let all_here = Barrier::new(8);
    let receiver = Receiver::start(move |_| {
        all_here.wait();
        200
    });
    let site = Site::new(&config(&receiver.sink("concurrency = 8")));
    let server = site.serve();
    (0..16).for_each(|device| server.send(device, "x"));
    let requests = receiver.await_requests(16);
    assert_eq!(requests.iter().map(|request| request.connection).max(), Some(7));
}

#[test]
fn a_backlog_goes_in_batches_and_a_lone_event_in_an_array() {
    let port = steady_port();
    let site = Site::new(&config(&crate::receiver::webhook_at(port, "batch = 4")));
    let server = site.serve();
    (0..9).for_each(|number| server.send(1, number.to_string()));
    server.stop();

    let receiver = Receiver::start_at(port, None, |_| 200);
    site.serve().stop();
    assert_eq!(receiver.await_texts(9).concat(), "012345678");
    let len = |body: &str| serde_json::from_str::<Vec<Value>>(body).unwrap().len();
    assert_eq!(
        receiver.requests().iter().map(|sent| len(&sent.body)).collect::<Vec<_>>(),
        [4, 4, 1]
    );
}

#[test]
#[ignore = "needs Python with standardwebhooks"]
fn the_published_library_verifies_the_signatures() {
    const VERIFY: &str = "import json, sys, standardwebhooks as s\n\
                          s.Webhook(sys.argv[1]).verify(sys.argv[2], json.loads(sys.argv[3]))";
    let encoded = "whsec_YSBzZWNyZXQgb2YgMjMgbGV0dGVycyE=";
    for (secret, more) in [(encoded, ""), ("a secret of 23 letters!", "batch = 2")] {
        let receiver = Receiver::start(|_| 200);
        let site = Site::new(&config(&receiver.sink(&format!("secret = '{secret}'\n{more}"))));
        let server = site.serve();
        server.send(1, HOSTILE);
        let request = &receiver.await_requests(1)[0];
        let verify = |body: &str| {
            let headers = json!(request.headers).to_string();
            Output::of(Command::new("python3").args(["-c", VERIFY, encoded, body, &headers]))
        };
        verify(&request.body).ok();
        assert!(
            verify(&request.body.replace("all", "any")).stderr.contains("No matching signature")
        );
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_certificate_is_trusted_only_for_its_authority_and_name() {
    let keys = Service::new();
    #[expect(deprecated, reason = "it is the one that the server is built with")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(
            vec![CertificateDer::from_pem_file(keys.home.path("cert.pem")).unwrap()],
            PrivateKeyDer::from_pem_file(keys.home.path("key.pem")).unwrap(),
        );
    let receiver = Receiver::start_at(0, Some(Arc::new(tls.unwrap())), |_| 200);
    let sink = |more: &str| config(&receiver.sink(more).replace("http:", "https:"));

    Site::new(&sink("")).run(&["check", "--connect"]).fails("UnknownIssuer");
    let misnamed = sink(&keys.ca_file()).replace("127.0.0.1", "localhost");
    Site::new(&misnamed).run(&["check", "--connect"]).fails("not valid for name");
    let site = Site::new(&sink(&keys.ca_file()));
    let server = site.serve();
    server.send(1, "a");
    assert_eq!(receiver.await_texts(1), ["a"]);
}
