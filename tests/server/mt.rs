//! Sending, against the simulated gateway.

use std::collections::HashMap;
use std::thread;
use std::time::Duration;

use burstline_directip::{MtStatus, SessionStatus};
use burstline_loadtest::gateway::{EventKind, MtFault, Simulator, SimulatorConfig, Trigger};
use serde_json::{Value, json};

use crate::rig::*;

fn set_up(config: &str) -> (Simulator, Site) {
    let gateway = Simulator::start(SimulatorConfig::default()).unwrap();
    let site =
        Site::new(&format!("mt.gateway = 'localhost:{}'\n{config}", gateway.address().port()));
    (gateway, site)
}

#[track_caller]
fn post(server: &Server<'_>, device: u64, mut body: Value) -> String {
    body["imei"] = imei(device).as_str().into();
    let (status, message) = server.call("POST /v1/mt", body);
    assert_eq!((status, &message["state"]), (202, &"pending".into()), "{message}");
    format!("/v1/mt/{}", message["id"].as_str().unwrap())
}

#[track_caller]
fn reaches(server: &Server<'_>, path: &str, state: &str) -> Value {
    eventually(&format!("{path} to be {state}"), || {
        Some(server.get(path)).filter(|message| message["state"] == state)
    })
}

fn frames(gateway: &Simulator) -> Vec<Vec<u8>> {
    let events = gateway.take_events().into_iter();
    events
        .filter_map(|event| {
            if let EventKind::MtReceived { frame, .. } = event.kind { Some(frame) } else { None }
        })
        .collect()
}

on_both_drivers!(
    a_message_is_followed_until_the_device_has_it,
    a_gateway_that_misbehaves_leaves_a_true_state_and_no_descriptor
);

fn a_message_is_followed_until_the_device_has_it(io: &str) {
    let (gateway, site) = set_up(&format!("{io}{ONE_CUSTOMER}"));
    let server = site.serve();
    gateway.deliver_to(server.mo).unwrap();
    let message =
        site.run(&["send", imei(1).as_str(), "--text", "hello", "--wait=queued", "--json"]).json();
    let path = format!("/v1/mt/{}", message["id"].as_str().unwrap());
    assert_eq!(
        (&message["queue_position"], &message["auto_id"]),
        (&1.into(), &gateway.mt_queue(imei(1))[0].auto_id.into())
    );

    gateway.trigger(Trigger::new(imei(1)).status(SessionStatus::LINK_LOST)).unwrap();
    site.events(3);
    assert_eq!(server.get(&path)["state"], "queued");
    assert_eq!(gateway.trigger(Trigger::new(imei(1))).unwrap().received.unwrap().payload, b"hello");
    let delivered = reaches(&server, &path, "delivered");

    let events = site.events(5);
    let kinds: Vec<_> =
        events.iter().map(|event| event["mt"]["state"].as_str().unwrap_or("mo")).collect();
    assert_eq!(kinds, ["pending", "queued", "mo", "mo", "delivered"]);
    assert_eq!((&events[4]["type"], &events[4]["mt"]), (&"mt".into(), &delivered));
    assert_eq!(server.call(&format!("DELETE {path}"), Value::Null).0, 409);
}

#[test]
fn frames_are_as_the_specification_lays_them_out() {
    let (gateway, site) = set_up(&format!("{ONE_CUSTOMER}mt.assign_mtmsn = false"));
    let server = site.serve();
    for (body, state, flags_and_elements) in [
        (json!({ "payload": "AB cd" }), "queued", "0000 420002abcd"),
        (json!({ "text": "é", "flush": true }), "queued", "0001 420002c3a9"),
        (json!({ "text": "a", "priority": 2 }), "queued", "0010 42000161 4600020002"),
        (json!({ "text": "a", "assign_mtmsn": true }), "queued", "0020 42000161"),
        (json!({ "ring": true }), "done", "0002"),
        (json!({ "flush": true }), "done", "0001"),
        (
            json!({ "ring": true, "location": { "cell": { "lac": 258, "cell_id": 772 } } }),
            "done",
            "000a 45000401020304",
        ),
        (
            json!({ "location": { "position": { "latitude": -1.5, "longitude": 2.0 } } }),
            "done",
            "0008 430007020175300200 00",
        ),
    ] {
        reaches(&server, &post(&server, 1, body), state);
        let frame = frames(&gateway).remove(0);
        assert_eq!(frame[..6], [1, 0, frame.len() as u8 - 3, 0x41, 0, 21]);
        assert_eq!(&frame[10..25], imei(1).as_bytes());
        assert_eq!(hex::encode(&frame[25..]), flags_and_elements.replace(' ', ""));
    }
}

