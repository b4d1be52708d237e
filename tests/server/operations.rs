//! Retention, a full disk, proxies, socket activation, metrics and what `deploy/` ships.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::process::Command;
use std::time::Duration;

use burstline_loadtest::gateway::{Simulator, SimulatorConfig, Trigger};
use burstline_loadtest::load::Until;
use serde_json::{Value, json};

use crate::rig::*;

const BINARY: &str = env!("CARGO_BIN_EXE_burstline");
const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");
const SMALL: &str = "storage.segment_size = '128KiB'\n";

on_both_drivers!(
    a_trusted_proxy_names_the_peer,
    with_socket_activation_a_restart_refuses_no_connection
);

fn fill(server: &Server<'_>, messages: u64) {
    assert!(server.load(|load| load.until = Until::Messages(messages)).wait().report.is_clean());
}

fn has_first_segment(site: &Site, log: &str) -> bool {
    site.path(&format!("data/{log}/0000000000.log")).exists()
}

#[test]
fn retention_carries_all_live_state_forward() {
    let gateway = Simulator::start(SimulatorConfig::default()).unwrap();
    let config = |retention: &str| {
        format!("{SMALL}{retention}\nmt.gateway = '{}'\n{}", gateway.address(), with_probe(""))
    };
    let site = Site::new(&config("retention.max_size = '1MiB'"));
    let server = site.serve();
    server.send(1, "count");
    let queued =
        site.run(&["send", imei(1).as_str(), "--text", "kept", "--wait=queued", "--json"]).json();
    site.run(&["mt", "pause"]).ok();
    fill(&server, 4000);
    let is_small = || {
        let storage = &server.get("/v1/status")["storage"];
        storage["journal_bytes"].as_u64().unwrap() + storage["event_log_bytes"].as_u64().unwrap()
            < 2 << 20
    };
    eventually("retention", || {
        (!has_first_segment(&site, "journal")
            && !has_first_segment(&site, "event-log")
            && is_small())
        .then_some(())
    });
    assert!(site.run(&["replay", "--all", "--dry-run"]).ok().contains("Would replay"));
    server.stop();
    site.delete_index();

    site.configure(&config("retention.max_age = '200ms'"));
    let server = site.serve();
    eventually("all but the newest to go", || {
        (server.list("/v1/events?limit=1000").len() < 400).then_some(())
    });
    gateway.deliver_to(server.mo).unwrap();
    gateway.trigger(Trigger::new(imei(1)).payload("count")).unwrap();
    let events = site.events(4005);
    assert_eq!(events[4003]["records"][0]["data"]["count"], 2);
    assert_eq!(
        (&events[4004]["mt"]["id"], &events[4004]["mt"]["state"]),
        (&queued["id"], &json!("delivered"))
    );
    assert_eq!(server.list(&format!("/v1/events?imei={}", imei(1))).len(), 2);
    assert_eq!(server.get(&format!("/v1/devices/{}", imei(1)))["sessions"], 2);
    assert_eq!(
        server
            .list("/v1/usage?limit=70")
            .iter()
            .map(|row| row["sessions"].as_u64().unwrap())
            .sum::<u64>(),
        4002
    );
    assert_eq!(
        (&server.get("/v1/status")["mt"]["paused"], gateway.totals().mt_received),
        (&json!(true), 1)
    );
    server.stop();

    site.delete_index();
    fs::remove_file(site.path("data/event-log/checkpoint")).unwrap();
    site.run(&["serve", "--config", "burstline.toml"])
        .fails("event-log/0000000000.log is damaged at byte 0: the file is missing");
}

