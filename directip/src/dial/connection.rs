//! One outbound TCP connection, with the same interface under either driver.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use crate::{REVISION, frame_len};
use rustix::io::Errno;
use rustix::net::SendFlags;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;
use tokio_uring::buf::BoundedBuf;

use super::{Client, Driver, ExchangeError, Expect};

/// The buffer size for one read. The longest confirmation, that of an MT message, has 31 bytes.
const READ_SIZE: usize = 64;
/// How long a peer that has replied may take to close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// An established connection.
///
/// Unless it ends in [`Expect::Nothing`] or [`Expect::FrameAndClose`], it is closed with a reset.
/// An orderly close would keep one of about 28,000 local ports in `TIME_WAIT` for a minute, and a
/// load test uses that many in seconds.
pub struct Connection {
    stream: Stream,
    timeout: Duration,
    reset_on_drop: bool,
    /// Whether an io_uring operation is in flight. Its future may have been dropped.
    in_flight: bool,
}

enum Stream {
    Uring(tokio_uring::net::TcpStream),
    Poll(tokio::net::TcpStream),
}

impl Connection {
    pub(super) async fn open(client: &Client) -> Result<Self, ExchangeError> {
        let socket = connect(client.target, client.connect_timeout).await?;
        let stream = Stream::new(socket, client.driver).map_err(ExchangeError::Local)?;
        Ok(Self { stream, timeout: client.timeout, reset_on_drop: true, in_flight: false })
    }

    /// Makes each later write a packet of its own.
    pub fn set_nodelay(&self) -> Result<(), ExchangeError> {
        SockRef::from(&self.stream).set_tcp_nodelay(true).map_err(ExchangeError::Broken)
    }

