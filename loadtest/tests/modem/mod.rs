//! `burstline-loadtest modem`, as a firmware author runs it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Lines, Read, Write};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal, kill_process};

/// The `modem` command with these options. Its duration only limits a test that has gone wrong:
/// when it ends, reading a port fails.
fn command(folder: &Path, options: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_burstline-loadtest"));
    command.args("modem --listen 127.0.0.1:0 --duration 60s --session-delay 0s --quiet".split(' '));
    command.args(options.split(' ')).current_dir(folder);
    command
}

struct Running {
    child: Child,
    stderr: Lines<BufReader<ChildStderr>>,
}

impl Running {
    fn start(mut command: Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { stderr: BufReader::new(child.stderr.take().unwrap()).lines(), child }
    }

    fn await_line(&mut self, wanted: &str) {
        assert!(self.stderr.any(|line| line.unwrap().contains(wanted)), "no {wanted:?}");
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Opens the port, writes, and reads until `wanted` has come.
fn exchange(port: &Path, sent: &str, wanted: &str) {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let mut port = File::from(rustix::fs::open(port, flags, Mode::empty()).unwrap());
    port.write_all(sent.as_bytes()).unwrap();
    let (mut said, mut byte) = (String::new(), [0]);
    while !said.ends_with(wanted) {
        port.read_exact(&mut byte).unwrap_or_else(|_| panic!("no {wanted:?} in {said:?}"));
        said.push(byte[0].into());
    }
}

#[test]
fn one_modem_rings_another_and_the_signal_can_be_taken_away() {
    let folder = tempfile::tempdir().unwrap();
    let [a, b] = ["a", "b"].map(|name| folder.path().join(name));
    symlink("/dev/pts/left-behind", &a).unwrap();
    let options = "--link a --link b --to isu:300434060000020 --control";
    let mut running = Running::start(command(folder.path(), options));
    running.await_line("modem 300434060000020 (9603) on b");

    exchange(&b, "AT+SBDREG\r", "+SBDREG:2,0\r\n\r\nOK\r\n");
    exchange(&a, "AT+SBDWT=ahoy\rAT+SBDIX\r", "+SBDIX: 0, 0, 0, 0, 0, 0\r\n\r\nOK\r\n");
    exchange(&b, "", "SBDRING\r\n");
    exchange(&b, "AT+SBDIXA\rAT+SBDRT\r", "+SBDRT:\r\nahoy\r\nOK\r\n");

    running.child.stdin.as_ref().unwrap().write_all(b"signal 9\nsignal 0\n").unwrap();
    running.await_line("a signal has 0 to 5 bars");
    running.await_line("now: signal 0");
    exchange(&a, "AT+SBDIX\r", "+SBDIX: 32, 1, 2, 0, 0, 0");

    kill_process(Pid::from_child(&running.child), Signal::INT).unwrap();
    assert!(running.child.wait().unwrap().success());
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn a_mistake_gets_one_error_and_replaces_no_file() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("notes"), "mine").unwrap();
    symlink("notes", folder.path().join("shortcut")).unwrap();
    for (options, status, advice) in [
        ("--link notes", 1, "cannot make the link notes"),
        ("--link a --link shortcut", 1, "cannot make the link shortcut"),
        ("--link a --link b --imei 300434060000010", 2, "one --imei for each --link"),
        ("--link a --position 91,0", 2, "a latitude within"),
        ("--link a --to mail:ops@example.org", 2, "--mail-to"),
        ("--link a --mail-to maildir:notes", 1, "cannot make the Maildir notes"),
    ] {
        let output = command(folder.path(), options).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(status) && error.contains(advice), "{error}");
    }
    assert_eq!(fs::read_to_string(folder.path().join("shortcut")).unwrap(), "mine");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
}
