//! The `io_uring` driver.
//!
//! io_uring does the waiting, and reads and closes in batches. Accepts and replies are plain calls,
//! which cost about 3 µs less for each message: through io_uring, each connection also costs a failed
//! accept, and each reply a chain. A multishot accept gives no peer address for the allow-list, and
//! ignores the limit on connections. `IORING_RECVSEND_POLL_FIRST` on reads gains nothing.
//!
//! # What the kernel may touch
//!
//! - Buffers are [`Slots`], which are never freed, so no way out of [`run`] leaves one dangling.
//! - A connection has at most one read in flight, into the slot of its key. It is closed only
//!   after that read has completed, and its key is free only then.
//! - A descriptor passes to the ring with its `Close`, and is not named again.

use std::io;
use std::net::TcpStream;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::time::Duration;

use crossbeam_channel::Receiver;
use io_uring::squeue::Entry;
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode};
use rustix::process::{Resource, getrlimit};

use super::ListenPeriod;
use super::connections::{Action, Connections, Key};
use super::socket::{self, Acceptor, Turn};
use crate::sources::intake::Clocks;

const SUBMISSIONS: u32 = 1024;
/// The kernel keeps further completions aside until there is room.
const COMPLETIONS: u32 = 4096;

/// Holds the longest frame that a gateway sends.
const READ_SIZE: usize = 2048;

/// How often the driver collects work that is ready before it commits anyway. It never pauses to
/// gather a larger batch, because that gains nothing on a local disk.
const GATHER_TURNS: usize = 16;
/// A batch of this many frames waits for no more.
const GATHER_FRAMES: usize = 512;

/// Sets up a ring for the calling thread.
pub fn open() -> io::Result<IoUring> {
    IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_taskrun_flag()
        .setup_submit_all()
        .setup_cqsize(COMPLETIONS)
        .build(SUBMISSIONS)
}

/// Why [`open`] failed, and how to fix it.
pub fn explain(cause: &io::Error) -> String {
    let fix = match cause.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => "a seccomp profile (Docker's default does) or the \
            sysctl kernel.io_uring_disabled forbids it; allow io_uring_setup and io_uring_enter"
            .to_owned(),
        Some(libc::ENOSYS) => {
            "this kernel or sandbox (gVisor is one) lacks it; use another".to_owned()
        }
        Some(libc::ENOMEM) => format!(
            "locked memory is limited to {} bytes; raise it with `ulimit -l` or systemd's LimitMEMLOCK",
            getrlimit(Resource::Memlock).current.unwrap_or(u64::MAX)
        ),
        _ => "the driver needs Linux 6.1 or later; upgrade the kernel".to_owned(),
    };
    format!("io_uring is not available: {cause}: {fix}")
}

/// What a completion belongs to.
#[derive(Clone, Copy)]
enum Op {
    Read(Key),
    Listener,
    Stop,
    /// Nothing depends on its result.
    Ignored,
}

impl Op {
    fn to_bits(self) -> u64 {
        match self {
            Self::Read(key) => (key as u64) << 2,
            Self::Listener => 1,
            Self::Stop => 2,
            Self::Ignored => 3,
        }
    }

    fn from_bits(bits: u64) -> Self {
        let key = (bits >> 2) as Key;
        [Self::Read(key), Self::Listener, Self::Stop, Self::Ignored][(bits & 3) as usize]
    }
}

/// A read buffer for each key. Pages that are never written cost nothing.
struct Slots {
    start: *mut u8,
    count: usize,
}

impl Slots {
    fn leak(count: usize) -> Self {
        Self { start: vec![0; count * READ_SIZE].leak().as_mut_ptr(), count }
    }

    fn pointer(&self, key: Key) -> *mut u8 {
        assert!(key < self.count);
        self.start.wrapping_add(key * READ_SIZE)
    }

    /// # Safety
    ///
    /// No operation on the slot may be in flight while the result lives.
    unsafe fn get(&self, key: Key) -> &[u8] {
        // SAFETY: the slot is in bounds, initialised and never freed. Only the kernel writes to it,
        // and the caller keeps that away.
        unsafe { std::slice::from_raw_parts(self.pointer(key), READ_SIZE) }
    }
}

struct Driver {
    ring: IoUring,
    connections: Connections<TcpStream>,
    reads: Slots,
    scratch: Vec<u8>,
}

/// Serves one listening period after the other.
pub fn run(
    ring: IoUring,
    periods: Receiver<ListenPeriod>,
    connections: Connections<TcpStream>,
) -> anyhow::Result<()> {
    let reads = Slots::leak(connections.capacity());
    let mut driver = Driver { ring, connections, reads, scratch: vec![0; socket::SCRATCH_SIZE] };
    periods.into_iter().try_for_each(|period| serve(&mut driver, period))
}

