//! The poll driver's calls on sockets. None of them waits.

use std::borrow::Borrow;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};

use super::ACCEPT_PAUSE;
use super::connections::{Connections, Key, Reply};
use crate::sources::intake::Clocks;

/// Limits how long a flood of connections can delay a commit. A lower value gains nothing.
const ACCEPTS_A_TURN: usize = 256;

/// Takes connections off a listener, as far as [`Connections`] has room for them.
pub struct Acceptor {
    listener: Option<TcpListener>,
    /// When to accept next. None while the driver watches the listener.
    due: Option<Instant>,
    stopping: bool,
}

impl Acceptor {
    pub fn new(listener: TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        Ok(Self { listener: Some(listener), due: Some(Instant::now()), stopping: false })
    }

    pub fn is_open(&self) -> bool {
        self.listener.is_some()
    }

    pub fn wake(&mut self, now: Clocks) {
        self.due.get_or_insert(now.instant);
    }

    /// Begins to stop. Connections that the kernel has accepted are still served, until the deadline.
    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// How long the driver may sleep.
    pub fn timeout<S>(&self, connections: &Connections<S>) -> Option<Duration> {
        let due = self.due.filter(|_| self.is_open() && connections.room() > 0);
        let wake_at = due.into_iter().chain(connections.deadline()).min()?;
        Some(wake_at.saturating_duration_since(Instant::now()))
    }

    /// Adds the connections that want a read to `opened`.
    pub fn turn<S: From<TcpStream> + Borrow<TcpStream>>(
        &mut self,
        connections: &mut Connections<S>,
        now: Clocks,
        opened: &mut Vec<Key>,
    ) {
        let is_due = self.due.is_some_and(|due| due <= now.instant);
        let Some(listener) = self.listener.as_ref().filter(|_| is_due) else { return };
        // The last turn leaves behind no connection that there is room for.
        let most = if self.stopping { usize::MAX } else { ACCEPTS_A_TURN };
        for _ in 0..most.min(connections.room()) {
            match listener.accept() {
                Ok((stream, peer)) => opened.extend(connections.open(stream.into(), peer, now)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.due = None;
                    break;
                }
                Err(error) if is_exhaustion(&error) => {
                    self.due = Some(now.instant + ACCEPT_PAUSE);
                    connections.shed().inspect(|socket| stop_reading((*socket).borrow()));
                    break;
                }
                // That one connection is gone already.
                Err(_) => {}
            }
        }
        let is_drained = self.due.is_none();
        if self.stopping && (is_drained || connections.is_out_of_time(now.instant)) {
            self.listener = None;
        }
    }
}

/// Whether `accept` failed because a resource on our side ran out, and would fail again at once.
fn is_exhaustion(error: &io::Error) -> bool {
    let cause = Errno::from_io_error(error);
    matches!(cause, Some(Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::NOMEM))
}

/// Makes a read that waits, or the next one, find the end.
pub fn stop_reading(stream: &TcpStream) {
    // It fails only on a broken connection, where a read ends anyway.
    let _ = stream.shutdown(Shutdown::Read);
}

/// Sends the confirmation. The caller closes the connection next.
pub fn reply(stream: &TcpStream, reply: Reply, scratch: &mut [u8]) {
    // Unread bytes would turn the close into a reset. A peer that has left needs no reply.
    let _ = rustix::net::recv(stream, scratch, RecvFlags::DONTWAIT | RecvFlags::TRUNC);
    let mut flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
    flags.set(SendFlags::MORE, reply.may_wait_for_close);
    let _ = rustix::net::send(stream, &reply.confirmation.to_bytes(), flags);
}
