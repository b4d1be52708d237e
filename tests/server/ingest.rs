//! What the MO port does with each kind of input, under both drivers.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::Command;
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit, setrlimit};
use serde_json::{Value, json};

use crate::rig::*;

on_both_drivers!(
    a_good_frame_is_confirmed_and_becomes_an_event,
    odd_frames_are_good_frames,
    a_malformed_frame_fails_once_and_then_succeeds,
    an_incomplete_frame_is_rejected_without_waiting_for_more,
    a_health_check_is_counted_and_not_logged,
    a_peer_that_is_not_allowed_is_closed_unread,
    without_confirmations_the_peer_closes,
    a_peer_that_leaves_without_reading_is_served,
    one_socket_takes_ipv4_and_ipv6,
    a_retry_is_confirmed_and_makes_no_second_event,
    silent_connections_keep_no_frame_waiting,
    the_oldest_idle_connection_makes_room,
    a_stop_serves_what_the_kernel_has_taken,
    several_rings_share_one_port_and_one_duplicate_window,
    running_out_of_descriptors_is_survived,
    more_completions_at_once_than_the_queue_holds_are_all_served,
    a_reset_at_any_stage_leaks_nothing,
);

fn site(io: &str, more: &str) -> Site {
    Site::new(&format!("{io}{more}\n{ONE_CUSTOMER}"))
}

fn count(server: &Server<'_>, what: &str) -> u64 {
    server.get("/v1/status")["mo"][what].as_u64().unwrap()
}

/// `frame` with `extra` at its end and its length put right.
fn extended(mut frame: Vec<u8>, extra: &[u8]) -> Vec<u8> {
    frame.extend(extra);
    let len = frame.len() as u16 - 3;
    frame[1..3].copy_from_slice(&len.to_be_bytes());
    frame
}

#[test]
#[ignore = "needs io_uring"]
fn io_uring_is_what_runs() {
    assert!(site("", "").serve().log().contains("with the uring driver"));
}

fn a_good_frame_is_confirmed_and_becomes_an_event(io: &str) {
    let site = site(io, "");
    let server = site.serve();
    let frame = "010030 01001c 70ec0769 333030323334303633393034313930 00 004b 0000 695b8b9e \
                 03000b 02 2b7a26 ac8dc4 00000002 020000";
    let frame = hex::decode(frame.replace(' ', "")).unwrap();
    let mut frame = extended(frame, b"hi");
    frame[50] = 2;
    let mut stream = server.connect();
    for byte in &frame {
        stream.write_all(&[*byte]).unwrap();
        thread::sleep(Duration::from_millis(1));
    }
    assert_eq!(reply(stream), SUCCESS);

    let mut event = site.events(1).remove(0);
    assert_eq!(
        event["received_at"].take().as_str().unwrap().len(),
        "2026-01-05T10:00:00.123Z".len()
    );
    let expected = json!({
        "id": "0ee8e214404ceeb7a88353d82e366e4f", "revision": 0, "type": "mo", "source": "directip",
        "customer": "all", "imei": "300234063904190", "received_at": null,
        "session": { "cdr": 1894516585, "status": 0, "momsn": 75, "mtmsn": 0, "time": "2026-01-05T09:59:58Z" },
        "location": { "latitude": -43.521167, "longitude": 172.604867, "cep_km": 2 },
        "payload": "6869", "plugin": null, "records": [], "warnings": [], "error": null, "mt": null,
    });
    assert_eq!(event, expected);
}