#[test]
fn the_published_directip_crate_reads_our_frames_and_writes_the_same() {
    let (gateway, site) = set_up(&format!("{ONE_CUSTOMER}mt.assign_mtmsn = false"));
    let (server, payload) = (site.serve(), vec![0xa5; 70]);
    for options in [json!({}), json!({ "flush": true }), json!({ "assign_mtmsn": true })] {
        let mut body = options.clone();
        body["payload"] = hex::encode(&payload).into();
        reaches(&server, &post(&server, 1, body), "queued");
        let frame = frames(&gateway).remove(0);
        let parsed = directip::mt::MTMessage::from_reader(&frame[..]).unwrap();
        assert_eq!((parsed.imei(), &parsed.to_vec()), (Some(*imei(1).as_bytes()), &frame));

        if options == json!({}) {
            // The specification's example of a delivery, which has a length of 97.
            let id = u32::from_be_bytes(frame[6..10].try_into().unwrap());
            let theirs =
                directip::mt::MTMessage::builder().client_msg_id(id).imei(*imei(1).as_bytes());
            assert_eq!(
                (&frame[..3], &frame),
                (&[1, 0, 97][..], &theirs.payload(payload.clone()).build().to_vec())
            );
        }
    }
}

#[test]
fn a_bad_request_is_a_problem_document_and_sends_nothing() {
    let (gateway, site) = set_up(&format!("{ONE_CUSTOMER}mt.max_payload = 270"));
    let (server, imei) = (site.serve(), imei(1));
    for (body, status, expected) in [
        (json!({ "imei": "123", "text": "a" }), 400, "imei"),
        (json!({ "imei": imei, "txt": "a" }), 400, "unknown key `txt`"),
        (json!({ "imei": imei, "payload": "abc" }), 400, "odd number"),
        (json!({ "imei": imei, "payload": "ab", "text": "a" }), 400, "only one"),
        (json!({ "imei": imei, "text": "x".repeat(70_000) }), 413, "65536 bytes"),
        (json!({ "imei": imei, "text": "" }), 422, "payload"),
        (json!({ "imei": imei, "text": "x".repeat(271) }), 422, "max_payload"),
        (json!({ "imei": imei, "text": "a", "ring": true }), 422, "ring"),
        (json!({ "imei": imei, "text": "a", "priority": 6 }), 422, "priority"),
        (json!({ "imei": imei, "command": {} }), 422, "no plugin"),
    ] {
        let (found, problem) = server.call("POST /v1/mt", body);
        assert!(
            found == status
                && problem["status"] == status
                && problem["detail"].as_str().unwrap().contains(expected),
            "{problem}"
        );
    }
    assert_eq!(
        (server.get("/v1/mt"), gateway.totals().mt_received),
        (json!({ "items": [], "next": null }), 0)
    );
}

fn a_gateway_that_misbehaves_leaves_a_true_state_and_no_descriptor(io: &str) {
    let (gateway, site) = set_up(&format!("{io}mt.reply_timeout = '2s'\n{ONE_CUSTOMER}"));
    let server = site.serve();
    reaches(&server, &post(&server, 0, json!({ "text": "a" })), "queued");
    let before = server.sockets();
    let silent = [
        MtFault::Hang,
        MtFault::Garbage,
        MtFault::Close,
        MtFault::Discard,
        MtFault::Truncated,
        MtFault::WrongId,
        MtFault::WrongImei,
    ];
    let refusals = (-11..0).map(|status| {
        (
            MtFault::Status(MtStatus::from(status)),
            if [-5, -6].contains(&status) { "queued" } else { "failed" },
        )
    });
    let cases = silent
        .map(|fault| (fault, "unconfirmed"))
        .into_iter()
        .chain(refusals)
        .chain([(MtFault::Pieces, "queued")]);
    for (device, (fault, state)) in (1..).zip(cases) {
        gateway.misbehave_once(fault);
        let message = reaches(&server, &post(&server, device, json!({ "text": "a" })), state);
        let was_retried = state == "queued" && fault != MtFault::Pieces;
        assert_eq!(message["attempt_count"], 1 + u8::from(was_retried), "{message}");
        reaches(&server, &post(&server, device, json!({ "ring": true })), "done");
    }
    eventually("the sockets to close", || {
        (gateway.connections().open == 0 && server.sockets() <= before + 2).then_some(())
    });

    gateway.misbehave_once(MtFault::Close);
    let again = reaches(
        &server,
        &post(&server, 99, json!({ "text": "a", "at_most_once": false })),
        "queued",
    );
    assert_eq!((&again["possible_duplicate"], gateway.mt_queue(imei(99)).len()), (&true.into(), 2));
}

