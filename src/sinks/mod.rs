//! The sinks that acknowledge what they are sent.
//!
//! An endpoint makes one attempt and says how it went; all else is the courier's job. Its errors
//! are logged and shown, so they never hold a secret.

pub mod file;
mod mqtt;
mod nats;
mod postgres;
mod stdout;
pub mod template;
mod webhook;

use std::time::Duration;

use anyhow::anyhow;
pub use mqtt::Mqtt;
pub use nats::Nats;
pub use postgres::Postgres;
pub use stdout::Stdout;
pub use webhook::Webhook;

use crate::sink::feed::Outgoing;

/// A connection to a sink. Dropping it, or any of its futures, is safe at any time.
pub trait Endpoint: Sized + Send + Sync + 'static {
    type Config: Clone + Send + Sync + 'static;

    fn limits(config: &Self::Config) -> Limits;

    fn connect(config: &Self::Config) -> impl Future<Output = anyhow::Result<Self>> + Send;

    /// Succeeds only when the other side has acknowledged every event. There is at least one.
    fn deliver(&self, events: &[Outgoing]) -> impl Future<Output = Result<(), Failure>> + Send;

    /// Tries all that can be tried without leaving anything behind, and says what it found.
    fn probe(config: &Self::Config) -> impl Future<Output = anyhow::Result<String>> + Send;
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

/// [`Endpoint::connect`], within its time.
pub async fn connect<E: Endpoint>(config: &E::Config) -> anyhow::Result<E> {
    E::limits(config).in_time(E::connect(config)).await
}

/// [`Endpoint::probe`], within its time.
pub async fn probe<E: Endpoint>(config: &E::Config) -> anyhow::Result<String> {
    E::limits(config).in_time(E::probe(config)).await
}
