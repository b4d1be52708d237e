//! Keeps the network's time, and carries its MO messages to the server.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_local;
use tokio::time::timeout;

use super::state::{Shared, State};
use crate::gateway::Attempt;
use crate::net::{Client, Driver, Expect};

/// The shortest sleep, so that at any speed the other tasks get their turn.
const REST: Duration = Duration::from_millis(1);

/// Runs until it is dropped.
pub(super) async fn run(shared: Arc<Shared>, driver: Driver, limit: Duration) {
    loop {
        let (attempt, wait) = shared.tick(|state| {
            let now = state.network.now();
            let gateway = state.network.gateway_mut();
            let attempt = state.destination.and_then(|to| Some((to, gateway.begin_attempt(now)?)));
            (attempt, next_wait(state))
        });
        if let Some((target, attempt)) = attempt {
            let connect_timeout = attempt.connect_timeout.unwrap_or(limit);
            let client = Client { target, driver, connect_timeout, timeout: limit };
            spawn_local(deliver(shared.clone(), client, attempt));
        }
        // Either way it is time to look again.
        let _ = timeout(wait.max(REST), shared.changed.notified()).await;
    }
}

fn next_wait(state: &State) -> Duration {
    let attempt = state.destination.and(state.network.gateway().next_attempt());
    let due = attempt.into_iter().chain(state.network.next_due()).min();
    due.map_or(Duration::MAX, |due| state.real_wait(due))
}

async fn deliver(shared: Arc<Shared>, client: Client, attempt: Attempt) {
    let expect = if attempt.confirm { Expect::Frame } else { Expect::Nothing };
    let reply = client.exchange(&attempt.frame, expect).await;
    shared.update(|state| {
        let now = state.network.now();
        let reply = reply.as_deref().map_err(ToString::to_string);
        state.network.gateway_mut().finish_attempt(now, reply);
    });
}
