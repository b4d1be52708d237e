//! What happens around the server: files that go, a log that nobody reads, and low limits.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use crate::rig::*;

fn serve_under<'a>(site: &'a Site, limit: &str) -> Server<'a> {
    let script = format!("ulimit {limit} && exec \"$0\" serve --config burstline.toml");
    let mut command = Command::new("bash");
    command.args(["-c", &script, env!("CARGO_BIN_EXE_burstline")]).current_dir(site.path(""));
    site.start(command)
}

#[test]
fn the_server_stops_when_a_log_is_deleted_or_replaced() {
    for script in [
        "rm -r data",
        "rm -r data/journal",
        "rm data/event-log/*.log",
        "mv data old && cp -R old data",
    ] {
        let site = Site::new(ONE_CUSTOMER);
        let mut server = site.serve();
        server.send(1, "before");
        site.events(1);
        Command::new("sh").args(["-c", script]).current_dir(site.path("")).output().unwrap();
        server.await_log("deleted, moved or replaced");
        assert_eq!(server.wait().code(), Some(1), "{script}");
    }
}

#[test]
fn idle_api_clients_leave_descriptors_for_the_gateway() {
    let site = Site::new(ONE_CUSTOMER);
    let server = serve_under(&site, "-n 512");
    let _idle: Vec<_> = (0..520).map(|_| TcpStream::connect(server.http).unwrap()).collect();
    assert_eq!(server.request("GET /readyz", &[], "").0, 200);
    assert!(server.descriptors() < 256);
    server.send(1, "still confirmed");
    site.events(1);
}

#[test]
fn a_file_sink_at_the_limit_of_file_size_fails_and_the_server_goes_on() {
    let site = Site::new(ONE_CUSTOMER);
    site.write("events.jsonl", format!("\"{}\"\n", "x".repeat(4 << 20)));
    let server = serve_under(&site, "-f 4096");
    server.send(1, "first");
    eventually("the sink to fail", || {
        (server.get("/v1/status")["sinks"][0]["failing"] == true).then_some(())
    });
    fs::rename(site.path("events.jsonl"), site.path("full.jsonl")).unwrap();
    server.send(1, "second");
    assert_eq!(site.events(2).iter().map(text_of).collect::<Vec<_>>(), ["first", "second"]);
}

#[test]
fn one_device_can_be_followed_through_the_debug_log() {
    let site = Site::new(&with_probe(""));
    let args = ["serve", "burstline.toml", "--log-level", "debug"];
    let mut server = site.start(site.command(&args));
    server.send(1, "log 1");
    let id = site.events(1)[0]["id"].as_str().unwrap().to_owned();
    for step in ["received a message", "made the event", "delivered"] {
        let line = server.await_log(step);
        assert!(line.contains(&format!("imei={}", imei(1))) && line.contains(&id), "{line}");
    }
    assert!(server.await_log("all/probe: ").contains(&format!("imei={} customer=all", imei(1))));
}