#[test]
fn through_an_outage_messages_wait_and_can_be_cancelled_or_expire() {
    let mut steady = SimulatorConfig::default();
    steady.listen.set_port(steady_port());
    let gateway = Simulator::start(steady).unwrap();
    gateway.set_listening(false).unwrap();
    let site = Site::new(&format!(
        "mt.gateway = '{}'\n{ONE_CUSTOMER}mt.max_pending_per_device = 3",
        gateway.address()
    ));
    let server = site.serve();
    let [kept, cancelled] =
        ["kept", "cancelled"].map(|text| post(&server, 1, json!({ "text": text })));
    let brief = post(&server, 1, json!({ "text": "brief", "expires_in": 2 }));
    assert_eq!(server.call("POST /v1/mt", json!({ "imei": imei(1), "text": "too many" })).0, 429);
    assert!(site.run(&["mt", "cancel", &cancelled[7..]]).ok().contains("is cancelled"));
    reaches(&server, &brief, "expired");
    drop(server);

    gateway.set_listening(true).unwrap();
    let server = site.serve();
    let message = reaches(&server, &kept, "queued");
    assert!(
        message["attempts"][0]["outcome"].as_str().unwrap().contains("cannot reach the gateway")
    );
    assert_eq!(frames(&gateway).len(), 1);
}

#[test]
fn a_gateway_or_mail_server_that_cannot_be_reached_shows_until_it_answers() {
    let mut steady = SimulatorConfig::default();
    steady.listen.set_port(steady_port());
    let gateway = Simulator::start(steady).unwrap();
    gateway.set_listening(false).unwrap();
    let site = Site::new(&format!(
        "mt.gateway = '{}'\n{ONE_CUSTOMER}{}\
         [email.smtp]\nurl = 'smtp://127.0.0.1:{}'\nfrom = 'a@b.test'\nto = 'c@d.test'",
        gateway.address(),
        customer("mailed", 20, "mt.transport = 'email'"),
        steady_port()
    ));
    let server = site.serve();
    assert_eq!(server.get("/v1/status")["warnings"], json!([]));
    let [direct, _] = [1, 20].map(|device| post(&server, device, json!({ "text": "a" })));
    let status = eventually("both outages", || {
        Some(server.get("/v1/status")).filter(|status| status["mt"]["outages"][1].is_object())
    });
    assert_eq!(status["warnings"][0]["code"], "mt_unreachable");
    let shown = site.run(&["status"]).ok();
    for cause in ["cannot reach the gateway at", "cannot use the mail server at"] {
        assert!(
            shown.lines().any(|row| row.starts_with("WARNING") && row.contains(cause)),
            "{shown}"
        );
    }

    gateway.set_listening(true).unwrap();
    reaches(&server, &direct, "queued");
    assert_eq!(server.get("/v1/status")["mt"]["outages"][0]["transport"], "email");
    let metrics = server.request("GET /metrics", &[], "").1;
    for (transport, value) in [("directip", 0), ("email", 1)] {
        let line = format!("burstline_mt_unreachable{{transport=\"{transport}\"}} {value}");
        assert!(metrics.contains(&line), "{metrics}");
    }
}

#[test]
fn a_pause_holds_messages_also_across_a_restart() {
    let (gateway, site) = set_up(&[customer("a", 10, ""), customer("b", 20, "")].concat());
    let server = site.serve();
    assert!(site.run(&["mt", "pause", "--customer", "a"]).ok().contains("paused for [\"a\"]"));
    let held = post(&server, 10, json!({ "text": "a" }));
    drop(server);
    let server = site.serve();
    reaches(&server, &post(&server, 20, json!({ "text": "b" })), "queued");
    assert_eq!(gateway.totals().mt_received, 1);
    site.run(&["mt", "resume", "--customer", "a"]).ok();
    reaches(&server, &held, "queued");
}

