//! What reaches the server: fleets, faults and retries.

use std::collections::HashSet;
use std::fs;

use burstline_directip::{MoFrame, MoMessage};
use burstline_loadtest::fleet::{Fleet, FleetConfig};

use super::rig::{Answer, HONEST, Server};

fn message(frame: &[u8]) -> MoMessage<'_> {
    MoFrame::parse(frame).unwrap().message()
}

fn distinct(frames: &[Vec<u8>]) -> usize {
    let identities = frames.iter().map(|frame| {
        let MoMessage { header, payload, .. } = message(frame);
        (header.imei, header.momsn, header.time, u8::from(header.status), payload)
    });
    identities.collect::<HashSet<_>>().len()
}

#[test]
fn two_runs_with_default_options_are_not_duplicates() {
    let server = Server::honest();
    // The messages differ even in the same second, which the fixed start time ensures.
    let options = "--messages 100 --start-time 2026-01-05T10:00:00Z --period 1s";
    assert_eq!([server.mo(options).0, server.mo(options).0], [0, 0]);
    assert_eq!(distinct(&server.seen().frames), 200);
}

#[test]
fn one_seed_and_start_time_give_the_same_bytes_at_any_concurrency() {
    let frames = |connections| {
        let server = Server::honest();
        let options = "--seed 7 --start-time 2026-01-05T10:00:00Z --devices 9 --messages 200 \
                       --payload 1-1960 --failed-sessions 10% --mailbox-checks 10%";
        assert_eq!(server.mo(&format!("{options} --connections {connections}")).0, 0);
        HashSet::<_>::from_iter(server.seen().frames)
    };
    assert_eq!(frames(1).len(), 200);
    assert_eq!(frames(1), frames(8));
}

#[test]
fn faults_reach_the_server_and_cost_no_message() {
    let server = Server::honest();
    let (status, report) = server
        .mo("--seed 1 --messages 100 --connections 4 --split 30% --slow 10% --slow-time 20ms \
         --resets 20% --repeats 20%");
    assert_eq!(status, 0);
    let count = |fault| report["faults"][fault].as_u64().unwrap() as usize;
    assert!(["split", "slow", "resets", "repeats"].map(count).iter().all(|&count| count > 0));
    let seen = server.seen();
    assert_eq!(seen.cut_short, count("resets"));
    assert_eq!((distinct(&seen.frames), seen.frames.len()), (100, 100 + count("repeats")));
}

#[test]
fn an_outage_holds_messages_until_its_end() {
    let server = Server::honest();
    let (status, report) =
        server.mo("--rate 1000 --messages 50 --outage 500ms --outage-after 10ms");
    assert_eq!((status, server.seen().frames.len()), (0, 50));
    assert!(report["seconds"].as_f64().unwrap() >= 0.51);
}

#[test]
fn a_retry_sends_the_same_bytes() {
    let server = Server::start(|n| if n < 3 { Answer { events: 0, reply: b"" } } else { HONEST });
    let (status, report) = server.mo("--messages 1 --retry-for 1m");
    assert_eq!((status, report["retries"].as_u64()), (0, Some(2)));
    let frames = server.seen().frames;
    assert_eq!(frames, vec![frames[0].clone(); 3]);
}

#[test]
fn replayed_frames_keep_their_payload_and_location_under_new_headers() {
    let mut config = FleetConfig::default();
    config.devices = 2;
    let mut fleet = Fleet::new(config).unwrap();
    let captured: Vec<_> = fleet.devices().map(|device| fleet.report(device, 1).frame()).collect();
    let server = Server::honest();
    fs::write(server.path("capture"), [&captured[0][..], &captured[1], b"\r\n"].concat()).unwrap();

    assert_eq!(server.mo("--devices 1 --messages 6 --replay capture").0, 0);
    let frames = server.seen().frames;
    assert_eq!(distinct(&frames), 6);
    for (sent, original) in frames.iter().zip(captured.iter().cycle()) {
        let (sent, original) = (message(sent), message(original));
        assert_eq!((sent.payload, sent.location), (original.payload, original.location));
    }
}
