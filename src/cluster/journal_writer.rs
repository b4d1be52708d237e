//! Appends to the journal's stream: one message for each frame, with the frame's id as the message
//! id. JetStream then drops a retry, whichever node it reaches.

use std::collections::HashSet;
use std::mem;
use std::pin::pin;
use std::time::{Duration, Instant};

use async_nats::jetstream::message::PublishMessage;
use burstline_directip::Imei;
use burstline_log::Error;
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::time::sleep;

use super::records::Payload;
use super::stream::{PublishError, Stream};
use super::{Cluster, TIMEOUT};
use crate::storage::journal;
use crate::storage::journal::{Appender, Header};

/// The pause before retrying a frame that another node is storing at the same moment.
const RETRY: Duration = Duration::from_millis(2);

/// After a failure, commits fail at once for this long, so that the listener can be drained.
const FAIL_FAST_FOR: Duration = Duration::from_secs(1);

struct Pending {
    partition: usize,
    /// The device whose later frames wait for this one. Imported history waits for nothing.
    blocks: Option<Imei>,
    id: String,
    payload: Bytes,
    is_stored: bool,
}

/// The journal's [`Appender`] in a cluster. A frame that could not be stored stays here for the
/// next commit, since its sender may not wait for a confirmation. Admission closes the port, which
/// bounds the number of such frames.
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

/// Returns the JetStream message id. Imported messages have separate ids, so that they do not
/// affect the live duplicate window.
pub(super) fn message_id(header: &Header) -> String {
    format!("{}{}", header.id, if header.imported { "i" } else { "" })
}

impl Appender for JournalWriter {
    fn append(&mut self, header: &Header, bytes: &[u8]) {
        let mut payload = Payload::default();
        payload.append(|body| journal::write(body, header, bytes));
        let partition = self.cluster.partitions.of(header.imei());
        self.pending.push(Pending {
            partition,
            blocks: header.imei().filter(|_| !header.imported),
            id: message_id(header),
            payload: payload.into_bytes(),
            is_stored: false,
        });
    }

    fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    fn commit(&mut self) -> Result<u64, Error> {
        if let Some((_, why)) = self.failure.as_ref().filter(|(at, _)| at.elapsed() < FAIL_FAST_FOR)
        {
            return Err(Error::Unavailable(why.clone()));
        }
        let (cluster, mut pending) = (self.cluster.clone(), mem::take(&mut self.pending));
        // Run on the connection's own thread, so that the batch leaves in few writes.
        let task = self.cluster.nats.runtime.spawn(async move {
            let outcome = store(&cluster.journal, &mut pending).await;
            pending.retain(|frame| !frame.is_stored);
            (outcome.map_err(|error| error.to_string()), pending)
        });
        let outcome;
        (outcome, self.pending) = self.cluster.nats.wait(task).expect("storing does not panic");
        self.failure = outcome.clone().err().map(|why| (Instant::now(), why));
        outcome.map_err(Error::Unavailable)
    }
}

/// Stores the frames, and returns how many were duplicates. A round sends one frame of each device,
/// so that a frame which fails is never overtaken by its device's next.
async fn store(journal: &Stream, pending: &mut Vec<Pending>) -> Result<u64, PublishError> {
    let (mut duplicates, mut last, mut busy_since) = (0, None, None);
    while !pending.is_empty() {
        let mut devices = HashSet::new();
        let mut round: Vec<&mut Pending> = pending.iter_mut().collect();
        round.retain(|frame| frame.blocks.is_none_or(|imei| devices.insert(imei)));
        let messages = round.iter().map(|frame| {
            let message = PublishMessage::build().message_id(&frame.id);
            (frame.partition, message.payload(frame.payload.clone()))
        });
        let (mut outcomes, mut is_busy) = (pin!(journal.publish_all(messages.collect())), false);
        for frame in round {
            match outcomes.next().await.expect("each message has an outcome") {
                Ok(stored) => {
                    (frame.is_stored, last) = (true, last.max(Some(stored.sequence)));
                    duplicates += u64::from(stored.is_duplicate);
                }
                Err(PublishError::Busy)
                    if busy_since.get_or_insert_with(Instant::now).elapsed() < TIMEOUT =>
                {
                    is_busy = true;
                }
                Err(error) => return Err(error),
            }
        }
        pending.retain(|frame| !frame.is_stored);
        if is_busy {
            sleep(RETRY).await;
        } else {
            busy_since = None;
        }
    }
    if let Some(last) = last {
        journal.announce(last).await;
    }
    Ok(duplicates)
}
