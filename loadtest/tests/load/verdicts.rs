//! What counts as confirmed, what as failed, and how long it took.

use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use burstline_directip::MoConfirmation;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use socket2::{Domain, Socket, Type};

use super::rig::{Answer, HONEST, Server, binary, report, wait_until};

fn freezing_at(frame: usize, pause: Duration) -> Server {
    Server::start(move |number| {
        if number == frame {
            thread::sleep(pause);
        }
        HONEST
    })
}

#[test]
fn every_message_is_confirmed_under_either_driver() {
    for io in ["auto", "poll"] {
        let server = Server::honest();
        let (status, report) = server.mo(&format!("--messages 500 --connections 16 --io {io}"));
        assert_eq!(status, 0);
        assert_eq!([&report["sent"], &report["confirmed"], &report["failed"]], [500, 500, 0]);
        assert_eq!(server.seen().frames.len(), 500);
        assert!(report["per_second"].as_f64().unwrap() > 0.0);
        let latency = |name| report["latency_us"][name].as_u64().unwrap();
        assert!(
            latency("p50") > 0 && ["p50", "p90", "p99", "p999", "max"].map(latency).is_sorted()
        );
    }
}

#[test]
fn a_server_frozen_for_a_second_shows_in_the_open_loop_p99() {
    let server = freezing_at(50, Duration::from_secs(1));
    // With one connection, only one message is on the wire during the freeze. The others show
    // only if their latency counts from when they were due.
    let (status, report) = server.mo("--rate 200 --messages 400 --connections 1");
    assert_eq!(status, 0);
    assert!(report["latency_us"]["p99"].as_u64().unwrap() >= 900_000, "{report}");
    assert_ne!(report["generator"]["limit"], "lag", "the server was to blame");
}

#[test]
fn a_frozen_generator_takes_the_blame_itself() {
    let server = Server::honest();
    let mut command = server.command("mo --target ADDR --rate 50 --messages 150 --json");
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    wait_until(|| !server.seen().frames.is_empty());
    kill_process(Pid::from_child(&child), Signal::STOP).unwrap();
    thread::sleep(Duration::from_secs(1));
    kill_process(Pid::from_child(&child), Signal::CONT).unwrap();
    let (_, report) = report(&child.wait_with_output().unwrap());
    assert_eq!(report["generator"]["limit"], "lag", "{report}");
}

#[test]
fn running_out_of_descriptors_is_not_blamed_on_the_server() {
    let server = Server::honest();
    let mo = server.command("mo --target ADDR --messages 200 --connections 200");
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -n 40 && exec "$0" "$@""#]).arg(mo.get_program());
    let table = String::from_utf8(limited.args(mo.get_args()).output().unwrap().stdout).unwrap();
    assert!(table.contains("was the limit: it ran out of descriptors"), "{table}");
}

#[test]
fn a_server_that_rejects_everything_is_not_blamed_on_the_generator() {
    // A socket that is bound and does not listen keeps its port closed.
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let closed = socket.local_addr().unwrap().as_socket().unwrap();
    let hanging_up = Server::start(|_| Answer { events: 0, reply: b"" });
    for target in [closed, hanging_up.address] {
        for load in ["--connections 16", "--rate 1000000", "--devices 2 --connections 16"] {
            let line = format!("mo --target {target} --json --messages 500 {load}");
            let (status, report) = report(&binary(&line).output().unwrap());
            assert_eq!((status, &report["generator"]["limit"]), (1, &json!(null)), "{report}");
        }
    }
}

#[test]
fn a_wrong_reply_counts_as_failed() {
    const FAILURE: &[u8] = &MoConfirmation::Failure.to_bytes();
    let replies: [(&[u8], &str); 7] = [
        (b"HTTP/1.1 400 Bad Request\r\n", "it starts 485454502f312e31"),
        (b"\x31\x00\x04\x05\x00\x01\x01", "it starts 31000405000101"),
        (b"\x01\x00\x04\x05\x00\x01\x02", "it starts 01000405000102"),
        (b"\x01\x00\x04\x05\x00\x01", "it starts 010004050001"),
        (b"\x01\x00\x04\x05\x00\x01\x01\x01", "it starts 0100040500010101"),
        (FAILURE, "the server confirmed failure"),
        (b"", "closed without a reply"),
    ];
    for (reply, reason) in replies {
        let server =
            Server::start(move |n| if n % 2 == 0 { Answer { events: 1, reply } } else { HONEST });
        let (status, report) = server.mo("--messages 10");
        assert_eq!(status, 1);
        assert_eq!([&report["sent"], &report["confirmed"], &report["failed"]], [10, 5, 5]);
        assert!(report["failures"].to_string().contains(reason), "{report}");
    }
}

#[test]
fn a_silent_server_times_out_under_either_driver() {
    for io in ["auto", "poll"] {
        let server = freezing_at(1, Duration::from_mins(1));
        let (status, report) = server.mo(&format!("--messages 3 --timeout 50ms --io {io}"));
        assert_eq!(
            (status, &report["failures"]),
            (1, &json!({"timed out waiting for the peer": 3}))
        );
    }
}

#[test]
fn without_confirmations_a_close_is_enough() {
    let server = Server::start(|_| Answer { events: 1, reply: b"" });
    let (status, report) = server.mo("--messages 50 --no-confirm --audit events.jsonl");
    assert_eq!((status, &report["audit"]["confirmed"]), (0, &json!(50)));
}

#[test]
fn a_device_never_has_two_messages_in_flight() {
    // The server never gets past the first frame, so each message holds its device until it
    // times out, however many connections are free.
    let server = freezing_at(1, Duration::from_mins(1));
    let (_, report) = server.mo("--devices 2 --connections 50 --messages 8 --timeout 100ms");
    assert!(report["seconds"].as_f64().unwrap() >= 0.4, "{report}");
    assert_eq!(report["generator"]["limit"], "devices");
}

#[test]
fn a_sweep_stops_below_what_the_server_can_take() {
    // At most 100 messages a second.
    let server = Server::start(|_| {
        thread::sleep(Duration::from_millis(10));
        HONEST
    });
    let line =
        "sweep --target ADDR --json --p99 300ms --step 200ms --first-rate 400 --max-rate 400";
    let (status, sweep) = report(&server.run(line));
    assert_eq!((status, &sweep["steps"][0]["held"]), (0, &json!(false)), "{sweep}");
    assert!((1..300).contains(&sweep["best_rate"].as_u64().unwrap()), "{sweep}");
}

#[test]
fn a_sweep_gives_up_on_a_server_that_confirms_nothing() {
    let server = Server::start(|_| Answer { events: 0, reply: b"" });
    let (status, sweep) = report(&server.run("sweep --target ADDR --json --p99 1s --step 50ms"));
    assert_eq!((status, &sweep["best_rate"]), (1, &json!(null)));
    assert_eq!(sweep["steps"].as_array().unwrap().len(), 1);
}