fn odd_frames_are_good_frames(io: &str) {
    let mut unknown_status = frame(1, "a");
    unknown_status[25] = 99;
    let mut long_header = extended(frame(1, "a"), &[0]);
    long_header[5] += 1;
    long_header[34..].rotate_right(1);
    let cases = [
        (extended(frame(1, "a"), &[0x7e, 0, 2, 0xbe, 0xef]), Some("beef")),
        (extended(frame(1, "a"), &[&[0x7e, 0x1b, 0x58][..], &[0; 7000]].concat()), Some("0x7e")),
        (unknown_status, Some("99")),
        (long_header, Some("header")),
        (extended(frame(1, "a"), &[3, 0, 11, 0, 91, 0, 0, 0, 0, 0, 0, 0, 0, 2]), Some("location")),
        (extended(frame(1, "a"), &[3, 0, 2, 0, 9]), Some("location")),
        (frame(1, ""), None),
        ([frame(1, "a"), vec![0x55; 5000]].concat(), None),
    ];
    let site = site(io, "");
    let server = site.serve();
    cases.iter().for_each(|(frame, _)| assert_eq!(server.exchange(frame), SUCCESS));
    for (event, (_, warning)) in site.events(cases.len()).iter().zip(cases) {
        assert!(
            event["type"] == "mo" && event["location"].is_null() && event["error"].is_null(),
            "{event}"
        );
        let message = event["warnings"][0]["message"].as_str();
        assert_eq!(
            message.map(|message| message.contains(warning.unwrap())),
            warning.map(|_| true),
            "{event}"
        );
    }
}

fn a_malformed_frame_fails_once_and_then_succeeds(io: &str) {
    let mut other_revision = frame(1, "a");
    other_revision[0] = 2;
    let site = site(io, "");
    let server = site.serve();
    assert_eq!(server.exchange(&[1, 0, 3, 2, 0, 9]), FAILURE);
    assert_eq!(server.exchange(&[1, 0, 3, 2, 0, 9]), SUCCESS);
    assert_eq!(server.exchange(&other_revision), FAILURE);
    assert_eq!(count(&server, "rejected"), 2);
    drop(server);

    let server = site.serve();
    assert_eq!(server.exchange(&other_revision), SUCCESS);
    server.stop();
    assert_eq!(site.lines("events.jsonl"), [] as [Value; 0]);
}

fn an_incomplete_frame_is_rejected_without_waiting_for_more(io: &str) {
    let site = site(io, "mo.read_timeout = '1h'");
    let server = site.serve();
    for _ in 0..2 {
        let mut cut = server.connect();
        cut.write_all(&frame(1, "a")[..20]).unwrap();
        cut.shutdown(Shutdown::Write).unwrap();
        assert_eq!(reply(cut), FAILURE);
        assert_eq!(server.exchange(&[1, 0x20, 0x01, 9, 9]), FAILURE);
    }
    assert_eq!(count(&server, "rejected"), 4);

    let site = self::site(io, "mo.read_timeout = '100ms'");
    let mut server = site.serve();
    assert_eq!(server.exchange(&frame(1, "a")[..20]), FAILURE);
    server.await_log("did not come in time");
    assert_eq!(reply(server.connect()), b"");
}

fn a_health_check_is_counted_and_not_logged(io: &str) {
    let site = site(io, "");
    let server = site.serve();
    let log = server.log();
    (0..3).for_each(|_| drop(server.connect()));
    eventually("three checks", || (count(&server, "empty") == 3).then_some(()));
    assert_eq!((server.log(), count(&server, "rejected")), (log, 0));
}

fn a_peer_that_is_not_allowed_is_closed_unread(io: &str) {
    let site = site(io, "mo.allow = ['127.0.0.2']");
    let server = site.serve();
    for _ in 0..50 {
        let mut stream = server.connect();
        let _ = stream.write_all(&frame(1, "a"));
        assert_eq!(reply(stream), b"");
    }
    assert_eq!((count(&server, "refused"), count(&server, "stored")), (50, 0));
    assert!((1..20).contains(&server.log().matches("refused 127.0.0.1").count()));

    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
    socket.connect(&server.mo.into()).unwrap();
    socket.send(&frame(1, "a")).unwrap();
    assert_eq!(reply(socket.into()), SUCCESS);
}

fn without_confirmations_the_peer_closes(io: &str) {
    let site = site(io, "mo.confirm = false\nmo.read_timeout = '1h'");
    let server = site.serve();
    let mut stream = server.connect();
    stream.write_all(&frame(1, "a")).unwrap();
    site.events(1);
    stream.set_nonblocking(true).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    stream.set_nonblocking(false).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(reply(stream), b"");
}

