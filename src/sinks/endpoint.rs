//! The interface of the sinks that acknowledge what they are sent.
//!
//! An endpoint makes one attempt and reports the result. The sink driver does the rest: order,
//! batches, retries and dead letters. Errors are logged and shown, so they never hold a secret.

use std::time::Duration;

use anyhow::anyhow;
use async_trait::async_trait;

use super::outgoing::Outgoing;

/// Opens connections to a sink. The sink's keys implement it.
#[async_trait]
pub trait Connector: Send + Sync {
    fn limits(&self) -> Limits;

    async fn connect(&self) -> anyhow::Result<Box<dyn Endpoint>>;

    /// Tries all that can be tried without leaving anything behind, and says what it found.
    async fn probe(&self) -> anyhow::Result<String>;
}

/// A connection to a sink. Dropping it, or any of its futures, is safe at any time.
#[async_trait]
pub trait Endpoint: Send + Sync {
    /// Succeeds only when the other side has acknowledged every event. There is at least one.
    async fn deliver(&self, events: &[Outgoing]) -> Result<(), Failure>;
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// Deliveries at once. No two of them hold events of the same device.
    pub concurrency: usize,
    /// Events in one delivery.
    pub batch: usize,
    /// For connecting, and for one delivery.
    pub timeout: Duration,
}

impl Limits {
    pub async fn in_time<T, E: From<anyhow::Error>>(
        self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        tokio::time::timeout(self.timeout, work).await.unwrap_or_else(|_| {
            let timeout = humantime::format_duration(self.timeout);
            Err(anyhow!("no answer within the `timeout` of {timeout}").into())
        })
    }
}

/// Why a delivery was not acknowledged.
pub enum Failure {
    /// The connection is of no further use.
    Down(anyhow::Error),
    /// The same events may be taken later. The endpoint may have asked for a pause of all traffic.
    Later { cause: anyhow::Error, pause: Option<Duration> },
    /// These events will never be taken as they are, and none of them has been.
    Refused(anyhow::Error),
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Down(error)
    }
}