#[test]
fn an_undelivered_event_is_kept_up_to_its_backlog_and_then_the_gap_is_recorded() {
    let config = |max_backlog: &str| {
        let sinks = ONE_CUSTOMER.replace(
            "'events.jsonl'",
            &format!("'blocked/events.jsonl'\nmax_backlog = '{max_backlog}'"),
        );
        format!("{SMALL}retention.max_size = '512KiB'\n{sinks}")
    };
    let site = Site::new(&config("1GiB"));
    site.write("blocked", "");
    let mut server = site.serve();
    fill(&server, 8000);
    eventually("the journal to shrink", || (!has_first_segment(&site, "journal")).then_some(()));
    assert!(has_first_segment(&site, "event-log"));

    site.configure(&config("1MiB"));
    server.reload();
    server.await_log("is past its `max_backlog`");
    server.stop();
    fs::remove_file(site.path("blocked")).unwrap();
    site.configure(&config("1GiB"));
    let server = site.serve();
    let gaps = server.get("/v1/status")["gaps"].clone();
    let lost =
        gaps.as_array().unwrap().iter().map(|gap| gap["events"].as_u64().unwrap()).sum::<u64>();
    assert!(lost > 0 && lost < 8000);
    site.await_lines("blocked/events.jsonl", 8000 - lost as usize);
    assert!(
        server
            .request("GET /metrics", &[], "")
            .1
            .contains(&format!("burstline_sink_lost_events_total{{sink=\"events\"}} {lost}"))
    );
}

#[test]
#[ignore = "needs a mount namespace"]
fn on_a_full_disk_the_port_closes_nothing_is_lost_and_it_opens_again() {
    for io in ["uring", "poll"] {
        let sinks = ONE_CUSTOMER.replace("events.jsonl", "data/events.jsonl");
        let site = Site::new(&format!(
            "mo.io = '{io}'\nmo.listen = '127.0.0.1:{}'\n{sinks}",
            steady_port()
        ));
        let mut command = Command::new("unshare");
        let script =
            "mount -t tmpfs -o size=64m small data && exec \"$0\" serve --config burstline.toml";
        command
            .args(["--map-root-user", "--mount", "sh", "-c", script, BINARY])
            .current_dir(site.path(""));
        let server = site.start(command);
        let data = format!("/proc/{}/cwd/data", server.pid());
        let ready = |code| {
            eventually("readiness to change", || {
                (server.request("GET /readyz", &[], "").0 == code).then_some(())
            })
        };

        let load = server.load(|load| (load.rate, load.retry_for) = (Some(1000.0), PATIENCE));
        for _ in 0..2 {
            let before = load.progress().confirmed;
            eventually("messages", || (load.progress().confirmed > before + 700).then_some(()));
            assert!(fs::write(format!("{data}/ballast"), vec![1; 64 << 20]).is_err());
            ready(503);
            eventually("the port to close", || {
                TcpStream::connect(server.mo).is_err().then_some(())
            });
            // Long enough for every periodic write to meet the full disk.
            std::thread::sleep(Duration::from_millis(2500));
            fs::remove_file(format!("{data}/ballast")).unwrap();
            ready(200);
        }
        server.send(1, "again");
        load.stop();
        let audit = load
            .wait()
            .ledger
            .audit_file(format!("{data}/events.jsonl").as_ref(), PATIENCE)
            .unwrap();
        assert!(audit.is_clean(), "{audit:?}");
        server.stop();
    }
}

fn a_trusted_proxy_names_the_peer(io: &str) {
    let site = Site::new(&format!(
        "{io}mo.allow = ['192.0.2.7']\nmo.proxy_from = ['127.0.0.1']\n{ONE_CUSTOMER}"
    ));
    let server = site.serve();
    let text = |source: &str| format!("PROXY TCP4 {source} 127.0.0.1 9 10800\r\n").into_bytes();
    let binary =
        [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..], &[192, 0, 2, 7, 127, 0, 0, 1, 0, 9, 0, 1]]
            .concat();
    for (header, expected) in [
        (text("192.0.2.7"), &SUCCESS[..]),
        (binary.clone(), &SUCCESS),
        (text("192.0.2.8"), b""),
        (b"PROXY UNKNOWN\r\n".into(), b""),
        (vec![], b""),
    ] {
        assert_eq!(server.exchange(&[header, frame(1, "a")].concat()), expected);
    }
    let mut stream = server.connect();
    for piece in [binary, frame(1, "b")].concat().chunks(7) {
        stream.write_all(piece).unwrap();
        std::thread::sleep(Duration::from_millis(2));
    }
    assert_eq!(reply(stream), SUCCESS);
    site.events(3);

    // HAProxy's health check names HAProxy as the source, and sends no frame.
    let refused = || server.get("/v1/status")["mo"]["refused"].take();
    let (before, mut check) = (refused(), server.connect());
    check.write_all(&text("127.0.0.1")).unwrap();
    check.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!((reply(check), refused()), (Vec::new(), before));

    let site = Site::new(&format!("{io}mo.allow = ['192.0.2.7']\nmo.proxy_from = ['127.0.0.2']"));
    assert_eq!(
        site.serve().exchange(&[text("192.0.2.7"), frame(1, "a")].concat()),
        b"",
        "only a listed proxy is believed"
    );
}

