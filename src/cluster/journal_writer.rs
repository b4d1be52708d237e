//! The journal's way into its stream: one message for each frame, with the frame's id as the
//! message id. JetStream then drops a retry, whichever node it reaches.

use std::time::{Duration, Instant};

use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::Cluster;
use super::records::Payload;
use crate::journal::{self, Header, Store};
use crate::log::Error;

/// Publishes that wait for their acknowledgement at once.
const PIPELINE: usize = 512;

/// After a failure, commits fail at once for this long, so that the listener can be drained.
const REST: Duration = Duration::from_secs(1);

struct Pending {
    partition: usize,
    id: String,
    payload: Bytes,
}

/// A frame that could not be stored stays here and goes with the next commit, since its sender may
/// not wait for a confirmation. The closing of the port bounds their number.
pub struct JournalWriter {
    cluster: Cluster,
    pending: Vec<Pending>,
    failure: Option<(Instant, String)>,
}

impl JournalWriter {
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, pending: Vec::new(), failure: None }
    }
}

/// Imported messages have ids of their own, which leaves the live window alone.
pub(super) fn message_id(header: &Header) -> String {
    format!("{}{}", header.id, if header.imported { "i" } else { "" })
}

impl Store for JournalWriter {
    fn append(&mut self, header: &Header, bytes: &[u8]) {
        let mut payload = Payload::default();
        payload.append(|body| journal::write(body, header, bytes));
        let partition = self.cluster.partitions.of(header.imei());
        self.pending.push(Pending {
            partition,
            id: message_id(header),
            payload: payload.into_bytes(),
        });
    }

    fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    fn commit(&mut self) -> Result<u64, Error> {
        if let Some((_, why)) = self.failure.as_ref().filter(|(at, _)| at.elapsed() < REST) {
            return Err(Error::Unavailable(why.clone()));
        }
        let (journal, mut stored, mut duplicates, mut last) = (&self.cluster.journal, 0, 0, 0);
        let publish = |Pending { partition, id, payload }: &Pending| {
            journal.publish(
                *partition,
                PublishMessage::build().message_id(id).payload(payload.clone()),
            )
        };
        let outcome = self.cluster.nats.wait(async {
            let mut outcomes = stream::iter(&self.pending).map(publish).buffered(PIPELINE);
            while let Some(outcome) = outcomes.next().await {
                let outcome = outcome.map_err(|error| error.to_string())?;
                (stored, last) = (stored + 1, last.max(outcome.sequence));
                duplicates += u64::from(outcome.is_duplicate);
            }
            if stored > 0 {
                journal.announce(last).await;
            }
            Ok(duplicates)
        });
        self.pending.drain(..stored);
        self.failure = outcome.clone().err().map(|why| (Instant::now(), why));
        outcome.map_err(Error::Unavailable)
    }
}
