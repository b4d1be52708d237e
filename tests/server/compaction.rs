//! Sealed segments are compacted, and everything that reads a log reads them as before.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use burstline_loadtest::load::Until;

use crate::receiver::{Receiver, webhook_at};
use crate::rig::*;

fn segments(site: &Site, log: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(site.path("data").join(log)).unwrap().map(|entry| entry.unwrap().path());
    let mut segments: Vec<_> =
        all.filter(|path| path.extension().is_some_and(|it| it == "log")).collect();
    segments.sort();
    segments
}

fn is_compacted(segment: &PathBuf) -> bool {
    fs::read(segment).unwrap()[8] == 2
}

fn date_back(site: &Site, age: Duration) {
    for path in [segments(site, "journal"), segments(site, "event-log")].concat() {
        File::open(path).unwrap().set_modified(SystemTime::now() - age).unwrap();
    }
}

/// Starts a server on segments that are an hour old, and returns once it has compacted the sealed
/// ones.
pub fn serve_compacted(site: &Site) -> Server<'_> {
    date_back(site, Duration::from_secs(3600));
    let is_used = |path: &PathBuf| fs::read(path).unwrap()[4096..].iter().any(|byte| *byte != 0);
    let sealed = ["journal", "event-log"].map(|log| {
        let mut used: Vec<_> = segments(site, log).into_iter().filter(is_used).collect();
        used.pop();
        used
    });
    assert!(sealed.iter().any(|log| !log.is_empty()));
    let server = site.serve();
    eventually("compaction", || sealed.iter().flatten().all(is_compacted).then_some(()));
    server
}

fn site_with_history(hook: u16) -> Site {
    let site = Site::new(&format!(
        "storage.segment_size = '128KiB'\n[sinks.app]\n{}\n\
         [customers.all]\ndevices = ['*']\nsinks = ['app']\nplugin = 'openmetbuoy'",
        webhook_at(hook, "")
    ));
    let server = site.serve();
    (0..100).for_each(|_| server.send(1, "alone"));
    server.load(|load| load.until = Until::Messages(400)).wait();
    server.stop();
    site
}

#[test]
fn queries_cursors_backlogs_retries_and_replays_reach_into_compacted_segments() {
    let hook = steady_port();
    let site = site_with_history(hook);
    let (server, retried) = (site.serve(), frame(2, "retried"));
    assert_eq!(server.exchange(&retried), SUCCESS);
    (0..40).for_each(|_| server.send(3, "later"));
    eventually("the events", || (server.list("/v1/events?limit=1000").len() == 541).then_some(()));
    let cursor = server.get("/v1/events?order=asc&limit=7")["next"].as_str().unwrap().to_owned();
    let questions = [
        "/v1/events?limit=1000".to_owned(),
        format!("/v1/events?limit=1000&imei={}", imei(1)),
        format!("/v1/events?order=asc&limit=7&cursor={cursor}"),
    ];
    let answers = questions.each_ref().map(|path| server.get(path));
    server.stop();

    serve_compacted(&site).stop();
    assert!(fs::metadata(&segments(&site, "journal")[0]).unwrap().len() <= 8192);
    site.run(&["verify"]).ok();
    site.delete_index();
    let (receiver, server) = (Receiver::start_at(hook, None, |_| 200), site.serve());
    assert_eq!(server.exchange(&retried), SUCCESS);
    assert_eq!(questions.each_ref().map(|path| server.get(path)), answers);
    eventually("the backlog", || (receiver.taken().len() == 541).then_some(()));
    let replayed = site.run(&["replay", "--imei", imei(1).as_str()]);
    assert!((replayed.stdout + &replayed.stderr).contains("100 messages"));
}

#[test]
fn a_damaged_chunk_is_found_and_its_messages_are_decoded_again() {
    let site = site_with_history(steady_port());
    serve_compacted(&site).stop();
    let path = &segments(&site, "event-log")[1];
    let mut bytes = fs::read(path).unwrap();
    bytes[200] ^= 1;
    fs::write(path, bytes).unwrap();

    let found = site.run(&["verify"]);
    assert!(found.code == Some(1) && found.stdout.contains("event-log/0000000001.log"));
    site.run(&["repair"]).ok();
    site.run(&["verify"]).ok();
    let server = site.serve();
    eventually("every event", || {
        (server.list("/v1/events?type=mo&limit=1000").len() == 500).then_some(())
    });
}

#[test]
fn retention_deletes_compacted_segments_by_the_age_of_their_records() {
    let site = site_with_history(steady_port());
    serve_compacted(&site).stop();
    let first = segments(&site, "journal").remove(0);
    site.configure(&format!("retention.max_age = '30 min'\n{ONE_CUSTOMER}"));
    let _server = site.serve();
    eventually("retention", || (!first.exists()).then_some(()));
}

#[test]
fn a_quiet_servers_segments_are_sealed_in_the_next_week() {
    let site = Site::new(ONE_CUSTOMER);
    let server = site.serve();
    server.send(1, "a");
    server.stop();
    date_back(&site, Duration::from_secs(8 * 86_400));

    let (server, mut sent) = (site.serve(), 0);
    eventually("new segments", || {
        server.send(1, "b");
        sent += 1;
        ["journal", "event-log"].iter().all(|log| segments(&site, log).len() == 2).then_some(())
    });
    assert!(sent < 100, "the segments were half full, and not sealed");
}
