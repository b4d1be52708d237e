//! Appends to the event stream: one message for each partition and batch.
//!
//! Each message names the partition's previous message, and JetStream refuses it if that is not the
//! last one. So once a new owner has written its fence, a former owner can add nothing, however
//! long it was paused.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use async_nats::jetstream::message::PublishMessage;
use burstline_core::event::Id;
use burstline_core::partition::SlotSet;
use burstline_log::{Error, Offset};
use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};

use super::records::Payload;
use super::stream::{PublishError, Stream};
use super::{Cluster, StreamLog, TIMEOUT};
use crate::storage::event_log::Appender;

/// How long a commit is retried. It outlasts a leader election. After it, the owner starts again
/// from the log.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(12);
const RETRY: Duration = Duration::from_millis(100);

/// The pause after a commit, for each of its messages. A message costs a sync on every replica,
/// whatever its size, and the pause lets a busy node gather fuller ones.
const PAUSE_PER_MESSAGE: Duration = Duration::from_millis(4);

const MESSAGE_BYTES: usize = 4 << 20;

struct Lane {
    partition: usize,
    slots: SlotSet,
    /// The sequence number of its last message.
    last: u64,
    open: Payload,
}

/// The event log's [`Appender`] in a cluster, with one lane for each owned partition.
pub struct EventWriter {
    log: Arc<StreamLog>,
    lanes: Vec<Lane>,
    /// The number of messages that the last commit stored.
    messages_stored: u32,
}

impl EventWriter {
    /// Fences off the former owners. On return, readers of `log` see everything that they wrote.
    pub fn fence(
        cluster: &Cluster,
        log: Arc<StreamLog>,
        partitions: &[usize],
    ) -> anyhow::Result<Self> {
        let stream = log.stream();
        let lanes = partitions.iter().map(async |&partition| {
            let (last, _) = stream.last_of(&stream.subject(partition)).await?;
            let slots = cluster.partitions.slots(partition);
            let mut lane = Lane { partition, slots, last, open: Payload::default() };
            lane.publish(stream, Instant::now()).await?;
            anyhow::Ok(lane)
        });
        let lanes = cluster.nats.wait(async {
            let lanes = try_join_all(lanes).await?;
            let last = lanes.iter().map(|lane| lane.last).max().unwrap_or(0);
            timeout(TIMEOUT, log.reach(last)).await.context("the event log is not read yet")?;
            anyhow::Ok(lanes)
        })?;
        Ok(Self { log, lanes, messages_stored: 0 })
    }
}

impl Lane {
    /// Publishes the open message. A retry is safe, because JetStream recognizes the message's id
    /// and stores it only once.
    async fn publish(&mut self, stream: &Stream, give_up: Instant) -> Result<u64, PublishError> {
        let message = PublishMessage::build()
            .message_id(Id::random().to_string())
            .expected_last_subject_sequence(self.last)
            .payload(mem::take(&mut self.open).into_bytes());
        loop {
            match stream.publish(self.partition, message.clone()).await {
                Err(PublishError::Unknown(_) | PublishError::Busy) if Instant::now() < give_up => {
                    sleep(RETRY).await
                }
                outcome => {
                    self.last = outcome?.sequence;
                    return Ok(self.last);
                }
            }
        }
    }
}

impl Appender for EventWriter {
    fn lanes(&self) -> Vec<SlotSet> {
        self.lanes.iter().map(|lane| lane.slots).collect()
    }

    fn has_room(&self, lane: usize, bytes: usize) -> bool {
        let size = self.lanes[lane].open.size();
        size == 0 || size + bytes <= MESSAGE_BYTES
    }

    fn append(&mut self, lane: usize, write: &dyn Fn(&mut Vec<u8>)) -> Offset {
        self.lanes[lane].open.append(write)
    }

    fn pending_bytes(&self) -> usize {
        self.lanes.iter().map(|lane| lane.open.size()).sum()
    }

    fn commit(&mut self) -> Result<(), Error> {
        let (stream, give_up) = (self.log.stream(), Instant::now() + COMMIT_TIMEOUT);
        let lanes = self.lanes.iter_mut().filter(|lane| lane.open.size() > 0);
        let commit = async {
            let stored = try_join_all(lanes.map(|lane| lane.publish(stream, give_up))).await?;
            self.messages_stored = stored.len() as u32;
            if let Some(last) = stored.into_iter().max() {
                stream.announce(last).await;
                timeout(COMMIT_TIMEOUT, self.log.reach(last))
                    .await
                    .context("cannot read it back")?;
            }
            anyhow::Ok(())
        };
        stream.nats.wait(commit).map_err(|error| Error::Unavailable(format!("{error:#}")))
    }

    fn commit_pause(&self) -> Duration {
        PAUSE_PER_MESSAGE * self.messages_stored
    }

    fn resolve(&self, lane: usize, offset: Offset) -> Offset {
        offset.beside(Offset::before_message(self.lanes[lane].last))
    }
}
