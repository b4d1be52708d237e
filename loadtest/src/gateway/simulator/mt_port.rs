//! The port that MT clients connect to: one request and one reply on each connection.
//!
//! Invariants: the number of connections and the duration of each are limited. While the port is
//! closed, the system does not give its number to another program.

use std::io;
use std::net::{IpAddr, Shutdown, SocketAddr};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use burstline_directip::{REVISION, frame_len};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::state::Shared;
use crate::gateway::{Pace, Reply};

/// The most clients at once: half of the usual limit on descriptors. Further clients wait in the
/// backlog.
const MAX_CONNECTIONS: usize = 512;
const BACKLOG: i32 = 1024;
/// The pause after a failed accept, which mostly means that descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// How long a client may take to close after its reply.
const LINGER: Duration = Duration::from_secs(1);
/// The longest that a fault holds a connection.
const LONGEST_HANG: Duration = Duration::from_mins(10);
/// The size of the read buffer, which fits the longest valid request.
const READ_SIZE: usize = 2048;

/// A request to open or close the port.
pub(super) struct ListenRequest {
    pub listening: bool,
    pub done: mpsc::Sender<io::Result<()>>,
}

pub(super) struct MtPort {
    address: SocketAddr,
    /// A socket that is bound but never listens. It keeps the port number and refuses connections.
    _reservation: Socket,
    listener: Option<TcpListener>,
}

impl MtPort {
    /// Listens on `address`. Must be called on the event loop.
    pub(super) fn open(address: SocketAddr) -> io::Result<Self> {
        let reservation = bind(address)?;
        let address = reservation.local_addr()?.as_socket().unwrap_or(address);
        let mut port = Self { address, _reservation: reservation, listener: None };
        port.switch(true)?;
        Ok(port)
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves clients until `switches` is closed.
    pub(super) async fn run(
        mut self,
        shared: Arc<Shared>,
        limit: Duration,
        mut switches: UnboundedReceiver<ListenRequest>,
    ) {
        let mut clients = JoinSet::new();
        loop {
            tokio::select! {
                switch = switches.recv() => {
                    let Some(ListenRequest { listening, done }) = switch else { return };
                    // The requester waits for this reply, so the send cannot fail.
                    let _ = done.send(self.switch(listening));
                }
                Some((stream, peer)) = self.accept(), if clients.len() < MAX_CONNECTIONS => {
                    clients.spawn_local(serve(shared.clone(), stream, peer.ip(), limit));
                }
                Some(_) = clients.join_next() => {}
            }
            let connections = &mut shared.lock().connections;
            connections.open = clients.len();
            connections.peak = connections.peak.max(connections.open);
        }
    }

    fn switch(&mut self, listening: bool) -> io::Result<()> {
        if !listening {
            // Closing is not enough while a child that is being spawned shares the descriptor.
            if let Some(listener) = self.listener.take() {
                SockRef::from(&listener).shutdown(Shutdown::Read)?;
            }
        } else if self.listener.is_none() {
            let socket = bind(self.address)?;
            socket.listen(BACKLOG)?;
            self.listener = Some(TcpListener::from_std(socket.into())?);
        }
        Ok(())
    }

    /// Accepts the next client. Returns `None` if the port is closed.
    async fn accept(&self) -> Option<(TcpStream, SocketAddr)> {
        Some(accept(self.listener.as_ref()?).await)
    }
}

/// Accepts the next client, and retries after any error.
pub(super) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(client) => return client,
            Err(_) => sleep(ACCEPT_PAUSE).await,
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// Serves one client. An error only means that the client has left or stalled.
async fn serve(
    shared: Arc<Shared>,
    mut stream: TcpStream,
    source: IpAddr,
    limit: Duration,
) -> io::Result<()> {
    let mut frame = Vec::with_capacity(READ_SIZE);
    // A request that stalls is answered like one that was cut short.
    timeout(limit, read_request(&mut stream, &mut frame)).await.unwrap_or(Ok(()))?;
    if frame.is_empty() {
        return Ok(());
    }
    let reply = shared.update(|state| {
        let fault = state.draw_fault();
        state.network.receive_mt(source, &frame, fault)
    });
    timeout(LONGEST_HANG, write_reply(&mut stream, reply)).await??;
    // Closing with bytes unread would reset the connection, and the reply could be lost.
    stream.shutdown().await?;
    timeout(LINGER, await_close(&mut stream)).await?
}

/// Reads until the frame is whole, the client stops, or the bytes cannot be DirectIP.
async fn read_request(stream: &mut TcpStream, frame: &mut Vec<u8>) -> io::Result<()> {
    while stream.read_buf(frame).await? > 0
        && frame.starts_with(&[REVISION])
        && frame_len(frame).is_none_or(|len| frame.len() < len)
    {}
    Ok(())
}

async fn write_reply(stream: &mut TcpStream, Reply { bytes, pace }: Reply) -> io::Result<()> {
    match pace {
        Pace::Prompt => stream.write_all(&bytes).await,
        Pace::After(delay) => {
            sleep(delay).await;
            stream.write_all(&bytes).await
        }
        Pace::Bytewise(gap) => {
            stream.set_nodelay(true)?;
            for byte in bytes {
                sleep(gap).await;
                stream.write_u8(byte).await?;
            }
            Ok(())
        }
        Pace::Never => await_close(stream).await,
    }
}

async fn await_close(stream: &mut TcpStream) -> io::Result<()> {
    while stream.read(&mut [0; 256]).await? > 0 {}
    Ok(())
}
