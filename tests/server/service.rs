//! A broker or a database that a test starts, kills and starts again, and certificates for it.

use std::fs::{self, File};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::{env, thread};

use rustix::process::{Pid, Signal, geteuid, kill_process};

use crate::rig::*;

/// Whom a service that will not run as root runs as.
const NOBODY: u32 = 65_534;

/// Dropping it is `kill -9`.
pub struct Service {
    /// Its working folder, which has `ca.pem`, and `cert.pem` and `key.pem` for 127.0.0.1.
    pub home: Site,
    pub port: u16,
    user: Option<u32>,
    command: Option<Command>,
    child: Option<Child>,
}

impl Service {
    pub fn new() -> Self {
        Self::run_by(None)
    }

    pub fn unprivileged() -> Self {
        Self::run_by(geteuid().is_root().then_some(NOBODY))
    }

    fn run_by(user: Option<u32>) -> Self {
        let service =
            Self { home: Site::empty(), port: steady_port(), user, command: None, child: None };
        std::os::unix::fs::chown(service.home.path("."), user, user).unwrap();
        let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        service.run("openssl", &format!("{new} -subj /CN=ca -keyout ca.key -out ca.pem"));
        let leaf = "-subj /CN=server -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
                    -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        service.run("openssl", &format!("{new} {leaf}"));
        service
    }

    /// The key that makes a sink trust it.
    pub fn ca_file(&self) -> String {
        format!("ca_file = '{}'", self.home.path("ca.pem").display())
    }

    /// Runs one of its tools to the end. `args` has spaces between.
    pub fn run(&self, program: &str, args: &str) {
        Output::of(&mut self.command(program, args)).ok();
    }

    pub fn start(&mut self, program: &str, args: &str) {
        let (mut command, log) = (self.command(program, args), self.home.path("log"));
        command.stderr(File::create(log).unwrap());
        self.command = Some(command);
        self.restart();
    }

    pub fn restart(&mut self) {
        let child = self.child.insert(self.command.as_mut().unwrap().spawn().unwrap());
        eventually("the service to listen", || {
            assert!(child.try_wait().unwrap().is_none(), "the service ended");
            TcpStream::connect(("127.0.0.1", self.port)).ok()
        });
    }

    pub fn kill(&mut self) {
        self.signal(Signal::STOP);
        self.signal(Signal::KILL);
        if let Some(mut child) = self.child.take() {
            child.wait().unwrap();
        }
    }

    /// Its own children too, since those of PostgreSQL leave its process group.
    pub fn signal(&self, signal: Signal) {
        let Some(id) = self.child.as_ref().map(Child::id) else { return };
        let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children"));
        for id in format!("{id} {}", children.unwrap_or_default()).split_whitespace() {
            let _ = kill_process(Pid::from_raw(id.parse().unwrap()).unwrap(), signal);
        }
    }

    fn command(&self, program: &str, args: &str) -> Command {
        let mut command = Command::new(find(program));
        command.args(args.split_whitespace()).current_dir(self.home.path("."));
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            let log = fs::read_to_string(self.home.path("log")).unwrap_or_default();
            let last: Vec<_> = log.lines().rev().take(20).collect();
            eprintln!("the end of the service's log, newest first:\n{}", last.join("\n"));
        }
    }
}

/// On the `PATH`, or where Debian puts servers.
fn find(program: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    env::split_paths(&path)
        .chain(["/usr/sbin".into()])
        .chain(versions.map(|version| version.path().join("bin")))
        .map(|folder| folder.join(program))
        .find(|candidate| candidate.is_file())
        .unwrap_or_else(|| panic!("{program} is not installed"))
}

/// For a test's own client.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}
