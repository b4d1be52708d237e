//! A scripted DirectIP server on a free port, and the real binary to run against it.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Output};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use burstline_directip::{MoConfirmation, MoFrame, MoMessage, frame_len};
use jiff::Timestamp;
use serde_json::{Value, json};
use tempfile::TempDir;

pub(super) const SUCCESS: &[u8] = &MoConfirmation::Success.to_bytes();

/// What the server does with one whole frame.
pub(super) struct Answer {
    /// How many events it writes.
    pub events: usize,
    pub reply: &'static [u8],
}

pub(super) const HONEST: Answer = Answer { events: 1, reply: SUCCESS };

/// What the server has been sent.
#[derive(Clone, Default)]
pub(super) struct Seen {
    pub frames: Vec<Vec<u8>>,
    pub cut_short: usize,
}

/// A scripted server. It serves one connection at a time, until it is dropped.
pub(super) struct Server {
    pub address: SocketAddr,
    folder: TempDir,
    seen: Arc<Mutex<Seen>>,
    done: Arc<AtomicBool>,
}

impl Server {
    pub(super) fn honest() -> Self {
        Self::start(|_| HONEST)
    }

    /// Starts the server. It calls `script` with each frame's number, from 1.
    pub(super) fn start(script: impl Fn(usize) -> Answer + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        rustix::net::listen(&listener, 1024).unwrap();
        let server = Self {
            address: listener.local_addr().unwrap(),
            folder: tempfile::tempdir().unwrap(),
            seen: Arc::default(),
            done: Arc::default(),
        };
        let mut events = File::create(server.path("events.jsonl")).unwrap();
        let (seen, done) = (Arc::clone(&server.seen), Arc::clone(&server.done));
        thread::spawn(move || {
            let peers = listener.incoming().flatten();
            for mut peer in peers.take_while(|_| !done.load(Ordering::SeqCst)) {
                let Some(frame) = read_frame(&mut peer) else {
                    seen.lock().unwrap().cut_short += 1;
                    continue;
                };
                let number = seen.lock().unwrap().frames.len() + 1;
                let answer = script(number);
                let event = event(MoFrame::parse(&frame).unwrap().message());
                events.write_all(event.repeat(answer.events).as_bytes()).unwrap();
                seen.lock().unwrap().frames.push(frame);
                let _ = peer.write_all(answer.reply);
            }
        });
        server
    }

    pub(super) fn seen(&self) -> Seen {
        self.seen.lock().unwrap().clone()
    }

    /// A file in the folder where [`command`](Self::command) runs.
    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The binary with these arguments, in which `ADDR` stands for this server.
    pub(super) fn command(&self, line: &str) -> Command {
        let mut command = binary(&line.replace("ADDR", &self.address.to_string()));
        command.current_dir(&self.folder);
        command
    }

    pub(super) fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// The exit status and JSON report of `mo` with these options.
    pub(super) fn mo(&self, options: &str) -> (i32, Value) {
        report(&self.run(&format!("mo --target ADDR --json {options}")))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.done.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

pub(super) fn binary(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_burstline-loadtest"));
    command.args(line.split_whitespace());
    command
}

pub(super) fn report(output: &Output) -> (i32, Value) {
    let json = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    (output.status.code().unwrap(), json)
}

/// A process that is killed when its test ends, even if the test fails.
pub(super) struct Process(pub std::process::Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(super) fn wait_until(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_mins(1), "gave up waiting");
        thread::sleep(Duration::from_millis(5));
    }
}

fn read_frame(peer: &mut TcpStream) -> Option<Vec<u8>> {
    let mut frame = vec![0; 3];
    peer.read_exact(&mut frame).ok()?;
    frame.resize(frame_len(&frame)?, 0);
    peer.read_exact(&mut frame[3..]).ok()?;
    Some(frame)
}

pub(super) fn event(message: MoMessage<'_>) -> String {
    let header = message.header;
    let time = Timestamp::from_second(header.time.into()).unwrap();
    let event = json!({
        "revision": 0, "type": "mo", "imei": header.imei,
        "session": {"status": u8::from(header.status), "momsn": header.momsn, "time": time},
        "payload": hex::encode(message.payload.unwrap_or_default()),
    });
    format!("{event}\n")
}
