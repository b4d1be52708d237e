//! The log accounts for every line that it drops.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::rig::{Server, Site, eventually, with_probe};

fn site() -> Site {
    Site::new(&with_probe("limits.log_rate = 100000"))
}

fn dropped_lines(server: &Server<'_>) -> u64 {
    let metrics = server.request("GET /metrics", &[], "").1;
    let value =
        metrics.lines().find_map(|line| line.strip_prefix("burstline_log_lines_dropped_total "));
    value.unwrap().parse().unwrap()
}

/// The plugin's lines in the log, and the lines that the log reports as dropped.
fn written_and_reported(log: &str) -> (u64, u64) {
    let count = |line: &str| line.split_once("the log's rate limit lines=")?.1.parse::<u64>().ok();
    (log.matches("/probe: ").count() as u64, log.lines().filter_map(count).sum())
}

#[test]
fn lines_above_the_rate_limit_are_counted_and_reported() {
    let site = site();
    let server = site.serve();

    server.send(1, "log 1000");
    let reported = eventually("a report of every dropped line", || {
        let (written, reported) = written_and_reported(&server.log());
        (written + reported == 1000).then_some(reported)
    });
    assert!(reported > 0);
    assert_eq!(dropped_lines(&server), reported);

    // A stop does not wait for the report's delay, and still reports.
    server.send(2, "log 1000");
    site.events(2);
    server.stop();
    let (written, reported) = written_and_reported(&fs::read_to_string(site.path("log")).unwrap());
    assert_eq!(written + reported, 2000);
}

#[test]
fn lines_that_nobody_reads_are_counted_and_reported() {
    let site = site();
    let mut command = site.command(&["serve", "burstline.toml", "--log-level", "debug"]);
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let mut address = |start: &str| {
        let line = log.find(|line| line.contains(start)).unwrap();
        line.split(start).nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
    };
    let (http, mo) = (address("http://"), address("MO messages on "));
    let server = site.adopt(child, mo, http);

    // At most 100 messages a second stay under the rate limit, so only a full queue drops lines.
    eventually("lines to be dropped", || {
        server.send(1, "log 2");
        (dropped_lines(&server) > 0).then_some(())
    });
    server.send(1, "good");
    let report = log.find(|line| line.contains("dropped log lines")).unwrap();
    assert!(report.contains("nobody read standard error"), "{report}");
}