fn with_socket_activation_a_restart_refuses_no_connection(io: &str) {
    let site = Site::new(&format!("{io}mo.socket_activation = true\n{ONE_CUSTOMER}"));
    site.run(&["serve", "--config", "burstline.toml"]).fails("no socket was passed on");
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let start = || {
        let mut command = Command::new("sh");
        let script = "exec 3<&0 </dev/null; LISTEN_FDS=1 LISTEN_PID=$$ exec \"$0\" serve --config burstline.toml";
        command
            .args(["-c", script, BINARY])
            .current_dir(site.path(""))
            .stdin(OwnedFd::from(socket.try_clone().unwrap()));
        site.start(command)
    };
    let mut server = start();
    let load = server.load(|load| (load.rate, load.timeout) = (Some(500.0), PATIENCE));
    for _ in 0..3 {
        let before = load.progress().confirmed;
        eventually("messages", || (load.progress().confirmed > before + 100).then_some(()));
        server.stop();
        server = start();
    }
    load.stop();
    let outcome = load.wait();
    assert!(
        outcome.report.failed == 0
            && outcome.ledger.audit_file(&site.path("events.jsonl"), PATIENCE).unwrap().is_clean()
    );
}

fn metrics_after_some_traffic() -> String {
    let site = Site::new(
        &customer("private", 10, &format!("plugin = '{PROBE}'"))
            .replace("sinks.private", "sinks.out")
            .replace("['private']", "['out']"),
    );
    let server = site.serve();
    ["echo", "error"].into_iter().for_each(|payload| server.send(10, payload));
    site.await_lines("private.jsonl", 2);
    server.request("GET /metrics", &[], "").1
}

#[test]
fn metrics_count_the_traffic_and_name_no_customer() {
    let metrics = metrics_after_some_traffic();
    for line in [
        "burstline_mo_connections_total{outcome=\"stored\"} 2",
        "burstline_mo_confirmation_seconds_bucket{le=\"+Inf\"} 2",
        "burstline_decode_seconds_count 2",
        "burstline_plugin_errors_total{plugin=\"probe\"} 1",
        "burstline_sink_lag_seconds{sink=\"out\"}",
        "burstline_mt_messages{state=\"queued\"} 0",
    ] {
        assert!(metrics.contains(line), "{line} is not in {metrics}");
    }
    assert!(!metrics.contains("private") && !metrics.contains(imei(10).as_str()));
}

#[test]
fn the_log_can_be_json() {
    let site = Site::new("mo.lisen = 1");
    let output = site.run(&["serve", "--config", "burstline.toml", "--log-format", "json"]);
    let line: Value = serde_json::from_str(&output.stderr).unwrap();
    assert!(line["level"] == "ERROR" && line["message"].as_str().unwrap().contains("mo.lisen"));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_alerts_fire() {
    let site = Site::empty();
    site.write("metrics", metrics_after_some_traffic());
    // It reads the older text format, in which a counter's description has its full name.
    let lint = "sed -E '/^# (HELP|TYPE|EOF)/d' metrics | promtool check metrics 2>&1 | grep -v 'no help text' | (! grep .)";
    Output::of(Command::new("sh").args(["-c", lint]).current_dir(site.path(""))).ok();
    Output::of(Command::new("promtool").args(["check", "rules", "alerts.yml"]).current_dir(DEPLOY))
        .ok();
    Output::of(
        Command::new("promtool").args(["test", "rules", "alerts.test.yml"]).current_dir(DEPLOY),
    )
    .ok();
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_units() {
    let site = Site::empty();
    for name in ["burstline.service", "burstline.socket"] {
        site.write(
            name,
            fs::read_to_string(format!("{DEPLOY}/{name}"))
                .unwrap()
                .replace("/usr/local/bin/burstline", BINARY),
        );
    }
    let output = Output::of(
        Command::new("systemd-analyze")
            .args(["verify", "./burstline.service", "./burstline.socket"])
            .current_dir(site.path("")),
    );
    assert!(output.code == Some(0) && !output.stderr.contains("burstline"), "{}", output.stderr);
}