fn a_peer_that_leaves_without_reading_is_served(io: &str) {
    let site = site(io, "");
    let server = site.serve();
    server.send(1, "first");
    site.events(1);
    (0..200).for_each(|_| server.connect().write_all(&frame(1, "a")).unwrap());
    site.events(201);
    eventually("the sockets to close", || (server.mo_connections() == 0).then_some(()));
}

fn one_socket_takes_ipv4_and_ipv6(io: &str) {
    // An address that shows IPv4 peers as a dual-stack socket does, and still is loopback.
    for (listen, allow) in [("[::1]:0", "::1"), ("[::ffff:127.0.0.1]:0", "127.0.0.0/8")] {
        let site = site(io, &format!("mo.listen = '{listen}'\nmo.allow = ['{allow}']"));
        let mut server = site.serve();
        server.mo.set_ip(server.mo.ip().to_canonical());
        server.send(1, "a");
    }
}

fn a_retry_is_confirmed_and_makes_no_second_event(io: &str) {
    let site = site(io, "");
    let (server, mut first) = (site.serve(), frame(1, "same"));
    // A stopped server finds all copies at once, in one batch.
    server.signal(Signal::STOP);
    let copies: Vec<_> = (0..8).map(|_| server.connect()).collect();
    copies.iter().for_each(|mut copy| copy.write_all(&first).unwrap());
    server.signal(Signal::CONT);
    copies.into_iter().for_each(|copy| assert_eq!(reply(copy), SUCCESS));
    drop(server);

    let server = site.serve();
    first[9] += 1;
    assert_eq!(server.exchange(&first), SUCCESS, "a retry may have another CDR");
    first[25] = 13;
    assert_eq!(server.exchange(&first), SUCCESS, "a failed session shares its MOMSN");
    server.send(1, "same");
    server.stop();
    assert_eq!(site.lines("events.jsonl").len(), 3);
}

fn silent_connections_keep_no_frame_waiting(io: &str) {
    let _turn = take_thousands_of_descriptors();
    let site = site(io, "mo.read_timeout = '1h'");
    let server = site.serve();
    let mut silent: Vec<TcpStream> = Vec::new();
    for _ in 0..100 {
        silent.extend((0..100).map(|_| server.connect()));
        server.send(1, "between");
    }
    eventually("all to be accepted", || (server.mo_connections() >= 10_000).then_some(()));
    assert_eq!(count(&server, "shed"), 0);
    server.stop();
}

fn the_oldest_idle_connection_makes_room(io: &str) {
    let site = site(io, "mo.read_timeout = '1h'\nmo.max_connections = 4");
    let server = site.serve();
    // With io_uring, a connection that sends nothing is accepted only after a second.
    let await_open =
        |count| eventually("accepts", || (server.mo_connections() == count).then_some(()));
    let oldest = server.connect();
    await_open(1);
    let mut younger: Vec<_> = (0..3).map(|_| server.connect()).collect();
    await_open(4);
    younger.push(server.connect());
    assert_eq!(reply(oldest), b"");
    younger[3].write_all(&frame(1, "c")).unwrap();
    assert_eq!(reply(younger.remove(3)), SUCCESS);
    drop(server);

    // The cap follows the descriptor limit down.
    site.configure(&format!("{io}mo.read_timeout = '1h'\n{ONE_CUSTOMER}"));
    let mut limited = Command::new("sh");
    let script = "ulimit -n 400 && exec \"$0\" serve --config burstline.toml";
    limited.args(["-c", script, env!("CARGO_BIN_EXE_burstline")]).current_dir(site.path(""));
    let server = site.start(limited);
    let _silent: Vec<_> = (0..600).map(|_| server.connect()).collect();
    server.send(1, "d");
    eventually("most to make room", || (count(&server, "shed") > 400).then_some(()));
    server.send(1, "e");
    assert!(server.log().contains("ulimit -Hn"));
}

