//! The dialling side of DirectIP: connect, write a frame, read the reply.
//!
//! A [`Runtime`] is one thread's event loop. It runs on `tokio-uring`, or on plain Tokio where
//! io_uring is unavailable. A [`Client`] makes exchanges on it, one per connection as DirectIP
//! requires.
//!
//! Invariants: every wait has a time limit, and dropping a future or a [`Connection`] at any
//! point releases its descriptor.

mod connection;
mod runtime;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

pub use connection::Connection;
pub use runtime::{Driver, Io, Runtime, RuntimeError};

/// What ends an exchange once the frame is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expect {
    /// One DirectIP frame in reply.
    Frame,
    /// One frame and then the peer's close, which an MT client must wait for. The frame counts even
    /// if the peer has not closed a second later.
    FrameAndClose,
    /// We close our half and the peer closes its own. Whatever it sends meanwhile is discarded.
    Close,
    /// Nothing: the exchange is over when our kernel has taken the bytes.
    Nothing,
}

/// Why an exchange did not finish.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExchangeError {
    /// This machine had no free file descriptor or port. The fault is not the peer's.
    #[error("cannot open a socket: {0}")]
    Local(#[source] io::Error),
    /// The peer refused the connection or cannot be reached. No byte was sent.
    #[error("cannot connect: {0}")]
    Connect(#[source] io::Error),
    /// The handshake did not finish in time. No byte was sent.
    #[error("timed out connecting")]
    ConnectTimeout,
    /// The connection broke. The peer may have the frame.
    #[error("connection lost: {0}")]
    Broken(#[source] io::Error),
    /// The peer stopped reading, or did not answer in time. It may have the frame.
    #[error("timed out waiting for the peer")]
    Timeout,
    /// The peer closed before the first byte of a reply.
    #[error("closed without a reply")]
    NoReply,
    /// The peer sent these bytes, which are not one whole DirectIP frame.
    #[error("the reply is not a DirectIP frame")]
    BadReply(Vec<u8>),
}

/// Where exchanges go, and how long they may take.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Client {
    /// The peer.
    pub target: SocketAddr,
    /// The driver. It must be [`Runtime::driver`] of the runtime that polls the exchanges.
    /// [`Driver::Poll`] also works on any other Tokio runtime.
    pub driver: Driver,
    /// The limit for the TCP handshake.
    pub connect_timeout: Duration,
    /// The limit for each write, and for the whole reply.
    pub timeout: Duration,
}

impl Client {
    /// A client with the same timeout for the handshake, the writes and the reply.
    pub fn new(target: SocketAddr, driver: Driver, timeout: Duration) -> Self {
        Self { target, driver, connect_timeout: timeout, timeout }
    }

    /// Opens a connection, for a caller that paces or cuts its own writes.
    pub async fn connect(&self) -> Result<Connection, ExchangeError> {
        Connection::open(self).await
    }

    /// Sends `frame` on a new connection. The reply is empty unless a frame is expected.
    pub async fn exchange(&self, frame: &[u8], expect: Expect) -> Result<Vec<u8>, ExchangeError> {
        let mut connection = self.connect().await?;
        connection.write(frame).await?;
        connection.finish(expect).await
    }
}
