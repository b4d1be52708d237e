//! A [`Network`] on real sockets and the real clock, in a thread of its own.
//!
//! Every method takes effect before it returns. Dropping the [`Simulator`] closes all of its
//! sockets and ends the thread, whatever its peers are doing.

mod config;
mod delivery;
mod mail_outlet;
mod mail_port;
mod mt_port;
mod state;

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use burstline_directip::Imei;
use tokio::net::TcpListener;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

pub use self::config::{SessionTimes, SimulatorConfig, SimulatorError, Speed, SpeedError};
use self::delivery::DeliveryTask;
use self::mail_outlet::make_maildir;
pub use self::mail_outlet::{MailOutlet, MailOutletError};
use self::mt_port::{ListenRequest, MtPort};
pub use self::state::Connections;
use self::state::Shared;
use super::{
    Destination, Event, MtFault, Network, Profile, QueuedMt, Route, SessionOutcome, Time, Totals,
    Trigger, TriggerError,
};
use crate::Share;
use crate::net::{Io, Runtime};

const THREAD_GONE: &str = "the simulator's thread has panicked";

/// A running gateway with its devices.
pub struct Simulator {
    address: SocketAddr,
    mail_address: Option<SocketAddr>,
    allow_remote: bool,
    shared: Arc<Shared>,
    /// The thread, and the channel to it. Dropping the sender stops the thread.
    thread: Option<(UnboundedSender<ListenRequest>, JoinHandle<()>)>,
}

impl Simulator {
    /// Starts the thread, and returns once the ports are open.
    pub fn start(config: SimulatorConfig) -> Result<Self, SimulatorError> {
        let SimulatorConfig { listen, mail_listen, allow_remote, timeout, io, .. } = config;
        prepare_outlets(&config)?;
        let shared = Arc::new(Shared::new(config)?);
        let (switch, switches) = unbounded_channel();
        let (opened, opening) = mpsc::channel();
        let worker = Worker {
            shared: shared.clone(),
            listen,
            mail_listen,
            allow_remote,
            timeout,
            io,
            switches,
        };
        let thread = thread::Builder::new().name("gateway".to_owned()).spawn(move || {
            // `start` waits for one message, so the receiver is there.
            if let Err(error) = worker.run(|addresses| drop(opened.send(Ok(addresses)))) {
                drop(opened.send(Err(error)));
            }
        });
        let thread = thread.map_err(SimulatorError::Thread)?;
        let (address, mail_address) = opening.recv().expect(THREAD_GONE)?;
        Ok(Self { address, mail_address, allow_remote, shared, thread: Some((switch, thread)) })
    }

    /// Where MT clients connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where MT mails are taken, if [`SimulatorConfig::mail_listen`] was given.
    pub fn mail_address(&self) -> Option<SocketAddr> {
        self.mail_address
    }

    pub(crate) fn network(&self) -> NetworkHandle {
        NetworkHandle(self.shared.clone())
    }

    /// Sends MO messages to this server from now on, starting immediately even if a retry is
    /// pending. With `None` they stay queued.
    pub fn deliver_to(&self, server: impl Into<Option<SocketAddr>>) -> Result<(), SimulatorError> {
        let server = server.into();
        check_destination(server, self.allow_remote)?;
        self.shared.update(|state| {
            state.destination = server;
            state.network.gateway_mut().reset_retries();
        });
        Ok(())
    }

    /// Has one device make a session. Its MO message joins the queue for the server.
    pub fn trigger(&self, trigger: Trigger) -> Result<SessionOutcome, TriggerError> {
        self.shared.update(|state| state.network.trigger(trigger))
    }

    /// Gives one device a profile of its own.
    pub fn provision(&self, imei: Imei, profile: Profile) {
        self.shared.lock().network.gateway_mut().provision(imei, profile);
    }

    /// Lets this much virtual time pass at once. No MO message is delivered meanwhile.
    pub fn skip(&self, duration: Duration) {
        self.shared.update(|state| state.network.advance(state.network.now() + duration));
    }

    /// Answers this fraction of MT requests with a fault, until [`behave`](Self::behave).
    pub fn misbehave(&self, fault: MtFault, share: Share) {
        self.shared.lock().standing_fault = Some((fault, share));
    }

    /// Answers one MT request with a fault. Several calls apply to successive requests.
    pub fn misbehave_once(&self, fault: MtFault) {
        self.shared.lock().next_faults.push_back(fault);
    }

    /// Cancels all faults. A connection that hangs already goes on hanging.
    pub fn behave(&self) {
        let mut state = self.shared.lock();
        state.standing_fault = None;
        state.next_faults.clear();
    }

    /// Closes the MT port, so that connections are refused, or opens it again. Queues are kept.
    pub fn set_listening(&self, listening: bool) -> Result<(), SimulatorError> {
        let (done, outcome) = mpsc::channel();
        if let Some((switch, _)) = &self.thread {
            switch.send(ListenRequest { listening, done }).expect(THREAD_GONE);
        }
        let outcome = outcome.recv().expect(THREAD_GONE);
        outcome.map_err(|error| SimulatorError::Listen(self.address, error))
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.shared.update(|state| state.network.now())
    }

