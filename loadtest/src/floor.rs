//! A minimal DirectIP server, as a baseline for benchmarks.
//!
//! A [`Floor`] serves one connection at a time with blocking calls: accept, read a frame, confirm,
//! close. It parses nothing and keeps nothing. The durable floor also makes one synchronous write
//! before each confirmation, which is the limit for messages that arrive one after another.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use burstline_directip::{MoConfirmation, frame_len};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::net::SendFlags;
use socket2::{Domain, Socket, Type};

const BLOCK_SIZE: usize = 4096;
const BLOCKS: u64 = 8192;
const BACKLOG: i32 = 4096;

/// How long a silent peer may block the others.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// Why a floor cannot serve.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FloorError {
    /// The address is not loopback. A floor discards the messages that it confirms, so no real
    /// gateway may reach it.
    #[error("the floor discards what it confirms, so it listens on loopback only, not on {0}")]
    NotLoopback(SocketAddr),
    /// The socket failed.
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    /// The scratch file failed.
    #[error("cannot write a scratch file in {folder}: {1}", folder = .0.display())]
    Scratch(PathBuf, io::Error),
}

/// A listening server that confirms every frame.
pub(crate) struct Floor {
    listener: TcpListener,
    address: SocketAddr,
    scratch: Option<Scratch>,
}

/// A buffer for one frame, aligned as direct I/O requires.
#[repr(align(4096))]
struct Block([u8; BLOCK_SIZE]);

impl Floor {
    /// Listens on `address`. With `durable_in`, each frame is first written to that folder's disk.
    pub(crate) fn bind(address: SocketAddr, durable_in: Option<&Path>) -> Result<Self, FloorError> {
        if !address.ip().to_canonical().is_loopback() {
            return Err(FloorError::NotLoopback(address));
        }
        let scratch = durable_in.map(Scratch::create).transpose()?;
        let (listener, address) = listen(address).map_err(|e| FloorError::Listen(address, e))?;
        Ok(Self { listener, address, scratch })
    }

    /// The address, with the port that the system chose if 0 was asked for.
    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until the listener or the disk fails.
    pub(crate) fn serve(mut self) -> FloorError {
        let mut block = Block([0; BLOCK_SIZE]);
        loop {
            match self.listener.accept() {
                Ok((peer, _)) => {
                    if let Err(error) = self.answer(&peer, &mut block) {
                        return error;
                    }
                }
                Err(error) if is_transient(&error) => {}
                Err(error) => return FloorError::Listen(self.address, error),
            }
        }
    }

    fn answer(&mut self, peer: &TcpStream, block: &mut Block) -> Result<(), FloorError> {
        if read_frame(peer, block).is_none() {
            return Ok(());
        }
        if let Some(scratch) = &mut self.scratch {
            scratch.write(block)?;
        }
        // `MORE` delays the reply, so that it shares a packet with the close. An error only means
        // that the peer left without waiting for a reply.
        let flags = SendFlags::MORE | SendFlags::NOSIGNAL;
        let _ = rustix::net::send(peer, &MoConfirmation::Success.to_bytes(), flags);
        Ok(())
    }
}

fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit this, which saves a call for each.
    socket.set_read_timeout(Some(READ_TIMEOUT))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let listener = TcpListener::from(socket);
    let address = listener.local_addr()?;
    Ok((listener, address))
}

fn is_transient(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::AGAIN | Errno::CONNABORTED))
}

/// Reads one frame into `block`. Returns `None` if it is cut short or larger than a block.
fn read_frame(mut peer: &TcpStream, block: &mut Block) -> Option<()> {
    let mut filled = 0;
    while frame_len(&block.0[..filled]).is_none_or(|len| filled < len) {
        filled += peer.read(&mut block.0[filled..]).ok().filter(|&read| read > 0)?;
    }
    Some(())
}

/// An unnamed file of zeros that is overwritten block by block, which is the cheapest durable
/// write.
struct Scratch {
    folder: PathBuf,
    file: File,
    written: u64,
}

impl Scratch {
    fn create(folder: &Path) -> Result<Self, FloorError> {
        let file = zero_filled(folder).map_err(|e| FloorError::Scratch(folder.to_owned(), e))?;
        Ok(Self { folder: folder.to_owned(), file, written: 0 })
    }

    fn write(&mut self, block: &Block) -> Result<(), FloorError> {
        let offset = self.written % BLOCKS * BLOCK_SIZE as u64;
        self.written += 1;
        let written = self.file.write_all_at(&block.0, offset);
        written.map_err(|error| FloorError::Scratch(self.folder.clone(), error))
    }
}

fn zero_filled(folder: &Path) -> io::Result<File> {
    let mut named = tempfile::NamedTempFile::new_in(folder)?;
    for _ in 0..BLOCKS {
        named.write_all(&[0; BLOCK_SIZE])?;
    }
    named.as_file().sync_all()?;
    let flags = OFlags::WRONLY | OFlags::DSYNC | OFlags::CLOEXEC;
    let open = |flags| rustix::fs::open(named.path(), flags, Mode::empty());
    // Some file systems refuse direct I/O.
    Ok(open(flags | OFlags::DIRECT).or_else(|_| open(flags))?.into())
}
