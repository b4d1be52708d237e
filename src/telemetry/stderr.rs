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
/// How long the lines that the rate limit drops are counted before one warning reports them.
const REPORT_DELAY: Duration = Duration::from_secs(1);

/// How long the end of the process waits for the reader to take the last lines.
pub const LAST_LINES_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<Sender<Request>> = OnceLock::new();
/// The lines that did not fit the queue, or whose write failed.
static UNWRITTEN: AtomicU64 = AtomicU64::new(0);
/// The lines that the rate limit has dropped.
static RATE_LIMITED: AtomicU64 = AtomicU64::new(0);
/// The part of [`RATE_LIMITED`] that the log has not reported yet.
static UNREPORTED: AtomicU64 = AtomicU64::new(0);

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
        UNWRITTEN.fetch_add(u64::from(!is_written), Relaxed);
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
                    UNWRITTEN.fetch_add(1, Relaxed);
                }
                Request::Write(_) if requests.is_empty() && UNWRITTEN.load(Relaxed) > reported => {
                    let lines = UNWRITTEN.load(Relaxed) - reported;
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
    UNWRITTEN.load(Relaxed) + RATE_LIMITED.load(Relaxed)
}

/// Counts a line that the rate limit has dropped. The first of a burst schedules the report, so the
/// report comes even if nothing else is logged.
pub(super) fn count_rate_limited() {
    RATE_LIMITED.fetch_add(1, Relaxed);
    if UNREPORTED.fetch_add(1, Relaxed) == 0 {
        // If no thread can start, the report is left to `flush`.
        let _ = thread::Builder::new().name("log-report".into()).spawn(|| {
            thread::sleep(REPORT_DELAY);
            report_rate_limited();
        });
    }
}

fn report_rate_limited() {
    let lines = UNREPORTED.swap(0, Relaxed);
    if lines > 0 {
        tracing::warn!(lines, "dropped log lines, because they exceeded the log's rate limit");
    }
}

/// Reports any lines that the rate limit has dropped, and waits a short time for the queue to
/// empty.
pub fn flush() {
    // A thread that panics may hold one of the logger's locks.
    if !thread::panicking() {
        report_rate_limited();
    }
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