    /// Whether virtual time has ever run slower than asked, because the machine fell behind.
    pub fn has_slowed(&self) -> bool {
        self.shared.lock().slowed
    }

    /// The IMEIs of the devices that report by themselves, in order.
    pub fn fleet(&self) -> Vec<Imei> {
        let state = self.shared.lock();
        let fleet = state.network.fleet().into_iter();
        fleet.flat_map(|fleet| fleet.devices().map(|device| fleet.imei(device))).collect()
    }

    /// The payloads that wait for a device, the next one first.
    pub fn mt_queue(&self, imei: Imei) -> Vec<QueuedMt> {
        self.shared.lock().network.gateway().mt_queue(imei).cloned().collect()
    }

    /// How many messages, on all routes, are neither delivered nor dropped.
    pub fn mo_backlog(&self) -> usize {
        self.shared.lock().network.gateway().mo_backlog()
    }

    /// How many MT clients are connected.
    pub fn connections(&self) -> Connections {
        self.shared.lock().connections
    }

    /// The counts since the start.
    pub fn totals(&self) -> Totals {
        self.shared.lock().network.gateway().events().totals()
    }

    /// Removes and returns the events so far, oldest first.
    pub fn take_events(&self) -> Vec<Event> {
        self.shared.lock().network.gateway_mut().take_events()
    }

    /// Waits up to `limit` of real time for the first `wanted` event among those not yet taken,
    /// including past ones. It removes no events. `wanted` sees each event once, and must not call
    /// the simulator.
    pub fn wait_for(&self, limit: Duration, wanted: impl FnMut(&Event) -> bool) -> Option<Event> {
        self.shared.wait_for(limit, wanted)
    }
}

/// A handle to a simulator's network, for use from another thread.
#[derive(Clone)]
pub(crate) struct NetworkHandle(Arc<Shared>);

impl NetworkHandle {
    /// Brings the network up to the present, and then changes it.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Network) -> T) -> T {
        self.0.update(|state| change(&mut state.network))
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        if let Some((switch, thread)) = self.thread.take() {
            drop(switch);
            // The thread's panic has been printed, and a second panic here could abort the process.
            let _ = thread.join();
        }
    }
}

fn check_destination(server: Option<SocketAddr>, allow_remote: bool) -> Result<(), SimulatorError> {
    match server {
        Some(server) if !allow_remote && !server.ip().to_canonical().is_loopback() => {
            Err(SimulatorError::Remote(server))
        }
        _ => Ok(()),
    }
}

/// Checks every destination's address, and creates the Maildir if one is configured.
fn prepare_outlets(config: &SimulatorConfig) -> Result<(), SimulatorError> {
    let routes = config.network.gateway.provisioning.destinations().filter_map(Destination::route);
    let others = routes.map(|route| if let Route::Address(at) = route { Some(at) } else { None });
    let mail_server = config.mail_to.as_ref().and_then(MailOutlet::address);
    for server in others.chain([config.deliver_to, mail_server]) {
        check_destination(server, config.allow_remote)?;
    }
    if let Some(MailOutlet::Maildir(folder)) = &config.mail_to {
        make_maildir(folder).map_err(|error| SimulatorError::Maildir(folder.clone(), error))?;
    }
    Ok(())
}

/// The settings and shared state of the simulator's thread.
struct Worker {
    shared: Arc<Shared>,
    listen: SocketAddr,
    mail_listen: Option<SocketAddr>,
    allow_remote: bool,
    timeout: Duration,
    io: Io,
    switches: UnboundedReceiver<ListenRequest>,
}

impl Worker {
    /// Opens the MT and mail ports, calls `opened` with their addresses, and serves them. It can
    /// fail only before that call.
    fn run(
        self,
        opened: impl FnOnce((SocketAddr, Option<SocketAddr>)),
    ) -> Result<(), SimulatorError> {
        let Self { shared, listen, mail_listen, allow_remote, timeout, io, switches } = self;
        let runtime = Runtime::new(io)?;
        let delivery = DeliveryTask { driver: runtime.driver(), limit: timeout, allow_remote };
        runtime.block_on(async {
            let refused = |address| move |error| SimulatorError::Listen(address, error);
            let port = MtPort::open(listen).map_err(refused(listen))?;
            let mail = match mail_listen {
                Some(address) => Some(TcpListener::bind(address).await.map_err(refused(address))?),
                None => None,
            };
            opened((port.address(), mail.as_ref().and_then(|mail| mail.local_addr().ok())));
            tokio::select! {
                () = port.run(shared.clone(), timeout, switches) => {}
                () = mail_port::run(mail, shared.clone(), timeout) => {}
                () = delivery.run(shared.clone()) => {}
            }
            Ok(())
        })
    }
}
