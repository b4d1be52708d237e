//! A simulated Iridium gateway, in three layers. Only the last has sockets or a clock.
//!
//! | Layer | Adds |
//! |---|---|
//! | [`Gateway`] | The MO and MT queues, ring alerts, mail, and their rules, on virtual [`Time`]. |
//! | [`Network`] | Devices that report on schedule, answer ring alerts, or act on a [`Trigger`]. |
//! | [`Simulator`] | A thread that accepts MT and delivers MO messages, by DirectIP and mail. |
//!
//! ```
//! use std::io::{Read, Write};
//! use std::net::TcpStream;
//!
//! use burstline_directip::{MtConfirmation, MtMessage, MtStatus};
//! use burstline_loadtest::gateway::{Simulator, SimulatorConfig, Trigger};
//!
//! let simulator = Simulator::start(SimulatorConfig::default())?;
//! let imei = "300234010000010".parse()?;
//!
//! let (mut request, mut reply) = (Vec::new(), Vec::new());
//! MtMessage::new(7, imei, b"reboot").encode(&mut request)?;
//! let mut stream = TcpStream::connect(simulator.address())?;
//! stream.write_all(&request)?;
//! stream.read_to_end(&mut reply)?;
//! assert_eq!(MtConfirmation::parse(&reply)?.status, MtStatus::queued(1));
//!
//! let session = simulator.trigger(Trigger::new(imei))?;
//! assert_eq!(session.received.map(|mt| mt.payload), Some(b"reboot".to_vec()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod core;
mod destination;
mod devices;
mod event;
mod fault;
mod loss;
mod mail;
mod network;
mod provisioning;
mod simulator;
#[cfg(test)]
mod tests;
mod time;

pub use self::core::{
    Attempt, Gateway, GatewayConfig, QueuedMt, Retries, SessionKind, SessionOutcome, ShortCode,
};
pub use self::destination::{Destination, DestinationError, Destinations, Route};
pub use self::devices::{Answering, Trigger, TriggerError};
pub use self::event::{Event, EventKind, Events, Totals};
pub use self::fault::{MtFault, MtFaultError, Pace, Reply};
pub use self::loss::{MoLoss, MtLoss, MtRefusal};
pub use self::mail::{MailAddress, MailAddressError, MailFormat};
pub use self::network::{Network, NetworkConfig};
pub use self::provisioning::{ListError, Profile, Provisioning};
pub(crate) use self::simulator::NetworkHandle;
pub use self::simulator::{
    Connections, MailOutlet, MailOutletError, SessionTimes, Simulator, SimulatorConfig,
    SimulatorError, Speed, SpeedError,
};
pub use self::time::Time;
