//! What a webhook's receiver gets.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;
use std::sync::{Arc, Barrier};

use burstline_directip::{Coordinates, MoHeader, MoLocation, MoMessage, SessionStatus};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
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
    // Unused bits that are set, and characters that are not base64.
    let [unused_bits, stray] =
        ["whsec_YSBzZWNyZXQgb2YgMjMgbGV0dGVycyF", "whsec_YSBz ZWNy-ZXQg_b2Yg"];
    for (secret, encoded, more) in [
        (encoded, encoded, ""),
        ("a secret of 23 letters!", encoded, "batch = 2"),
        (unused_bits, unused_bits, ""),
        (stray, stray, ""),
    ] {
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
fn a_secret_that_verifiers_read_differently_gets_a_warning() {
    let warnings = |secret: &str| {
        let sink = crate::receiver::webhook_at(steady_port(), &format!("secret = '{secret}'"));
        let checked = Site::new(&config(&sink)).run(&["check"]);
        let warnings = checked.stderr.clone();
        checked.ok();
        warnings
    };
    assert!(warnings("whsec_QUJD-RA").contains("are left out of the key"));
    assert!(warnings("whsec_QUJDR").contains("the whole text is the key"));
    for secret in ["whsec_QUJDRB==", "any text"] {
        assert!(!warnings(secret).contains("whsec_"));
    }
}

#[test]
fn the_status_decides_when_the_body_never_ends() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let sink = crate::receiver::webhook_at(listener.local_addr().unwrap().port(), "timeout = '5s'");
    let receiver = std::thread::spawn(move || {
        [200, 422, 200].map(|status| {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream).read_line(&mut String::new()).unwrap();
            write!(stream, "HTTP/1.1 {status} X\r\nContent-Length: 100\r\n\r\npart").unwrap();
            stream
        })
    });
    let site = Site::new(&config(&sink));
    let server = site.serve();
    ["a", "b", "c"].into_iter().for_each(|text| server.send(1, text));
    assert_eq!(await_delivered(&server, 2)["last_error"].to_string().find("timeout"), None);
    assert_eq!(text_of(&await_dead_letters(&server, 1)[0]["event"]), "b");
    receiver.join().unwrap();
}

/// Presents `cert.pem` and signs with `key`, whether or not they belong together.
fn secure_receiver(
    keys: &Service,
    key: &str,
    version: &'static rustls::SupportedProtocolVersion,
) -> Receiver {
    #[expect(deprecated, reason = "it is the one that the server is built with")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let key = PrivateKeyDer::from_pem_file(keys.home.path(key)).unwrap();
    let identity = CertifiedKey::new(
        vec![CertificateDer::from_pem_file(keys.home.path("cert.pem")).unwrap()],
        provider.key_provider.load_private_key(key).unwrap(),
    );
    let tls = rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[version])
        .unwrap()
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    Receiver::start_at(0, Some(Arc::new(tls)), |_| 200)
}

#[test]
#[ignore = "needs openssl"]
fn a_pinned_certificate_needs_its_key_its_name_and_its_dates() {
    let keys = Service::new();
    let check = |key, version, host| {
        let sink = secure_receiver(&keys, key, version).sink(&keys.ca_file());
        let sink = sink.replace("ca.pem", "cert.pem").replace("http://127.0.0.1", host);
        Site::new(&config(&sink)).run(&["check", "--connect"])
    };
    for version in [&TLS12, &TLS13] {
        check("key.pem", version, "https://127.0.0.1").ok();
        check("ca.key", version, "https://127.0.0.1").fails("BadSignature");
    }
    check("key.pem", &TLS13, "https://localhost").fails("not valid for name");

    keys.home.write("index", "");
    keys.home.write(
        "ca.conf",
        "[ca]\ndefault_ca = own\n[own]\ndatabase = index\nserial = serial\npolicy = any\n[any]\nCN = supplied",
    );
    keys.run("openssl", "req -new -key key.pem -subj /CN=127.0.0.1 -out cert.csr");
    let sign =
        "ca -batch -config ca.conf -selfsign -keyfile key.pem -md sha256 -create_serial -outdir .";
    let dates = "-startdate 200101000000Z -enddate 200102000000Z";
    keys.run("openssl", &format!("{sign} {dates} -in cert.csr -out cert.pem"));
    check("key.pem", &TLS13, "https://127.0.0.1").fails("certificate expired");
}

#[test]
#[ignore = "needs openssl"]
fn a_certificate_is_trusted_only_for_its_authority_and_name() {
    let keys = Service::new();
    let receiver = secure_receiver(&keys, "key.pem", &TLS13);
    let sink = |more: &str| config(&receiver.sink(more).replace("http:", "https:"));

    Site::new(&sink("")).run(&["check", "--connect"]).fails("UnknownIssuer");
    let misnamed = sink(&keys.ca_file()).replace("127.0.0.1", "localhost");
    Site::new(&misnamed).run(&["check", "--connect"]).fails("not valid for name");
    let site = Site::new(&sink(&keys.ca_file()));
    let server = site.serve();
    server.send(1, "a");
    assert_eq!(receiver.await_texts(1), ["a"]);
}