fn a_stop_serves_what_the_kernel_has_taken(io: &str) {
    let site = site(io, "mo.read_timeout = '1h'");
    let server = site.serve();
    let _silent = server.connect();
    server.signal(Signal::STOP);
    let waiting: Vec<_> = (0..100).map(|_| server.connect()).collect();
    waiting.iter().for_each(|mut stream| stream.write_all(&frame(1, "a")).unwrap());
    server.signal(Signal::INT);
    server.signal(Signal::CONT);
    waiting.into_iter().for_each(|stream| assert_eq!(reply(stream), SUCCESS));
    assert_eq!(server.wait().code(), Some(0));
    assert_eq!(site.lines("events.jsonl").len(), 100);
}

/// Two tests' connections at once could be more than this process may have.
fn take_thousands_of_descriptors() -> impl Drop {
    static ONE_AT_A_TIME: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    ONE_AT_A_TIME.lock()
}

fn several_rings_share_one_port_and_one_duplicate_window(io: &str) {
    let config = format!("mo.rings = 4\nmo.listen = '127.0.0.1:{}'", steady_port());
    let site = site(io, &config);
    let server = site.serve();
    let listening = format!(":{:04X} 00000000:0000 0A", server.mo.port());
    assert_eq!(std::fs::read_to_string("/proc/net/tcp").unwrap().matches(&listening).count(), 4);
    self::site(io, &config)
        .run(&["serve", "burstline.toml"])
        .fails("stop the program that has the port");

    for _ in 0..50 {
        let (frame, copies) = (frame(1, "a"), [(); 16].map(|()| server.connect()));
        copies.iter().for_each(|mut copy| copy.write_all(&frame).unwrap());
        copies.into_iter().for_each(|copy| assert_eq!(reply(copy), SUCCESS));
    }
    server.stop();
    assert_eq!(site.lines("events.jsonl").len(), 50);
}

fn running_out_of_descriptors_is_survived(io: &str) {
    let site = site(io, "mo.read_timeout = '1h'");
    let server = site.serve();
    server.send(1, "before");
    site.events(1);
    let few = Some(server.descriptors() as u64 + 50);
    prlimit(
        Pid::from_raw(server.pid() as i32),
        Resource::Nofile,
        Rlimit { current: few, maximum: few },
    )
    .unwrap();
    let silent: Vec<_> = (0..150).map(|_| server.connect()).collect();
    // Direct descriptors do not count towards the limit.
    let is_limited = io != "mo.io = 'auto'\n";
    let is_at_limit = || Some(server.descriptors() as u64 + 5) >= few;
    eventually("the accepts", || (!is_limited || is_at_limit()).then_some(()));
    server.send(1, "during");
    drop(silent);
    server.send(1, "after");
    assert!(count(&server, "shed") > 0 || !is_limited);
    site.events(3);
}

fn more_completions_at_once_than_the_queue_holds_are_all_served(io: &str) {
    let _turn = take_thousands_of_descriptors();
    let site = site(io, "mo.read_timeout = '1h'");
    let (server, mut waiting) = (site.serve(), Vec::new());
    for _ in 0..60 {
        waiting.extend((0..100).map(|_| server.connect()));
        server.send(1, "between");
    }
    server.signal(Signal::STOP);
    waiting.iter().for_each(|mut stream| stream.write_all(&frame(1, "a")).unwrap());
    server.signal(Signal::CONT);
    waiting.into_iter().for_each(|stream| assert_eq!(reply(stream), SUCCESS));
    site.events(6060);
}

fn a_reset_at_any_stage_leaks_nothing(io: &str) {
    let site = site(io, "mo.read_timeout = '1h'");
    let server = site.serve();
    server.send(1, "first");
    site.events(1);
    for round in 0..800 {
        let (mut stream, frame) = (server.connect(), frame(1, "a"));
        stream.write_all(&frame[..[0, 2, 20, frame.len()][round % 4]]).unwrap();
        // Before the accept, before the read, during the sync, or after the reply.
        thread::sleep(Duration::from_micros(round as u64 / 4 % 10 * 100));
        socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
    }
    server.send(1, "last");
    eventually("the sockets to close", || (server.mo_connections() == 0).then_some(()));
    server.stop();
}
