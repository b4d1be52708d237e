//! A cluster-wide lock, as a key in the bucket of the leases.

use std::time::{Duration, Instant};

use burstline_core::event::Id;
use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::Cluster;
use super::leases::{LEASE, RENEWAL};
use super::stream::Stream;

/// How often to try a lock that is taken. Its holder may be just about to free it.
const TRIES: u32 = 3;
const RETRY: Duration = Duration::from_millis(200);

/// A held lock. It is renewed until it is dropped.
pub struct Lock(oneshot::Sender<()>);

impl Lock {
    /// Whether the lock has expired, as when JetStream is unreachable. Another node may then take
    /// it.
    pub fn is_lost(&self) -> bool {
        self.0.is_closed()
    }
}

impl Cluster {
    /// Takes the lock. Returns `None` if another node holds it.
    pub async fn lock(&self, name: &str) -> anyhow::Result<Option<Lock>> {
        let (key, leases) = (format!("lock-{name}"), self.leases.clone());
        let (subject, me) =
            (format!("{}{key}", leases.prefix), Bytes::from(Id::random().to_string()));
        let bucket = Stream::named(&self.nats, leases.stream_name.clone()).await?;
        let mut tries = 0;
        let mut revision = loop {
            let (revision, holder) = bucket.last_of(&subject).await?;
            if holder.is_empty()
                && let Ok(revision) = leases.update(&key, me.clone(), revision).await
            {
                break revision;
            }
            tries += 1;
            if tries == TRIES {
                return Ok(None);
            }
            sleep(RETRY).await;
        };
        let (held, mut released) = oneshot::channel();
        self.nats.runtime.spawn(async move {
            let mut renewed_at = Instant::now();
            while timeout(RENEWAL, &mut released).await.is_err() {
                let asked_at = Instant::now();
                match leases.update(&key, me.clone(), revision).await {
                    Ok(renewed) => (revision, renewed_at) = (renewed, asked_at),
                    Err(_) => match bucket.last_of(&subject).await {
                        // The renewal may have been stored despite the error.
                        Ok((latest, holder)) if holder == me => revision = latest,
                        Err(_) if renewed_at.elapsed() + RENEWAL < LEASE => {}
                        _ => return,
                    },
                }
            }
            let _ = leases.update(&key, Bytes::new(), revision).await;
        });
        Ok(Some(Lock(held)))
    }
}