fn serve(driver: &mut Driver, ListenPeriod { listener, stop }: ListenPeriod) -> anyhow::Result<()> {
    let (listening, mut acceptor) = (Fd(listener.as_raw_fd()), Acceptor::new(listener)?);
    driver.connections.cancel_stop();
    driver.watch(Fd(stop.as_raw_fd()), Op::Stop)?;

    let (mut completions, mut opened, mut actions) = (Vec::new(), Vec::new(), Vec::new());
    let mut turns = 0;
    while acceptor.is_open() || !driver.connections.is_empty() || driver.has_work() {
        let is_done = !acceptor.is_open() && driver.connections.is_empty();
        let is_urgent = is_done || driver.connections.needs_commit();
        let timeout =
            if is_urgent { Some(Duration::ZERO) } else { acceptor.timeout(&driver.connections) };
        driver.enter(timeout)?;
        let now = Clocks::read();
        completions.extend(driver.ring.completion().map(|done| (done.user_data(), done.result())));
        for (op, result) in completions.drain(..) {
            driver.complete(Op::from_bits(op), result, &mut acceptor, now)?;
        }
        if acceptor.turn(&mut driver.connections, now, &mut opened) == Turn::Drained {
            driver.watch(listening, Op::Listener)?;
        }
        opened.drain(..).try_for_each(|key| driver.act(key, Action::Read))?;
        while let Some(stream) = driver.connections.evict(now.instant) {
            socket::stop_reading(stream);
        }

        turns += usize::from(driver.connections.needs_commit());
        let is_full = turns == GATHER_TURNS || driver.connections.waiting() >= GATHER_FRAMES;
        if is_full || (turns > 0 && !driver.has_work()) {
            turns = 0;
            driver.connections.commit(&mut actions)?;
            actions.drain(..).try_for_each(|(key, action)| driver.act(key, action))?;
        }
    }
    Ok(())
}

impl Driver {
    /// Whether entering the ring would get something done without waiting.
    fn has_work(&mut self) -> bool {
        let queue = self.ring.submission();
        !queue.is_empty() || queue.taskrun() || queue.cq_overflow()
    }

    /// Submits, and waits for a completion.
    fn enter(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let entered = match timeout.map(Timespec::from) {
            Some(limit) => {
                self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit))
            }
            None => self.ring.submit_and_wait(1),
        };
        entered.map(drop).or_else(pass_if_transient)
    }

    fn push(&mut self, entry: Entry, op: Op) -> io::Result<()> {
        let entry = entry.user_data(op.to_bits());
        // SAFETY: every pointer in an entry made in this module is into `Slots`.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.ring.submit().map(drop).or_else(pass_if_transient)?;
        }
        Ok(())
    }

    /// Completes once, when `descriptor` is readable.
    fn watch(&mut self, descriptor: Fd, op: Op) -> io::Result<()> {
        self.push(opcode::PollAdd::new(descriptor, libc::POLLIN as u32).build(), op)
    }

    fn complete(
        &mut self,
        op: Op,
        result: i32,
        acceptor: &mut Acceptor,
        now: Clocks,
    ) -> io::Result<()> {
        match op {
            Op::Read(key) => {
                // SAFETY: this was the slot's one operation.
                let bytes = unsafe { &self.reads.get(key)[..result.max(0) as usize] };
                let action = self.connections.received(key, bytes, now);
                return self.act(key, action);
            }
            Op::Listener => acceptor.wake(now),
            Op::Stop => {
                acceptor.stop();
                self.connections.begin_stop(now.instant);
                // The watch would keep the port open. Its completion wakes the acceptor.
                let cancel = opcode::AsyncCancel::new(Op::Listener.to_bits()).build();
                return self.push(cancel, Op::Ignored);
            }
            Op::Ignored => {}
        }
        Ok(())
    }

    fn act(&mut self, key: Key, action: Action) -> io::Result<()> {
        match action {
            Action::Wait => Ok(()),
            Action::Read => {
                let stream = self.connections.socket(key).expect("an open connection");
                let read = opcode::Recv::new(
                    Fd(stream.as_raw_fd()),
                    self.reads.pointer(key),
                    READ_SIZE as u32,
                );
                self.push(read.build(), Op::Read(key))
            }
            // A plain close, because a new connection may need the descriptor before the next submission.
            Action::Close(None) => {
                self.connections.closed(key);
                Ok(())
            }
            Action::Close(Some(reply)) => {
                let stream = self.connections.closed(key);
                socket::reply(&stream, reply, &mut self.scratch);
                self.push(opcode::Close::new(Fd(stream.into_raw_fd())).build(), Op::Ignored)
            }
        }
    }
}

/// Ignores a timeout, a signal, and completions that have to be taken first.
fn pass_if_transient(error: io::Error) -> io::Result<()> {
    match error.raw_os_error() {
        Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN) => Ok(()),
        _ => Err(error),
    }
}
