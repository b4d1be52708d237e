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

    /// Checks as much as it can without leaving anything behind, and describes the result.
    async fn probe(&self) -> anyhow::Result<String>;
}

/// A connection to a sink. Dropping it, or any of its futures, is safe at any time.
#[async_trait]
pub trait Endpoint: Send + Sync {
    /// Delivers one or more events. It succeeds only when the receiver has acknowledged all of
    /// them.
    async fn deliver(&self, events: &[Outgoing]) -> Result<(), Failure>;
}

/// How much the sink driver may send to an endpoint at once, and how long it waits.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The number of deliveries at once. No two of them hold events of the same device.
    pub concurrency: usize,
    /// The most events in one delivery.
    pub batch: usize,
    /// The timeout for connecting, and for one delivery.
    pub timeout: Duration,
}

impl Limits {
    pub async fn with_timeout<T, E: From<anyhow::Error>>(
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
    /// A retry may succeed. `pause` is set if the receiver has asked for a pause of all traffic.
    Later { cause: anyhow::Error, pause: Option<Duration> },
    /// The receiver has accepted none of these events, and never will accept them as they are.
    Refused(anyhow::Error),
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Down(error)
    }
}
