//! The state of one transport: which devices wait for a connection, and whether the other side
//! answers.

use std::collections::VecDeque;
use std::time::Duration;

use burstline_core::time::Time;
use burstline_directip::Imei;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::attempt::{LONGEST_RETRY, backoff};
use crate::catalog::Transport;

const LONGEST_RECONNECT: Duration = Duration::from_secs(30);

/// A gateway or mail server that does not answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Outage {
    pub transport: Transport,
    /// The time of the first failure after its last answer.
    pub since: Time,
    /// Why the latest attempt failed.
    pub message: String,
}

/// The state of one transport. Each has its own, so that an outage of one delays no message of the
/// other.
#[derive(Default)]
pub struct Route {
    pub ready: VecDeque<Imei>,
    pub connections: usize,
    failing: Option<OutageState>,
}

struct OutageState {
    outage: Outage,
    retry_at: Time,
    failures: u32,
}

impl Route {
    /// How many connections may be open. During an outage, only one at a time tries the other side.
    pub fn capacity(&self, max_connections: usize, now: Time) -> usize {
        self.retry_at().map_or(max_connections, |at| usize::from(at <= now))
    }

    /// In an outage, the time of the next try.
    pub fn retry_at(&self) -> Option<Time> {
        self.failing.as_ref().map(|failing| failing.retry_at)
    }

    pub fn note_failure(&mut self, transport: Transport, why: &str, now: Time) {
        let failing = self.failing.get_or_insert(OutageState {
            outage: Outage { transport, since: now, message: String::new() },
            retry_at: now,
            failures: 0,
        });
        why.clone_into(&mut failing.outage.message);
        // Connections that were open together count as one failure.
        if failing.retry_at <= now {
            failing.retry_at = now + backoff(failing.failures, LONGEST_RECONNECT);
            failing.failures += 1;
        }
    }

    pub fn end_outage(&mut self) {
        self.failing = None;
    }

    /// Returns the current outage. With nothing to send, nothing shows that an outage is over. So
    /// it is reported only for as long as another attempt may follow.
    pub fn outage(&self, now: Time) -> Option<&Outage> {
        let failing = self.failing.as_ref()?;
        let is_in_use = self.connections > 0 || !self.ready.is_empty();
        (is_in_use || now < failing.retry_at + LONGEST_RETRY).then_some(&failing.outage)
    }
}
