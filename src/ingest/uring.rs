//! The `io_uring` driver.
//!
//! Many single accepts stay in flight, on ordinary descriptors, because the allow-list needs each
//! peer's address and a multishot accept gives none.
//!
//! # What the kernel may touch
//!
//! - Buffers are [`Slots`], which are never freed, so no way out of [`run`] leaves one dangling.
//! - A connection has at most one read in flight, into the slot of its key. It is closed only
//!   after that read has completed, and its key is free only then.
//! - A descriptor passes to the ring with its `Close`, and is not named again.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd};
use std::time::{Duration, Instant};

use burstline_directip::MoConfirmation;
use crossbeam_channel::Receiver;
use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode};
use rustix::process::{Resource, getrlimit};

use super::Shift;
use super::intake::Now;
use super::listener::{ACCEPT_PAUSE, is_exhaustion};
use super::machine::{Action, Key, Machine, Reply};

const SUBMISSIONS: u32 = 1024;
/// The kernel keeps further completions aside until there is room.
const COMPLETIONS: u32 = 4096;
const ACCEPTS: usize = 32;

/// Holds the longest frame that a gateway sends.
const READ_SIZE: usize = 2048;
const DISCARD_SIZE: usize = 64 << 10;

/// An accept's slot: room for a `sockaddr_in6`, then its length.
const ADDRESS_SIZE: usize = 28;
const ACCEPT_SIZE: usize = ADDRESS_SIZE + size_of::<libc::socklen_t>();

/// How often the ring is asked for work that is ready now before a batch is committed anyway.
const GATHER_TURNS: usize = 16;

static SUCCESS: [u8; MoConfirmation::LEN] = MoConfirmation::Success.to_bytes();
static FAILURE: [u8; MoConfirmation::LEN] = MoConfirmation::Failure.to_bytes();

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

/// Why [`open`] failed, and how to mend it.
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
    Accept(usize),
    Read(Key),
    Stop,
    /// Nothing depends on its result.
    Ignored,
}

impl Op {
    fn to_bits(self) -> u64 {
        match self {
            Self::Accept(slot) => (slot as u64) << 2,
            Self::Read(key) => (key as u64) << 2 | 1,
            Self::Stop => 2,
            Self::Ignored => 3,
        }
    }

    fn from_bits(bits: u64) -> Self {
        let index = (bits >> 2) as usize;
        [Self::Accept(index), Self::Read(index), Self::Stop, Self::Ignored][(bits & 3) as usize]
    }
}

/// Equal buffers that the kernel writes to. Pages that are never written cost nothing.
struct Slots {
    start: *mut u8,
    size: usize,
    count: usize,
}

impl Slots {
    fn leak(count: usize, size: usize) -> Self {
        // Words, so that a slot is aligned for a socket address.
        let start = vec![0_u32; count * size / 4].leak().as_mut_ptr().cast();
        Self { start, size, count }
    }

    fn pointer(&self, index: usize) -> *mut u8 {
        assert!(index < self.count);
        self.start.wrapping_add(index * self.size)
    }

    /// # Safety
    ///
    /// No operation on the slot may be in flight while the result lives.
    unsafe fn get(&mut self, index: usize) -> &mut [u8] {
        // SAFETY: the slot is in bounds, initialised and never freed. `&mut self` keeps other
        // references away, and the caller the kernel.
        unsafe { std::slice::from_raw_parts_mut(self.pointer(index), self.size) }
    }
}

struct Driver {
    ring: IoUring,
    listener: Option<TcpListener>,
    machine: Machine<TcpStream>,
    reads: Slots,
    addresses: Slots,
    /// Shared by all connections, and never read.
    discard: Slots,
    /// The accept slots with no operation in flight.
    free_accepts: Vec<usize>,
    accept_at: Option<Instant>,
    stopping: bool,
}

/// Serves one shift after the other.
pub fn run(
    ring: IoUring,
    shifts: Receiver<Shift>,
    machine: Machine<TcpStream>,
) -> anyhow::Result<()> {
    let mut driver = Driver {
        ring,
        listener: None,
        reads: Slots::leak(machine.capacity(), READ_SIZE),
        addresses: Slots::leak(ACCEPTS, ACCEPT_SIZE),
        discard: Slots::leak(1, DISCARD_SIZE),
        machine,
        free_accepts: (0..ACCEPTS).collect(),
        accept_at: None,
        stopping: false,
    };
    shifts.into_iter().try_for_each(|shift| serve(&mut driver, shift))
}

