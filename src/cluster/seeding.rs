//! Copying a single node's logs into new streams, with every record at the position that it had.
//!
//! A position names a sequence number, so each message takes the records of one stretch of a
//! segment, and empty messages fill the stretches that hold none. Links between records, the
//! checkpoint, bookmarks and clients' cursors then all stay true as they are.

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

/// No node starts on the streams until [`Seeding::finish`].
pub struct Seeding(Cluster);

impl Seeding {
    /// Makes the streams, in place of any that an earlier try left unfinished.
    pub fn begin(config: &config::Cluster, logs: [&Log; 2]) -> anyhow::Result<Self> {
        let (nats, firsts) = (Nats::connect(config)?, logs.map(|log| log.start().sequence()));
        nats.wait(layout::open(&nats, config, Purpose::Seed(firsts))).map(Self)
    }

    pub fn cluster(&self) -> &Cluster {
        &self.0
    }

    /// `progress` is told of each number of messages that is stored.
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

    /// Has JetStream know a retry of these messages, which are in the journal already.
    pub fn remember(&self, headers: &[Header]) -> anyhow::Result<()> {
        let empty = |header| {
            PublishMessage::build()
                .message_id(message_id(header))
                .payload(Payload::default().into_bytes())
        };
        self.publish(&self.0.journal, headers.iter().map(empty).collect()).map(drop)
    }

    /// Lets nodes start. `false` if no data was moving in.
    pub fn finish(config: &config::Cluster) -> anyhow::Result<bool> {
        let nats = Nats::connect(config)?;
        let is_seeding = nats.wait(layout::is_seeding(&nats, config))?;
        if is_seeding {
            nats.wait(layout::finish_seeding(&nats, config))?;
        }
        Ok(is_seeding)
    }

    /// Returns their sequence numbers.
    fn publish(&self, to: &Stream, messages: Vec<PublishMessage>) -> anyhow::Result<Vec<u64>> {
        let stored = to.publish_all(messages.into_iter().map(|message| (0, message)).collect());
        Ok(self.0.nats.wait(stored.map_ok(|stored| stored.sequence).try_collect())?)
    }
}