    /// Hands all of `bytes` to the kernel.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), ExchangeError> {
        // A frame nearly always fits a new socket's buffer, so the event loop is seldom needed.
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        let unsent = match rustix::net::send(&self.stream, bytes, flags) {
            Ok(sent) if sent == bytes.len() => return Ok(()),
            Ok(sent) => &bytes[sent..],
            Err(Errno::AGAIN | Errno::INTR) => bytes,
            Err(errno) => return Err(ExchangeError::Broken(errno.into())),
        };
        let written = timeout(self.timeout, self.write_all(unsent)).await;
        written.map_err(|_| ExchangeError::Timeout)?.map_err(ExchangeError::Broken)
    }

    /// Waits for `expect` and closes. The reply is empty unless a frame is expected.
    pub async fn finish(mut self, expect: Expect) -> Result<Vec<u8>, ExchangeError> {
        let reply = match expect {
            Expect::Frame => timeout(self.timeout, self.read_frame()).await,
            Expect::FrameAndClose => {
                let reply = timeout(self.timeout, self.read_frame()).await;
                if matches!(reply, Ok(Ok(_))) {
                    self.reset_on_drop = false;
                    // The reply counts, however the peer closes.
                    let _ = timeout(CLOSE_TIMEOUT, self.discard_until_close()).await;
                }
                reply
            }
            Expect::Close => timeout(self.timeout, self.await_close()).await,
            Expect::Nothing => {
                // A reset would discard what the peer has not read yet.
                self.reset_on_drop = false;
                return Ok(Vec::new());
            }
        };
        reply.map_err(|_| ExchangeError::Timeout)?
    }

    async fn read_frame(&mut self) -> Result<Vec<u8>, ExchangeError> {
        let mut reply = Vec::new();
        loop {
            let closed = self.read(&mut reply).await.map_err(ExchangeError::Broken)? == 0;
            match (reply.first(), frame_len(&reply)) {
                (None, _) => return Err(ExchangeError::NoReply),
                (Some(&REVISION), Some(len)) if reply.len() == len => return Ok(reply),
                (Some(&REVISION), len) if !closed && len.is_none_or(|len| reply.len() < len) => {}
                _ => return Err(ExchangeError::BadReply(reply)),
            }
        }
    }

    async fn await_close(&mut self) -> Result<Vec<u8>, ExchangeError> {
        // This fails only on a connection that has ended already, and the read says how.
        let _ = SockRef::from(&self.stream).shutdown(Shutdown::Write);
        self.discard_until_close().await.map(|()| Vec::new())
    }

    async fn discard_until_close(&mut self) -> Result<(), ExchangeError> {
        let mut discarded = Vec::new();
        while self.read(&mut discarded).await.map_err(ExchangeError::Broken)? > 0 {
            discarded.clear();
        }
        Ok(())
    }

    /// Reads and appends to `buffer`. It returns zero if the peer has closed.
    async fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        buffer.reserve(READ_SIZE);
        match &mut self.stream {
            Stream::Poll(stream) => stream.read_buf(buffer).await,
            Stream::Uring(stream) => {
                let filled = buffer.len();
                self.in_flight = true;
                let (read, slice) = stream.read(std::mem::take(buffer).slice(filled..)).await;
                self.in_flight = false;
                *buffer = slice.into_inner();
                read
            }
        }
    }

    async fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.stream {
            Stream::Poll(stream) => stream.write_all(bytes).await,
            Stream::Uring(stream) => {
                self.in_flight = true;
                let (written, _) = stream.write_all(bytes.to_vec()).await;
                self.in_flight = false;
                written
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Both calls fail only on a socket that is closed already.
        let socket = SockRef::from(&self.stream);
        if self.reset_on_drop {
            let _ = socket.set_linger(Some(Duration::ZERO));
        }
        if self.in_flight {
            // `tokio-uring` does not cancel a dropped operation, which would hold the descriptor
            // for as long as the peer stays silent. This makes it complete.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Stream {
    fn new(socket: Socket, driver: Driver) -> io::Result<Self> {
        let stream = std::net::TcpStream::from(socket);
        Ok(match driver {
            Driver::Poll => Self::Poll(tokio::net::TcpStream::from_std(stream)?),
            Driver::Uring => {
                // Older kernels answer `EAGAIN` for a non-blocking socket instead of waiting.
                stream.set_nonblocking(false)?;
                Self::Uring(tokio_uring::net::TcpStream::from_std(stream))
            }
        })
    }
}

impl AsFd for Stream {
    #[expect(unsafe_code, reason = "`tokio-uring` implements `AsRawFd` but not `AsFd`")]
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Poll(stream) => stream.as_fd(),
            // SAFETY: the stream keeps its descriptor open until it is dropped, and the result
            // borrows the stream.
            Self::Uring(stream) => unsafe { BorrowedFd::borrow_raw(stream.as_raw_fd()) },
        }
    }
}

/// Connects without io_uring, because a `tokio-uring` connect cannot be cancelled.
async fn connect(target: SocketAddr, limit: Duration) -> Result<Socket, ExchangeError> {
    let socket = Socket::new(Domain::for_address(target), Type::STREAM.nonblocking(), None)
        .map_err(ExchangeError::Local)?;
    if let Err(error) = socket.connect(&target.into()) {
        match Errno::from_io_error(&error) {
            Some(Errno::INPROGRESS) => {}
            Some(Errno::ADDRNOTAVAIL) => return Err(ExchangeError::Local(error)),
            _ => return Err(ExchangeError::Connect(error)),
        }
    }
    // On loopback the handshake is usually over by the time `connect` returns.
    if socket.peer_addr().is_ok() {
        return Ok(socket);
    }
    let stream = tokio::net::TcpStream::from_std(socket.into()).map_err(ExchangeError::Local)?;
    let ready = timeout(limit, stream.writable()).await;
    ready.map_err(|_| ExchangeError::ConnectTimeout)?.map_err(ExchangeError::Local)?;
    match stream.take_error() {
        Ok(None) => stream.into_std().map(Socket::from).map_err(ExchangeError::Local),
        Ok(Some(error)) | Err(error) => Err(ExchangeError::Connect(error)),
    }
}
