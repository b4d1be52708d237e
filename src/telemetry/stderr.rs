//! Standard error for the server's log. The server must never wait for the program that reads it.
//!
//! A pipe, a socket or a terminal can fill up, so one thread writes to it from a bounded queue.
//! Lines that do not fit the queue are dropped. They are counted here, and so are the lines that
//! the rate limit drops.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{fs, process, thread};

use crossbeam_channel::Sender;

const QUEUED_LINES: usize = 4096;

/// How long the end of the process waits for the reader to take the last lines.
pub const LAST_LINES_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<Sender<Request>> = OnceLock::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);

enum Request {
    Write(Vec<u8>),
    /// A request to drop this sender once all earlier lines are written.
    Flush(Sender<()>),
}

/// A writer to standard error. Each write must be one whole line.
pub struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let is_written = match QUEUE.get() {
            Some(queue) => queue.try_send(Request::Write(line.to_vec())).is_ok(),
            None => io::stderr().write_all(line).is_ok(),
        };
        DROPPED.fetch_add(u64::from(!is_written), Relaxed);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts the writing thread. After this call, a [`Writer`] does not wait for the reader.
pub fn stop_blocking() -> io::Result<()> {
    // A regular file has no reader to wait for, and keeps the last lines before a kill.
    if fs::File::from(io::stderr().as_fd().try_clone_to_owned()?).metadata()?.is_file() {
        return Ok(());
    }
    let (queue, requests) = crossbeam_channel::bounded(QUEUED_LINES);
    thread::Builder::new().name("stderr".into()).spawn(move || {
        let mut reported = 0;
        for request in &requests {
            match request {
                Request::Flush(done) => drop(done),
                Request::Write(line) if io::stderr().write_all(&line).is_err() => {
                    DROPPED.fetch_add(1, Relaxed);
                }
                Request::Write(_) if requests.is_empty() && dropped_lines() > reported => {
                    let lines = dropped_lines() - reported;
                    reported += lines;
                    tracing::warn!(lines, "dropped log lines, because nobody read standard error");
                }
                Request::Write(_) => {}
            }
        }
    })?;
    QUEUE.get_or_init(|| queue);
    Ok(())
}

/// The number of lines dropped since the start, for any reason.
pub fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

/// Reports any lines that the rate limit has dropped, and waits a short time for the queue to
/// empty.
pub fn flush() {
    let deadline = Instant::now() + LAST_LINES_TIMEOUT;
    let (done, wait) = crossbeam_channel::bounded(0);
    if QUEUE.get().is_some_and(|queue| queue.send_deadline(Request::Flush(done), deadline).is_ok())
    {
        let _ = wait.recv_deadline(deadline);
    }
}

/// Ends the process, after [`flush`].
pub fn exit(status: i32) -> ! {
    flush();
    process::exit(status)
}
