//! Setting up a listening socket, and the descriptors for its connections.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use socket2::{Domain, SockRef, Socket, Type};

use super::connections::OVERHANG;
use crate::storage::data_dir::PREDECESSOR_GRACE;
use crate::system::descriptors;

/// Listens on `address`, which the config key `key` gave.
pub fn bind(address: SocketAddr, key: &str) -> anyhow::Result<TcpListener> {
    let give_up = Instant::now() + PREDECESSOR_GRACE;
    let cause = loop {
        match try_bind(address, false) {
            Ok(listener) => return Ok(listener),
            Err(cause) if cause.kind() == ErrorKind::AddrInUse && Instant::now() < give_up => {
                thread::sleep(Duration::from_millis(20));
            }
            Err(cause) => break cause,
        }
    };
    let fix = match cause.kind() {
        ErrorKind::AddrInUse => "stop the program that has the port",
        ErrorKind::PermissionDenied => "grant CAP_NET_BIND_SERVICE for a port below 1024",
        _ => "check that this machine has the address",
    };
    anyhow::bail!("cannot listen on {address}: {cause}; {fix}, or change `{key}`")
}

/// Listeners on the MO port, among which the kernel shares out the connections.
pub fn bind_several(
    address: SocketAddr,
    key: &str,
    count: usize,
) -> anyhow::Result<Vec<TcpListener>> {
    // The first binds without SO_REUSEPORT, so that it fails if another server has the port.
    let first = bind(address, key)?;
    SockRef::from(&first).set_reuse_port(count > 1)?;
    let address = first.local_addr()?;
    let others = (1..count).map(|_| try_bind(address, true));
    Ok([Ok(first)].into_iter().chain(others).collect::<io::Result<_>>()?)
}

fn try_bind(address: SocketAddr, is_shared: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(is_shared)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    // The kernel lowers this to `net.core.somaxconn`.
    socket.listen(i32::from(u16::MAX))?;
    Ok(socket.into())
}

/// The socket that the service manager passed on.
pub fn inherit() -> anyhow::Result<TcpListener> {
    let listener = listenfd::ListenFd::from_env()
        .take_tcp_listener(0)
        .context("cannot take the service manager's socket")?;
    listener.context("`mo.socket_activation` is set, and no socket was passed on; start burstline.socket, or remove the key")
}

/// How many connections each thread may have: its part of `wanted`, within the limit on open files.
pub fn room_for_connections(wanted: usize, threads: usize) -> usize {
    let limit = descriptors::limit();
    let room = descriptors::for_ingest().saturating_sub(threads * OVERHANG).max(1);
    if room < wanted {
        tracing::warn!(
            "the limit of {limit} open files leaves room for {room} connections, not {wanted}; \
             raise it with `ulimit -Hn` or systemd's LimitNOFILE"
        );
    }
    room.min(wanted).div_ceil(threads)
}
