//! Tests of the command as a user runs it: output, files, signals and usage errors.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use base64::prelude::{BASE64_STANDARD, Engine};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::Deserializer;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use rustix::process::{Pid, Signal, kill_process};

use super::rig::{Process, Server, binary, report, wait_until};

#[test]
fn a_run_leaves_a_table_a_page_and_a_histogram_log() {
    let server = Server::honest();
    let output =
        server.run("mo --target ADDR --rate 500 --duration 400ms --html page --hdr-log log");
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(
        table.contains("200 sent, 200 confirmed, 0 failed") && table.contains("p99.9"),
        "{table}"
    );

    let page = fs::read_to_string(server.path("page")).unwrap();
    assert_eq!(page.matches("<svg").count(), 3);
    assert!(["http", "<script", "NaN"].iter().all(|unwanted| !page.contains(unwanted)));

    let log = fs::read(server.path("log")).unwrap();
    let counts = IntervalLogIterator::new(&log).filter_map(|entry| {
        let LogEntry::Interval(interval) = entry.unwrap() else { return None };
        let bytes = BASE64_STANDARD.decode(interval.encoded_histogram());
        let histogram: Histogram<u64> =
            Deserializer::new().deserialize(&mut bytes.unwrap().as_slice()).unwrap();
        Some(histogram.len())
    });
    assert_eq!(counts.sum::<u64>(), 200);
}

#[test]
fn ctrl_c_ends_a_run_with_its_report() {
    let server = Server::honest();
    let mut command = server.command("mo --target ADDR --rate 100 --duration 1m --json");
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    wait_until(|| !server.seen().frames.is_empty());
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let (status, report) = report(&child.wait_with_output().unwrap());
    assert_eq!((status, &report["confirmed"]), (0, &server.seen().frames.len().into()));
    assert!(report["sent"].as_u64().unwrap() < 6000);
}

#[test]
fn a_mistake_gets_one_error_and_sends_nothing() {
    let server = Server::honest();
    fs::write(server.path("notes"), "not a frame\n").unwrap();
    let mistakes = [
        ("--devices 0", 2, "a fleet has 1 to"),
        ("--messages 0", 2, "number of messages must be more than zero"),
        ("--messages 1 --duration 1s", 2, "cannot be used with"),
        ("--rate NaN", 2, "the rate must be"),
        ("--payload 2000", 2, "1 to 1960 bytes"),
        ("--payload buoy", 2, "use `openmetbuoy`"),
        ("--split 5", 2, "a percentage"),
        ("--outage 1s", 2, "--rate"),
        ("--audit notes --ledger ./notes", 2, "named twice"),
        ("--replay notes", 1, "frame 1 is not a binary DirectIP MO frame"),
        ("--html missing/page", 1, "cannot create missing/page"),
    ];
    for (options, status, advice) in mistakes {
        let output = server.run(&format!("mo --target ADDR {options}"));
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "{options}: {error}");
        assert!(error.contains(advice) && output.stdout.is_empty(), "{options}: {error}");
    }
    assert!(server.seen().frames.is_empty());
    assert_eq!(fs::read_to_string(server.path("notes")).unwrap(), "not a frame\n");
}

#[test]
fn both_floors_confirm_whole_and_split_frames_and_leave_no_file() {
    for options in ["", "--durable ."] {
        let folder = tempfile::tempdir().unwrap();
        let mut command = binary(&format!("floor --listen 127.0.0.1:0 {options}"));
        let mut floor =
            Process(command.current_dir(&folder).stderr(Stdio::piped()).spawn().unwrap());
        let line = BufReader::new(floor.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
        let address = line.strip_prefix("listening on ").unwrap();

        let line = format!("mo --target {address} --messages 40 --split 50% --resets 20% --json");
        let (status, report) = report(&binary(&line).output().unwrap());
        assert_eq!((status, report["confirmed"].as_u64()), (0, Some(40)));
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}
