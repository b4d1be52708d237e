//! The task that advances the network's clock and delivers its messages to the servers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_local;
use tokio::time::timeout;

use super::state::{Shared, State};
use super::{MailOutlet, check_destination};
use crate::gateway::{Attempt, Route};
use crate::net::{Client, Driver, Expect};

/// The shortest sleep, so that the other tasks can run at any speed.
const MIN_SLEEP: Duration = Duration::from_millis(1);

/// The settings of the delivery task.
#[derive(Clone, Copy)]
pub(super) struct DeliveryTask {
    pub driver: Driver,
    pub limit: Duration,
    pub allow_remote: bool,
}

/// The server or mail outlet that a route delivers to.
enum Outlet {
    Server(SocketAddr),
    Mail(MailOutlet),
}

impl DeliveryTask {
    /// Advances the clock and makes the attempts that are due, until it is dropped.
    pub(super) async fn run(self, shared: Arc<Shared>) {
        loop {
            let (attempts, wait) = shared.tick(|state| (begin_attempts(state), next_wait(state)));
            for (route, outlet, attempt) in attempts {
                let shared = shared.clone();
                spawn_local(async move {
                    let reply = self.deliver(outlet, attempt).await;
                    shared.update(|state| {
                        let (now, reply) = (state.network.now(), reply.as_deref());
                        let reply = reply.map_err(String::clone);
                        state.network.gateway_mut().finish_attempt_on(now, route, reply);
                    });
                });
            }
            // Check again after a change and after the timeout alike.
            let _ = timeout(wait.max(MIN_SLEEP), shared.changed.notified()).await;
        }
    }

    async fn deliver(self, outlet: Outlet, attempt: Attempt) -> Result<Vec<u8>, String> {
        let Self { driver, limit, allow_remote } = self;
        let target = match outlet {
            Outlet::Server(target) => target,
            Outlet::Mail(outlet) => {
                let sent = timeout(limit, outlet.send(&attempt)).await;
                let sent = sent.map_err(|_| "timed out waiting for the mail server")?;
                return sent.map_err(|error| error.to_string());
            }
        };
        // A device may have been provisioned since the start.
        check_destination(Some(target), allow_remote).map_err(|error| error.to_string())?;
        let connect_timeout = attempt.connect_timeout.unwrap_or(limit);
        let mut client = Client::new(target, driver, limit);
        client.connect_timeout = connect_timeout;
        let expect = if attempt.confirm { Expect::Frame } else { Expect::Nothing };
        client.exchange(&attempt.frame, expect).await.map_err(|error| error.to_string())
    }
}

/// The outlet of a route. While it is `None`, the route's messages wait.
fn outlet(state: &State, route: Route) -> Option<Outlet> {
    match route {
        Route::Server => state.destination.map(Outlet::Server),
        Route::Address(address) => Some(Outlet::Server(address)),
        Route::Mail => state.mail_to.clone().map(Outlet::Mail),
    }
}

fn begin_attempts(state: &mut State) -> Vec<(Route, Outlet, Attempt)> {
    let now = state.network.now();
    let routes: Vec<_> = state.network.gateway().next_attempts().collect();
    let begin = |(route, _)| {
        let outlet = outlet(state, route)?;
        Some((route, outlet, state.network.gateway_mut().begin_attempt_on(now, route)?))
    };
    routes.into_iter().filter_map(begin).collect()
}

fn next_wait(state: &State) -> Duration {
    let attempts = state.network.gateway().next_attempts();
    let attempts = attempts.filter_map(|(route, due)| outlet(state, route).map(|_| due));
    let due = attempts.chain(state.network.next_due()).min();
    due.map_or(Duration::MAX, |due| state.real_wait(due))
}
