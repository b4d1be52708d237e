//! The driver for kernels and containers that give no ring: readiness by `epoll`, through `mio`.

use std::io::{ErrorKind, Read};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use mio::net::{TcpListener, TcpStream};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::net::{RecvFlags, SendFlags};

use super::Shift;
use super::intake::Now;
use super::listener::{ACCEPT_PAUSE, is_exhaustion};
use super::machine::{Action, Key, Machine, Reply};

const LISTENER: Token = Token(usize::MAX);
const STOP: Token = Token(usize::MAX - 1);

/// Bounds on one turn of the loop, so that neither a flood of connections nor one talkative peer
/// keeps a commit waiting.
const ACCEPTS_A_TURN: usize = 256;
const READS_A_TURN: usize = 16;

pub struct Socket {
    stream: TcpStream,
    registered: bool,
    /// Readiness may be reported while the machine wants no read.
    reading: bool,
}

struct Driver {
    poll: Poll,
    listener: Option<TcpListener>,
    /// When to accept next. Readiness is reported only once, so it is remembered here.
    accept_at: Option<Instant>,
    stopping: bool,
    machine: Machine<Socket>,
    buffer: Vec<u8>,
}

/// Serves one shift after the other.
pub fn run(shifts: Receiver<Shift>, machine: Machine<Socket>) -> anyhow::Result<()> {
    let (poll, buffer) = (Poll::new()?, vec![0; 64 << 10]);
    let mut driver =
        Driver { poll, listener: None, accept_at: None, stopping: false, machine, buffer };
    shifts.into_iter().try_for_each(|shift| serve(&mut driver, shift))
}

fn serve(driver: &mut Driver, Shift { listener, stop }: Shift) -> anyhow::Result<()> {
    listener.set_nonblocking(true)?;
    let mut listener = TcpListener::from_std(listener);
    driver.poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    driver.poll.registry().register(&mut SourceFd(&stop.as_raw_fd()), STOP, Interest::READABLE)?;
    (driver.listener, driver.stopping) = (Some(listener), false);
    driver.machine.relax();

    let mut events = Events::with_capacity(1024);
    let mut actions = Vec::new();
    while driver.listener.is_some() || !driver.machine.is_empty() {
        let timeout = driver.timeout();
        match driver.poll.poll(&mut events, timeout) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            polled => polled?,
        }
        let now = Now::read();
        for event in &events {
            driver.ready(event.token(), now);
        }
        if driver.accept_at.is_some_and(|at| at <= now.instant) {
            driver.accept(now);
        }
        while let Some(socket) = driver.machine.evict(now.instant) {
            socket.stop_reading();
        }
        if driver.machine.needs_commit() {
            driver.machine.commit(&mut actions)?;
            actions.drain(..).for_each(|(key, action)| driver.act(key, action, now));
        }
    }
    Ok(())
}

impl Driver {
    fn timeout(&self) -> Option<Duration> {
        let accept_at = self.accept_at.filter(|_| self.machine.room() > 0);
        let wake_at = accept_at.into_iter().chain(self.machine.deadline()).min()?;
        Some(wake_at.saturating_duration_since(Instant::now()))
    }

    fn ready(&mut self, token: Token, now: Now) {
        match token {
            LISTENER => _ = self.accept_at.get_or_insert(now.instant),
            STOP => {
                self.stopping = true;
                self.accept_at = Some(now.instant);
                self.machine.hurry(now.instant);
            }
            Token(key) if self.machine.socket(key).is_some_and(|socket| socket.reading) => {
                self.act(key, Action::Read, now);
            }
            Token(_) => {}
        }
    }

    fn accept(&mut self, now: Now) {
        for _ in 0..ACCEPTS_A_TURN.min(self.machine.room()) {
            let Some(listener) = &self.listener else { break };
            match listener.accept() {
                Ok((stream, peer)) => {
                    let socket = Socket { stream, registered: false, reading: true };
                    if let Some(key) = self.machine.open(socket, peer, now) {
                        self.act(key, Action::Read, now);
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.accept_at = None;
                    return self.close_listener_if_stopping(now, true);
                }
                Err(error) if is_exhaustion(&error) => {
                    self.accept_at = Some(now.instant + ACCEPT_PAUSE);
                    self.machine.shed().inspect(|socket| socket.stop_reading());
                    break;
                }
                // That one connection is gone already.
                Err(_) => {}
            }
        }
        self.close_listener_if_stopping(now, false);
    }

    /// What the kernel has accepted is served first, unless there is no end to it.
    fn close_listener_if_stopping(&mut self, now: Now, drained: bool) {
        if self.stopping && (drained || self.machine.is_out_of_time(now.instant)) {
            if let Some(mut listener) = self.listener.take() {
                // Closing is not enough where the service manager holds the socket too.
                let _ = self.poll.registry().deregister(&mut listener);
            }
            self.accept_at = None;
        }
    }

    fn act(&mut self, key: Key, mut action: Action, now: Now) {
        for turn in 0.. {
            let Some(socket) = self.machine.socket(key) else { return };
            socket.reading = action == Action::Read;
            let len = match action {
                Action::Wait => return,
                Action::Close(reply) => {
                    return self.machine.closed(key).close(reply, &mut self.buffer);
                }
                Action::Read => match socket.read(&mut self.buffer, turn, &self.poll, key) {
                    Some(len) => len,
                    None => return,
                },
            };
            action = self.machine.received(key, &self.buffer[..len], now);
        }
    }
}

impl Socket {
    /// The number of bytes read, which is zero at the end; or none, until the next readiness.
    fn read(&mut self, buffer: &mut [u8], turn: usize, poll: &Poll, key: Key) -> Option<usize> {
        if turn < READS_A_TURN {
            match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.registered => {
                    return None;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                read => return Some(read.unwrap_or(0)),
            }
        }
        // Most frames are there at the first read, and their sockets are never registered.
        let watched = if std::mem::replace(&mut self.registered, true) {
            poll.registry().reregister(&mut self.stream, Token(key), Interest::READABLE)
        } else {
            poll.registry().register(&mut self.stream, Token(key), Interest::READABLE)
        };
        watched.is_err().then_some(0)
    }

    fn stop_reading(&self) {
        // It fails only on a broken connection, which is readable anyway.
        let _ = self.stream.shutdown(Shutdown::Read);
    }

    fn close(self, reply: Option<Reply>, scratch: &mut [u8]) {
        let Some(Reply { confirmation, may_wait_for_close }) = reply else { return };
        // Unread bytes would turn the close into a reset. A peer that has left needs no reply.
        let _ = rustix::net::recv(&self.stream, scratch, RecvFlags::TRUNC);
        let more = if may_wait_for_close { SendFlags::MORE } else { SendFlags::empty() };
        let _ =
            rustix::net::send(&self.stream, &confirmation.to_bytes(), SendFlags::NOSIGNAL | more);
    }
}
