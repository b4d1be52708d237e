//! The simulator's settings: its addresses, its time limits and its clock.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use super::MailOutlet;
use crate::Share;
use crate::fleet::FleetError;
use crate::gateway::{MtFault, NetworkConfig};
use crate::net::{Io, RuntimeError};

/// The settings of a [`Simulator`](super::Simulator).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SimulatorConfig {
    /// Where MT clients connect. Default: a free port on loopback.
    pub listen: SocketAddr,
    /// The server's MO port. Default none: MO messages wait until one is given.
    pub deliver_to: Option<SocketAddr>,
    /// Where MT mails are taken by SMTP. Default: nowhere.
    pub mail_listen: Option<SocketAddr>,
    /// Where the gateway's mails go. Default none: they wait until their lifetime is over.
    pub mail_to: Option<MailOutlet>,
    /// Permits a server that is not on loopback. Default no: the traffic looks real to it.
    pub allow_remote: bool,
    /// The gateway and its devices. Default: every IMEI is provisioned, and none reports.
    pub network: NetworkConfig,
    /// The speed of the virtual clock. Default 1.
    pub speed: Speed,
    /// The clock that session times come from. Default [`SessionTimes::Wall`].
    pub session_times: SessionTimes,
    /// The limit for connecting to the server, for its confirmation, and for a client's request.
    /// It is real time at any speed, because the peer is real. Default 30 s.
    pub timeout: Duration,
    /// A fault for this share of MT requests, from the first one on. Default none.
    pub mt_fault: Option<(MtFault, Share)>,
    /// The seed that decides which requests get the fault. Default 0.
    pub seed: u64,
    /// The driver for MO deliveries. Default [`Io::Auto`].
    pub io: Io,
}

impl Default for SimulatorConfig {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 0).into(),
            deliver_to: None,
            mail_listen: None,
            mail_to: None,
            allow_remote: false,
            network: NetworkConfig::default(),
            speed: Speed::default(),
            session_times: SessionTimes::default(),
            timeout: Duration::from_secs(30),
            mt_fault: None,
            seed: 0,
            io: Io::default(),
        }
    }
}

/// Which clock the time in an MO header or a mail comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum SessionTimes {
    /// The real clock, which agrees with the server's at any speed.
    #[default]
    Wall,
    /// The simulated clock, which runs ahead of the server's at a speed over 1.
    Virtual,
}

/// The speed of the virtual clock, in virtual seconds per real second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Speed(f64);

/// The error for a value that is not a valid [`Speed`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a speed is a number from 0.001 to 1000000; at 60, a minute passes every second")]
#[non_exhaustive]
pub struct SpeedError;

impl Speed {
    /// Creates a speed from a factor of 0.001 to 1,000,000.
    pub fn new(factor: f64) -> Result<Self, SpeedError> {
        if (1e-3..=1e6).contains(&factor) { Ok(Self(factor)) } else { Err(SpeedError) }
    }

    /// Virtual seconds per real second.
    pub fn factor(self) -> f64 {
        self.0
    }
}

impl Default for Speed {
    fn default() -> Self {
        Self(1.0)
    }
}

impl FromStr for Speed {
    type Err = SpeedError;

    fn from_str(text: &str) -> Result<Self, SpeedError> {
        Self::new(text.parse().map_err(|_| SpeedError)?)
    }
}

/// Why a simulator cannot do as it is asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SimulatorError {
    /// The server is not on loopback, and [`SimulatorConfig::allow_remote`] is off.
    #[error(
        "{0} is not a loopback address, and a server there would take the traffic for real; \
         if it is yours to test, pass --allow-remote"
    )]
    Remote(SocketAddr),
    /// The fleet's settings are invalid.
    #[error(transparent)]
    Fleet(#[from] FleetError),
    /// A port cannot be opened.
    #[error("cannot listen on {0}: {1}; choose another address, or port 0 for a free one")]
    Listen(SocketAddr, io::Error),
    /// The Maildir cannot be created.
    #[error("cannot make the Maildir {}: {}; choose a folder that you may write to", .0.display(), .1)]
    Maildir(PathBuf, io::Error),
    /// The event loop cannot be started.
    #[error(transparent)]
    Runtime(#[from] RuntimeError),
    /// The thread cannot be started.
    #[error("cannot start the simulator's thread: {0}")]
    Thread(io::Error),
}
