//! The driver for kernels and containers that give no ring: readiness by `epoll`, through `mio`.

use std::borrow::Borrow;
use std::io::ErrorKind;
use std::net::TcpStream;
use std::os::fd::AsRawFd;

use crossbeam_channel::Receiver;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::io::Errno;
use rustix::net::RecvFlags;

use super::Shift;
use super::machine::{Action, Key, Machine};
use super::socket::{self, Acceptor};
use crate::sources::intake::Now;

const LISTENER: Token = Token(usize::MAX);
const STOP: Token = Token(usize::MAX - 1);

/// So that one talkative peer keeps no commit waiting.
const READS_A_TURN: usize = 16;

pub struct Socket {
    stream: TcpStream,
    registered: bool,
    /// Readiness may be reported while the machine wants no read.
    reading: bool,
}

impl From<TcpStream> for Socket {
    fn from(stream: TcpStream) -> Self {
        Self { stream, registered: false, reading: true }
    }
}

impl Borrow<TcpStream> for Socket {
    fn borrow(&self) -> &TcpStream {
        &self.stream
    }
}

struct Driver<'a> {
    poll: Poll,
    machine: &'a mut Machine<Socket>,
    buffer: Vec<u8>,
}

/// Serves one shift after the other.
pub fn run(shifts: Receiver<Shift>, mut machine: Machine<Socket>) -> anyhow::Result<()> {
    shifts.into_iter().try_for_each(|shift| serve(&mut machine, shift))
}

fn serve(machine: &mut Machine<Socket>, Shift { listener, stop }: Shift) -> anyhow::Result<()> {
    // One for each shift: a listener that the service manager holds too stays in it when closed.
    let poll = Poll::new()?;
    for (descriptor, token) in [(listener.as_raw_fd(), LISTENER), (stop.as_raw_fd(), STOP)] {
        poll.registry().register(&mut SourceFd(&descriptor), token, Interest::READABLE)?;
    }
    let mut acceptor = Acceptor::new(listener)?;
    let mut driver = Driver { poll, machine, buffer: vec![0; socket::SCRATCH_SIZE] };
    driver.machine.relax();

    let mut events = Events::with_capacity(1024);
    let (mut opened, mut actions) = (Vec::new(), Vec::new());
    while acceptor.is_open() || !driver.machine.is_empty() {
        match driver.poll.poll(&mut events, acceptor.timeout(driver.machine)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            polled => polled?,
        }
        let now = Now::read();
        for event in &events {
            driver.ready(event.token(), &mut acceptor, now);
        }
        acceptor.turn(driver.machine, now, &mut opened);
        opened.drain(..).for_each(|key| driver.act(key, Action::Read, now));
        while let Some(Socket { stream, .. }) = driver.machine.evict(now.instant) {
            socket::stop_reading(stream);
        }
        if driver.machine.needs_commit() {
            driver.machine.commit(&mut actions)?;
            actions.drain(..).for_each(|(key, action)| driver.act(key, action, now));
        }
    }
    Ok(())
}

impl Driver<'_> {
    fn ready(&mut self, token: Token, acceptor: &mut Acceptor, now: Now) {
        match token {
            LISTENER => acceptor.wake(now),
            STOP => {
                acceptor.stop();
                acceptor.wake(now);
                self.machine.hurry(now.instant);
            }
            Token(key) if self.machine.socket(key).is_some_and(|socket| socket.reading) => {
                self.act(key, Action::Read, now);
            }
            Token(_) => {}
        }
    }

    fn act(&mut self, key: Key, mut action: Action, now: Now) {
        for turn in 0.. {
            let Some(socket) = self.machine.socket(key) else { return };
            socket.reading = action == Action::Read;
            let len = match action {
                Action::Wait => return,
                Action::Close(reply) => {
                    let Socket { stream, .. } = self.machine.closed(key);
                    if let Some(reply) = reply {
                        socket::reply(&stream, reply, &mut self.buffer);
                    }
                    return;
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
            match rustix::net::recv(&self.stream, buffer, RecvFlags::DONTWAIT) {
                Err(Errno::AGAIN) if self.registered => return None,
                Err(Errno::AGAIN) => {}
                read => return Some(read.map_or(0, |(len, _)| len)),
            }
        }
        // Most frames are there at the first read, and their sockets are never registered.
        let source = &mut SourceFd(&self.stream.as_raw_fd());
        let watched = if std::mem::replace(&mut self.registered, true) {
            poll.registry().reregister(source, Token(key), Interest::READABLE)
        } else {
            poll.registry().register(source, Token(key), Interest::READABLE)
        };
        watched.is_err().then_some(0)
    }
}