fn serve(driver: &mut Driver, Shift { listener, stop }: Shift) -> anyhow::Result<()> {
    // Some kernels would not wait for a connection on a socket that is marked otherwise.
    listener.set_nonblocking(false)?;
    (driver.listener, driver.stopping) = (Some(listener), false);
    driver.machine.relax();
    let watch = opcode::PollAdd::new(Fd(stop.as_raw_fd()), libc::POLLIN as u32).build();
    driver.push(&[watch.user_data(Op::Stop.to_bits())])?;

    let (mut completions, mut actions) = (Vec::new(), Vec::new());
    let mut turns = 0;
    while driver.listener.is_some() || !driver.machine.is_empty() || driver.has_work() {
        driver.arm_accepts()?;
        driver.enter(driver.timeout())?;
        let now = Now::read();
        completions.extend(driver.ring.completion().map(|done| (done.user_data(), done.result())));
        for (op, result) in completions.drain(..) {
            driver.complete(Op::from_bits(op), result, now)?;
        }
        if driver.stopping && driver.free_accepts.len() == ACCEPTS {
            driver.drain_listener(now)?;
        }
        while let Some(stream) = driver.machine.evict(now.instant) {
            stop_reading(stream);
        }

        turns += usize::from(driver.machine.needs_commit());
        if turns == GATHER_TURNS || (turns > 0 && !driver.has_work()) {
            turns = 0;
            driver.machine.commit(&mut actions)?;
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

    fn timeout(&self) -> Option<Duration> {
        let is_done = self.listener.is_none() && self.machine.is_empty();
        if self.machine.needs_commit() || is_done {
            return Some(Duration::ZERO);
        }
        let wake_at = self.accept_at.into_iter().chain(self.machine.deadline()).min()?;
        Some(wake_at.saturating_duration_since(Instant::now()))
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

    /// Queues entries side by side, as a chain needs.
    fn push(&mut self, entries: &[Entry]) -> io::Result<()> {
        // SAFETY: every pointer in an entry made in this module is into `Slots` or a static.
        while unsafe { self.ring.submission().push_multiple(entries) }.is_err() {
            self.ring.submit().map(drop).or_else(pass_if_transient)?;
        }
        Ok(())
    }

    fn arm_accepts(&mut self) -> io::Result<()> {
        self.accept_at = self.accept_at.filter(|at| *at > Instant::now());
        let Some(listener) = self.listener.as_ref().map(|listener| Fd(listener.as_raw_fd())) else {
            return Ok(());
        };
        while !self.stopping
            && self.accept_at.is_none()
            && ACCEPTS - self.free_accepts.len() < self.machine.room()
            && let Some(slot) = self.free_accepts.pop()
        {
            // SAFETY: the slot was free.
            let length = unsafe { &mut self.addresses.get(slot)[ADDRESS_SIZE..] };
            length.copy_from_slice(&(ADDRESS_SIZE as libc::socklen_t).to_ne_bytes());
            let address = self.addresses.pointer(slot);
            let accept = opcode::Accept::new(
                listener,
                address.cast(),
                address.wrapping_add(ADDRESS_SIZE).cast(),
            );
            self.push(&[accept
                .flags(libc::SOCK_CLOEXEC)
                .build()
                .user_data(Op::Accept(slot).to_bits())])?;
        }
        Ok(())
    }

    fn complete(&mut self, op: Op, result: i32, now: Now) -> io::Result<()> {
        match op {
            Op::Accept(slot) => {
                self.free_accepts.push(slot);
                if result < 0 {
                    self.accept_failed(&io::Error::from_raw_os_error(-result), now);
                    return Ok(());
                }
                // SAFETY: the kernel has just made this descriptor, and told nobody else.
                let stream = unsafe { TcpStream::from_raw_fd(result) };
                // SAFETY: this was the slot's one operation.
                let peer = parse_address(unsafe { self.addresses.get(slot) });
                peer.map_or(Ok(()), |peer| self.open(stream, peer, now))
            }
            Op::Read(key) => {
                // SAFETY: this was the slot's one operation.
                let bytes = unsafe { &self.reads.get(key)[..result.max(0) as usize] };
                let action = self.machine.received(key, bytes, now);
                self.act(key, action)
            }
            Op::Stop => {
                self.stopping = true;
                self.machine.hurry(now.instant);
                (0..ACCEPTS).try_for_each(|slot| {
                    let cancel = opcode::AsyncCancel::new(Op::Accept(slot).to_bits()).build();
                    self.push(&[cancel.user_data(Op::Ignored.to_bits())])
                })
            }
            Op::Ignored => Ok(()),
        }
    }

    fn open(&mut self, stream: TcpStream, peer: SocketAddr, now: Now) -> io::Result<()> {
        self.machine.open(stream, peer, now).map_or(Ok(()), |key| self.act(key, Action::Read))
    }

    fn accept_failed(&mut self, error: &io::Error, now: Now) {
        if is_exhaustion(error) && self.accept_at.is_none() {
            self.accept_at = Some(now.instant + ACCEPT_PAUSE);
            self.machine.shed().inspect(|stream| stop_reading(stream));
        }
    }

    /// Takes what the kernel has accepted, unless there is no end to it, and closes the listener.
    fn drain_listener(&mut self, now: Now) -> io::Result<()> {
        while let Some(listener) = &self.listener
            && self.machine.room() > 0
        {
            listener.set_nonblocking(true)?;
            match listener.accept() {
                Ok((stream, peer)) => self.open(stream, peer, now)?,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(_) => self.listener = None,
            }
            if self.machine.is_out_of_time(Instant::now()) {
                self.listener = None;
            }
        }
        Ok(())
    }

    fn act(&mut self, key: Key, action: Action) -> io::Result<()> {
        match action {
            Action::Wait => Ok(()),
            Action::Read => {
                let stream = self.machine.socket(key).expect("an open connection");
                let read = opcode::Recv::new(
                    Fd(stream.as_raw_fd()),
                    self.reads.pointer(key),
                    READ_SIZE as u32,
                );
                self.push(&[read.build().user_data(Op::Read(key).to_bits())])
            }
            Action::Close(reply) => {
                let socket = Fd(self.machine.closed(key).into_raw_fd());
                self.close(socket, reply)
            }
        }
    }

    fn close(&mut self, socket: Fd, reply: Option<Reply>) -> io::Result<()> {
        let step = |entry: Entry, flags| entry.flags(flags).user_data(Op::Ignored.to_bits());
        let close = step(opcode::Close::new(socket).build(), Flags::empty());
        let Some(Reply { confirmation, may_wait_for_close }) = reply else {
            return self.push(&[close]);
        };
        // Unread bytes would turn the close into a reset.
        let discard = opcode::Recv::new(socket, self.discard.pointer(0), DISCARD_SIZE as u32)
            .flags(libc::MSG_DONTWAIT | libc::MSG_TRUNC);
        let bytes = if confirmation == MoConfirmation::Success { &SUCCESS } else { &FAILURE };
        let more = if may_wait_for_close { libc::MSG_MORE } else { 0 };
        let send = opcode::Send::new(socket, bytes.as_ptr(), bytes.len() as u32)
            .flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL | more);
        // Hard links keep the order and go on after a failure, so the close always happens.
        self.push(&[
            step(discard.build(), Flags::IO_HARDLINK),
            step(send.build(), Flags::IO_HARDLINK),
            close,
        ])
    }
}

fn stop_reading(stream: &TcpStream) {
    // It fails only on a broken connection, whose read completes anyway.
    let _ = stream.shutdown(Shutdown::Read);
}

/// A timeout, a signal, or completions that have to be taken first.
fn pass_if_transient(error: io::Error) -> io::Result<()> {
    match error.raw_os_error() {
        Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN) => Ok(()),
        _ => Err(error),
    }
}

/// Reads a `sockaddr_in` or a `sockaddr_in6`.
fn parse_address(bytes: &[u8]) -> Option<SocketAddr> {
    let ip = match i32::from(u16::from_ne_bytes(*bytes.first_chunk()?)) {
        libc::AF_INET => IpAddr::from(*bytes[4..].first_chunk::<4>()?),
        libc::AF_INET6 => IpAddr::from(*bytes[8..].first_chunk::<16>()?),
        _ => return None,
    };
    Some(SocketAddr::new(ip, u16::from_be_bytes([bytes[2], bytes[3]])))
}