#[test]
fn one_idempotency_key_is_one_message() {
    let (gateway, site) = set_up(&with_probe(""));
    let auth = format!("Authorization: Bearer {TOKEN}");
    let send = |server: &Server<'_>, text: &str| {
        let body =
            json!({ "imei": imei(1), "command": { "text": text, "count": true } }).to_string();
        let (status, body) =
            try_request(server.http, "POST /v1/mt", &[&auth, "Idempotency-Key: k"], &body).unwrap();
        (status, serde_json::from_str::<Value>(&body).unwrap()["id"].clone())
    };
    let server = site.serve();
    let answers: Vec<_> = thread::scope(|scope| {
        let racing: Vec<_> = (0..8).map(|_| scope.spawn(|| send(&server, "a"))).collect();
        racing.into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    assert!(
        answers[0].0 == 202 && answers.iter().all(|answer| *answer == answers[0]),
        "{answers:?}"
    );
    server.stop();
    site.delete_index();

    let server = site.serve();
    assert_eq!((send(&server, "a"), send(&server, "b").0), (answers[0].clone(), 422));
    reaches(&server, &format!("/v1/mt/{}", answers[0].1.as_str().unwrap()), "queued");
    assert_eq!(gateway.mt_queue(imei(1)).len(), 1);
    server.send(1, "count");
    assert_eq!(
        site.events(3)[2]["records"][0]["data"]["count"],
        2,
        "`encode` ran once, and its state was kept"
    );
}

#[test]
fn a_plugin_sends_to_its_own_devices_only_and_a_reply_loop_ends() {
    let (gateway, site) = set_up(
        &[
            customer("a", 10, &format!("plugin = '{PROBE}'\nmt.plugin_per_hour = 2")),
            customer("b", 20, ""),
        ]
        .concat(),
    );
    let server = site.serve();
    server.send(10, format!("mt {}", imei(20)));
    assert_eq!(site.await_lines("a.jsonl", 1)[0]["warnings"][0]["code"], "mt_refused");
    server.send(10, format!("mt {}", imei(11)));
    (0..4).for_each(|_| server.send(10, "mt"));
    eventually("three messages", || (gateway.totals().mt_queued == 3).then_some(()));
    server.stop();

    let server = site.serve();
    let failed = server.get("/v1/mt?state=failed");
    assert_eq!(failed["items"][1]["error"]["code"], "rate_limited");
    assert_eq!(
        server.get("/v1/mt")["items"].as_array().unwrap().len(),
        5,
        "none is made again at the start"
    );
    assert_eq!([10, 11, 20].map(|device| gateway.mt_queue(imei(device)).len()), [2, 1, 0]);
}

#[test]
fn a_plugins_delivered_message_still_counts_after_a_restart() {
    let (gateway, site) = set_up(&with_probe("mt.plugin_per_hour = 1"));
    let server = site.serve();
    gateway.deliver_to(server.mo).unwrap();
    server.send(1, "mt");
    eventually("the reply", || server.list("/v1/mt?state=queued").pop());
    gateway.trigger(Trigger::new(imei(1))).unwrap();
    eventually("its delivery", || server.list("/v1/mt?state=delivered").pop());
    drop(server);

    let server = site.serve();
    server.send(1, "mt");
    let second = eventually("the second reply", || {
        server.list("/v1/mt?limit=9").get(..2).map(|two| two[0].clone())
    });
    assert_eq!(second["error"]["code"], "rate_limited");
}

#[test]
fn a_customers_token_reaches_its_own_devices_only() {
    let tenants = |first_of_a| {
        [
            customer("a", first_of_a, "token = 'token-a'"),
            customer("b", 30 - first_of_a, "token = 'token-b'"),
        ]
        .concat()
    };
    let (gateway, site) = set_up(&tenants(10));
    let server = site.serve();
    site.run(&["mt", "pause"]).ok();
    let send = |token, device| {
        server.call_as(token, "POST /v1/mt", json!({ "imei": imei(device), "text": "x" }))
    };
    assert_eq!(
        [
            send("token-a", 20).0,
            send("token-a", 90).0,
            send("wrong", 10).0,
            server.request("GET /v1/mt", &[], "").0
        ],
        [403, 403, 401, 401]
    );
    let ids = [10, 11, 12].map(|device| send("token-a", device).1["id"].clone());
    let path = format!("/v1/mt/{}", ids[0].as_str().unwrap());

    let as_b = |line: &str| server.call_as("token-b", line, Value::Null);
    assert_eq!([as_b(&format!("GET {path}")).0, as_b(&format!("DELETE {path}")).0], [404, 404]);
    assert_eq!(
        ["GET /v1/mt?customer=a", "POST /v1/mt/resume", "GET /v1/status"].map(|line| as_b(line).0),
        [403; 3]
    );
    let page = server.call_as("token-a", "GET /v1/mt?limit=2", Value::Null).1;
    let rest = server.get(&format!("/v1/mt?cursor={}", page["next"].as_str().unwrap()));
    assert_eq!(
        [&page["items"][0]["id"], &page["items"][1]["id"], &rest["items"][0]["id"]],
        [&ids[2], &ids[1], &ids[0]]
    );

    site.configure(&format!("mt.gateway = '{}'\n{}", gateway.address(), tenants(20)));
    server.reload();
    assert_eq!(
        server.call_as("token-a", &format!("GET {path}"), Value::Null).1["state"],
        "cancelled"
    );
    assert_eq!(as_b(&format!("GET /v1/mt?imei={}", imei(10))).1["items"], json!([]));
    assert!(!server.log().contains("token-"));
}

#[test]
fn the_rockblock_route_answers_as_that_service_does() {
    let (gateway, site) = set_up(
        &[customer("a", 10, "token = 'p&ss'\nmt.max_payload = 4"), customer("b", 20, "")].concat(),
    );
    let server = site.serve();
    let form = |device, login: &str, rest: &str| format!("imei={}&{login}&{rest}", imei(device));
    let login = "username=a&password=p%26ss";
    for (fields, expected) in [
        (form(10, "username=b&password=p%26ss", "data=41"), "FAILED,10,"),
        (form(10, &format!("username=a&password={TOKEN}"), "data=41"), "FAILED,10,"),
        (form(20, login, "data=41"), "FAILED,11,"),
        (form(10, login, "data=4"), "FAILED,14,"),
        (form(10, login, "data=4142434445"), "FAILED,15,"),
        (form(10, login, "data="), "FAILED,16,"),
        (form(10, login, "data=41&flush=yes"), "OK,"),
    ] {
        for (status, reply) in [
            server.request("POST /rockblock/MT", &[], &fields),
            server.request(&format!("POST /rockblock/MT?{fields}"), &[], ""),
        ] {
            assert!(status == 200 && reply.starts_with(expected), "{fields}: {reply}");
        }
    }
    eventually("the message", || gateway.mt_queue(imei(10)).pop().filter(|mt| mt.payload == b"A"));
}

#[test]
fn kill_9_under_load_loses_no_message_and_sends_none_twice() {
    let (gateway, site) = set_up(ONE_CUSTOMER);
    gateway.misbehave(MtFault::Delay(Duration::from_millis(5)), "30%".parse().unwrap());
    let (auth, mut accepted) = (format!("Authorization: Bearer {TOKEN}"), Vec::new());
    for round in 0..8 {
        let server = site.serve();
        let (http, auth) = (server.http, &auth);
        thread::scope(|scope| {
            let client = |client: u64| {
                let post = move |number: u64| {
                    let text = format!("{round}-{client}-{number}");
                    let body = json!({ "imei": imei(round * 1000 + client * 100 + number % 100), "text": text }).to_string();
                    try_request(http, "POST /v1/mt", &[auth], &body)
                        .filter(|(status, _)| *status == 202)
                        .map(|_| text)
                };
                scope.spawn(move || (0..1000).map_while(post).collect::<Vec<_>>())
            };
            let clients: Vec<_> = (0..4).map(client).collect();
            let enough = gateway.totals().mt_received + rand::random_range(20..150);
            eventually("some messages", || (gateway.totals().mt_received > enough).then_some(()));
            drop(server);
            accepted.extend(clients.into_iter().flat_map(|client| client.join().unwrap()));
        });
        if round % 2 == 1 {
            site.delete_index();
        }
    }

    let server = site.serve();
    eventually("nothing pending", || {
        server.get("/v1/mt?state=pending")["items"][0].is_null().then_some(())
    });
    let mut states = HashMap::new();
    for message in &server.list("/v1/mt?limit=1000") {
        let queue = gateway.mt_queue(message["imei"].as_str().unwrap().parse().unwrap());
        let copies = queue.iter().filter(|mt| mt.payload == text_of(message).as_bytes()).count();
        let state = message["state"].as_str().unwrap().to_owned();
        assert!(
            matches!((&*state, copies), ("queued", 1) | ("unconfirmed", 0 | 1)),
            "{copies} copies of {message}"
        );
        assert_eq!(states.insert(text_of(message), state), None);
    }
    assert!(accepted.iter().all(|text| states.contains_key(text)));
    assert!(states.values().any(|state| state == "unconfirmed"), "no kill came during an attempt");
}
