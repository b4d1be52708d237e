//! Copies a single node's logs into new streams, and keeps the offset of every record.
//!
//! An offset determines a sequence number. So each message takes the records of one range of a
//! segment, and empty messages fill the ranges that hold none. Links between records, the
//! checkpoint, and the cursors of sinks and clients then all stay valid.

use anyhow::ensure;
use async_nats::jetstream::message::PublishMessage;
use burstline_log::Log;
use futures_util::TryStreamExt;

use super::journal_writer::message_id;
use super::layout::{self, Purpose};
use super::records::Payload;
use super::stream::Stream;
use super::{Cluster, Nats};
use crate::config;
use crate::storage::journal::Header;

const PIPELINE: usize = 256;
const PIPELINE_BYTES: usize = 4 << 20;

/// A copy into new streams that is in progress. No node starts on them until [`Seeding::finish`].
pub struct Seeding(Cluster);

impl Seeding {
    /// Creates the streams. It replaces any that an earlier attempt left unfinished.
    pub fn begin(config: &config::Cluster, logs: [&Log; 2]) -> anyhow::Result<Self> {
        let (nats, firsts) = (Nats::connect(config)?, logs.map(|log| log.start().sequence()));
        nats.wait(layout::open(&nats, config, Purpose::Seed(firsts))).map(Self)
    }

    pub fn cluster(&self) -> &Cluster {
        &self.0
    }

    /// Copies both logs. After each batch, `progress` gets the number of messages in it.
    pub fn copy(&self, logs: [&Log; 2], progress: impl Fn(u64)) -> anyhow::Result<()> {
        for (log, stream) in logs.into_iter().zip([&self.0.journal, &self.0.events]) {
            let (mut reader, mut waiting, mut bytes) = (log.reader(log.start()), Vec::new(), 0);
            let (mut next, last) = (reader.read()?, log.end().sequence());
            for sequence in log.start().sequence()..=last {
                let mut payload = Payload::default();
                while let Some(record) = next.take_if(|record| record.offset.sequence() == sequence)
                {
                    payload.append_at(record.offset, |body| body.extend_from_slice(&record.body));
                    next = reader.read()?;
                }
                bytes += payload.size();
                waiting.push(PublishMessage::build().payload(payload.into_bytes()));
                if waiting.len() == PIPELINE || bytes >= PIPELINE_BYTES || sequence == last {
                    let count = waiting.len() as u64;
                    let stored = self.publish(stream, std::mem::take(&mut waiting))?;
                    ensure!(
                        stored.into_iter().eq(sequence + 1 - count..=sequence),
                        "another program writes to {}",
                        stream.name
                    );
                    progress(count);
                    bytes = 0;
                }
            }
        }
        Ok(())
    }

    /// Adds the ids of these journal entries to JetStream's duplicate window, so that it drops a
    /// retry.
    pub fn remember(&self, headers: &[Header]) -> anyhow::Result<()> {
        let empty = |header| {
            PublishMessage::build()
                .message_id(message_id(header))
                .payload(Payload::default().into_bytes())
        };
        self.publish(&self.0.journal, headers.iter().map(empty).collect()).map(drop)
    }

    /// Lets nodes start. Returns `false` if no copy was in progress.
    pub fn finish(config: &config::Cluster) -> anyhow::Result<bool> {
        let nats = Nats::connect(config)?;
        let is_seeding = nats.wait(layout::is_seeding(&nats, config))?;
        if is_seeding {
            nats.wait(layout::finish_seeding(&nats, config))?;
        }
        Ok(is_seeding)
    }

    /// Publishes the messages, and returns their sequence numbers.
    fn publish(&self, to: &Stream, messages: Vec<PublishMessage>) -> anyhow::Result<Vec<u64>> {
        let stored = to.publish_all(messages.into_iter().map(|message| (0, message)).collect());
        Ok(self.0.nats.wait(stored.map_ok(|stored| stored.sequence).try_collect())?)
    }
}
