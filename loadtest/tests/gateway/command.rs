//! `burstline-loadtest gateway`, as a user runs it.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::process::{Child, ChildStderr, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::rig::{IMEI, Server, dial, imei, request, status};

/// The `gateway` command with these options. Its duration only limits a test that has gone wrong.
fn command(options: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_burstline-loadtest"));
    command.args(["gateway", "--listen", "127.0.0.1:0", "--duration", "60s"]);
    command.args(options.split_whitespace());
    command
}

struct Running {
    child: Child,
    stderr: BufReader<ChildStderr>,
    address: SocketAddr,
}

impl Running {
    fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut stderr = BufReader::new(child.stderr.take().unwrap());
        let mut line = String::new();
        stderr.read_line(&mut line).unwrap();
        let address = line.trim().strip_prefix("listening on ").expect(&line).parse().unwrap();
        Self { child, stderr, address }
    }

    /// Sends Ctrl-C, and returns stdout and the rest of stderr.
    fn stop(mut self) -> (String, String) {
        kill_process(Pid::from_child(&self.child), Signal::INT).unwrap();
        let (mut stdout, mut stderr) = (String::new(), String::new());
        self.child.stdout.take().unwrap().read_to_string(&mut stdout).unwrap();
        self.stderr.read_to_string(&mut stderr).unwrap();
        assert!(self.child.wait().unwrap().success(), "{stderr}");
        (stdout, stderr)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn a_payload_reaches_its_device_and_the_server_gets_the_proof() {
    let server = Server::new();
    let options = format!("--deliver-to {} --devices 1 --speed 600 --json", server.address());
    let gateway = Running::start(&mut command(&options));
    assert_eq!(status(dial(gateway.address, &request(9, imei()))), 1);
    let mut sessions = (0..10).map(|_| server.receive().confirm());
    assert_eq!(sessions.find(|header| header.mtmsn == 1).unwrap().imei, imei());

    let (stdout, stderr) = gateway.stop();
    let mut events = stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let delivered = events.find(|event| event["event"] == "mt_delivered").unwrap();
    let fields = ["imei", "client_message_id", "mtmsn", "payload"].map(|key| &delivered[key]);
    assert_eq!(json!(fields), json!([IMEI, 9, 1, "68656c6c6f"]));
    assert!(stderr.contains("MT: 1 requests, 1 queued, 1 delivered, 0 dropped"), "{stderr}");
}

#[test]
fn with_a_list_only_its_devices_and_the_fleet_are_known() {
    let list = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&list, "300434060000010 no-ring\r\n").unwrap();
    let gateway = Running::start(command("--devices 1 --provisioned").arg(list.path()));
    for (imei, expected) in [("300434060000010", 1), (IMEI, 1), ("300434060000020", -2)] {
        assert_eq!(status(dial(gateway.address, &request(9, imei.parse().unwrap()))), expected);
    }
    assert!(
        gateway.stop().0.contains("300434060000020  MT request 9: the IMEI is not provisioned")
    );
}

#[test]
fn options_lead_to_the_refusals_that_they_name() {
    for (options, expected) in
        [("--mt-fault status=-5", -5), ("--mt-capacity 0", -6), ("--mt-sources 127.0.0.2", -10)]
    {
        let gateway = Running::start(&mut command(options));
        assert_eq!(status(dial(gateway.address, &request(9, imei()))), expected);
    }
}

#[test]
fn bad_options_get_one_error_with_the_fix() {
    let server = Server::new();
    let remote = format!("--deliver-to 0.0.0.0:{}", server.address().port());
    for (options, code, advice) in [
        (remote.as_str(), 2, "--allow-remote"),
        ("--speed 0", 2, "from 0.001 to 1000000"),
        ("--mt-fault sulk", 2, "wrong-imei"),
        ("--timeout 0s", 2, "give a longer one"),
        ("--devices 5 --period 0s", 2, "at least a second"),
        ("--provisioned Cargo.toml", 1, "Cargo.toml: line 1: an IMEI has only digits"),
    ] {
        let output = command(options).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{options}: {stderr}");
        assert!(stderr.contains(advice) && output.stdout.is_empty(), "{options}: {stderr}");
    }
}

#[test]
#[ignore = "needs directip-client"]
fn the_published_client_queues_a_message_and_reads_its_confirmation() {
    let send = |gateway: &Running| {
        let mut client = Command::new("directip-client");
        client.args(["--server", &gateway.address.to_string(), "--imei", IMEI]);
        let output = client.args(["--msg-id", "42", "from afar"]).output();
        output.expect("`cargo install directip-client` puts it on PATH").status.success()
    };
    let gateway = Running::start(&mut command("--answer-rings everybody --speed 1000000"));
    assert!(send(&gateway));
    let (events, _) = gateway.stop();
    assert!(events.contains("MT request 42: queued at position 1"), "{events}");
    assert!(events.contains("MT 1 delivered: \"from afar\""), "{events}");

    // The client prints nothing. Its failure on garbage shows that it parsed the real reply.
    assert!(!send(&Running::start(&mut command("--mt-fault garbage"))));
}
