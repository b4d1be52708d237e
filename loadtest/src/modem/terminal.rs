//! A [`Modem`] on a pseudo-terminal, in a thread of its own.
//!
//! Invariants: programs may open and close the port any number of times; the modem never waits for
//! one to read; and the link replaces nothing but a link that an earlier run left behind.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::{fs, io};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions};

use super::{Conditions, Modem, ModemConfig};
use crate::gateway::{Network, NetworkHandle, Simulator};

/// How often the modem checks for ring alerts and deadlines while the firmware sends nothing.
const POLL_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };
const READ_SIZE: usize = 2048;
const TERMINALS: &str = "/dev/pts";

/// Why a modem's port could not be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TerminalError {
    /// The system refused a pseudo-terminal or a thread.
    #[error("cannot open a pseudo-terminal: {0}")]
    System(io::Error),
    /// The link cannot be made.
    #[error("cannot make the link {}: {}; give a free name in a folder of yours", .0.display(), .1)]
    Link(PathBuf, io::Error),
}

/// A modem that programs can open as a serial port. Dropping it closes the port and removes the
/// link.
pub struct Terminal {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    _link: Link,
}

struct Shared {
    modem: Mutex<Modem>,
    network: NetworkHandle,
    closing: AtomicBool,
}

impl Terminal {
    /// Starts a modem connected to `simulator`, and makes `link` a symbolic link to its port.
    pub fn open(
        simulator: &Simulator,
        config: ModemConfig,
        link: &Path,
    ) -> Result<Self, TerminalError> {
        let pty = Pty::open().map_err(TerminalError::System)?;
        let made = Link::new(link, &pty.path);
        let link = made.map_err(|error| TerminalError::Link(link.to_owned(), error))?;
        let network = simulator.network();
        let modem = Mutex::new(network.update(|network| Modem::new(config, network)));
        let shared = Arc::new(Shared { modem, network, closing: AtomicBool::new(false) });
        let for_thread = shared.clone();
        let thread = thread::Builder::new().name("modem".to_owned());
        let thread = thread.spawn(move || pty.serve(&for_thread)).map_err(TerminalError::System)?;
        Ok(Self { shared, thread: Some(thread), _link: link })
    }

    /// Changes the modem's conditions before it returns.
    pub fn change(&self, change: impl FnOnce(&mut Conditions)) {
        self.shared.update(|modem, network| {
            let mut conditions = modem.conditions();
            change(&mut conditions);
            modem.set_conditions(network, conditions);
        });
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.shared.closing.store(true, Ordering::Relaxed);
        // The thread's panic has been printed, and a second panic here could abort the process.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Shared {
    fn update<T>(&self, change: impl FnOnce(&mut Modem, &mut Network) -> T) -> T {
        let mut modem = self.modem.lock().expect("the modem has panicked");
        self.network.update(|network| change(&mut modem, network))
    }
}

struct Pty {
    modem_end: OwnedFd,
    /// The firmware's end of the terminal. While this is open, the port keeps its settings, and a
    /// program that closes the port causes no hang-up.
    _firmware_end: OwnedFd,
    path: PathBuf,
}

impl Pty {
    fn open() -> io::Result<Self> {
        let modem_end =
            pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        pty::grantpt(&modem_end)?;
        pty::unlockpt(&modem_end)?;
        rustix::io::ioctl_fionbio(&modem_end, true)?;
        let path =
            PathBuf::from(OsString::from_vec(pty::ptsname(&modem_end, Vec::new())?.into_bytes()));
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let firmware_end = rustix::fs::open(&path, flags, Mode::empty())?;
        let mut settings = termios::tcgetattr(&firmware_end)?;
        settings.make_raw();
        termios::tcsetattr(&firmware_end, OptionalActions::Now, &settings)?;
        Ok(Self { modem_end, _firmware_end: firmware_end, path })
    }

    /// Passes bytes between the port and the modem until it closes. Errors are ignored: with both
    /// ends open, a call fails only if it would block or was interrupted.
    fn serve(&self, shared: &Shared) {
        let mut buffer = [0; READ_SIZE];
        while !shared.closing.load(Ordering::Relaxed) {
            let _ = poll(&mut [PollFd::new(&self.modem_end, PollFlags::IN)], Some(&POLL_INTERVAL));
            let len = rustix::io::read(&self.modem_end, &mut buffer).unwrap_or(0);
            let output = shared.update(|modem, network| {
                modem.input(network, &buffer[..len]);
                modem.take_output()
            });
            // Output that does not fit in the port is lost, as on a serial line with no reader.
            if !output.is_empty() {
                let _ = rustix::io::write(&self.modem_end, &output);
            }
        }
    }
}

/// A symbolic link that is removed when dropped, unless it has been replaced.
struct Link {
    path: PathBuf,
    target: PathBuf,
}

impl Link {
    fn new(path: &Path, target: &Path) -> io::Result<Self> {
        // After a killed run, the link's terminal no longer exists, or this run has its number.
        let is_stale =
            |old: PathBuf| old.starts_with(TERMINALS) && (old == target || !old.exists());
        if fs::read_link(path).is_ok_and(is_stale) {
            fs::remove_file(path)?;
        }
        std::os::unix::fs::symlink(target, path)?;
        Ok(Self { path: std::path::absolute(path)?, target: target.to_owned() })
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if fs::read_link(&self.path).is_ok_and(|target| target == self.target) {
            // If this fails, the next run removes the link.
            let _ = fs::remove_file(&self.path);
        }
    }
}
