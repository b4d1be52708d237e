//! The driver for kernels and containers that lack io_uring. It uses `epoll`, through `mio`.

use std::borrow::Borrow;
use std::io::ErrorKind;
use std::net::TcpStream;
use std::os::fd::AsRawFd;

use crossbeam_channel::Receiver;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::io::Errno;
use rustix::net::RecvFlags;

use super::connections::{Action, Connections, Key};
use super::socket::{self, Acceptor};
use super::{DISCARD_SIZE, ListenPeriod};
use crate::sources::intake::Clocks;

const LISTENER: Token = Token(usize::MAX);
const STOP: Token = Token(usize::MAX - 1);

/// Limits how long a peer that keeps sending can delay a commit.
const READS_A_TURN: usize = 16;

pub struct Socket {
    stream: TcpStream,
    registered: bool,
    /// Readiness may be reported while the connection wants no read.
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
    connections: &'a mut Connections<Socket>,
    buffer: Vec<u8>,
}

/// Serves one listening period after the other.
pub fn run(
    periods: Receiver<ListenPeriod>,
    mut connections: Connections<Socket>,
) -> anyhow::Result<()> {
    periods.into_iter().try_for_each(|period| serve(&mut connections, period))
}

fn serve(
    connections: &mut Connections<Socket>,
    ListenPeriod { listener, stop }: ListenPeriod,
) -> anyhow::Result<()> {
    // Each period has its own epoll: a listener that the service manager also holds would stay in it.
    let poll = Poll::new()?;
    for (descriptor, token) in [(listener.as_raw_fd(), LISTENER), (stop.as_raw_fd(), STOP)] {
        poll.registry().register(&mut SourceFd(&descriptor), token, Interest::READABLE)?;
    }
    let mut acceptor = Acceptor::new(listener)?;
    let mut driver = Driver { poll, connections, buffer: vec![0; DISCARD_SIZE] };
    driver.connections.cancel_stop();

    let mut events = Events::with_capacity(1024);
    let (mut opened, mut actions) = (Vec::new(), Vec::new());
    while acceptor.is_open() || !driver.connections.is_empty() {
        match driver.poll.poll(&mut events, acceptor.timeout(driver.connections)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            polled => polled?,
        }
        let now = Clocks::read();
        for event in &events {
            driver.ready(event.token(), &mut acceptor, now);
        }
        acceptor.turn(driver.connections, now, &mut opened);
        opened.drain(..).for_each(|key| driver.act(key, Action::Read, now));
        while let Some(Socket { stream, .. }) = driver.connections.evict(now.instant) {
            socket::stop_reading(stream);
        }
        if driver.connections.needs_commit() {
            driver.connections.commit(&mut actions)?;
            actions.drain(..).for_each(|(key, action)| driver.act(key, action, now));
        }
    }
    Ok(())
}

impl Driver<'_> {
    fn ready(&mut self, token: Token, acceptor: &mut Acceptor, now: Clocks) {
        match token {
            LISTENER => acceptor.wake(now),
            STOP => {
                acceptor.stop();
                acceptor.wake(now);
                self.connections.begin_stop(now.instant);
            }
            Token(key) if self.connections.socket(key).is_some_and(|socket| socket.reading) => {
                self.act(key, Action::Read, now);
            }
            Token(_) => {}
        }
    }

    fn act(&mut self, key: Key, mut action: Action, now: Clocks) {
        for turn in 0.. {
            let Some(socket) = self.connections.socket(key) else { return };
            socket.reading = action == Action::Read;
            let len = match action {
                Action::Wait => return,
                Action::Close(reply) => {
                    let Socket { stream, .. } = self.connections.closed(key);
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
            action = self.connections.received(key, &self.buffer[..len], now);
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
