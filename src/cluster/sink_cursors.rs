//! Each sink's cursor in each partition. They are in a bucket, so that they move with the
//! partition.
//!
//! A write merges with what is there, so a former owner can neither set a cursor back nor drop one.

use std::collections::BTreeMap;

use burstline_log::Offset;
use futures_util::future::try_join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Cluster;
use super::stream::Stream;
use crate::storage::slot_cursors::SlotCursors;

type Cursors = BTreeMap<String, Offset>;

struct Saved {
    partition: usize,
    revision: u64,
    cursors: Cursors,
}

/// The sink cursors of some partitions.
pub struct SharedCursors {
    cluster: Cluster,
    saved: Vec<Saved>,
    /// Where a sink starts in a partition that has no cursor for it.
    present: Offset,
}

impl SharedCursors {
    pub fn load(cluster: &Cluster, partitions: &[usize], present: Offset) -> anyhow::Result<Self> {
        let saved = cluster
            .nats
            .wait(try_join_all(partitions.iter().map(|at| Saved::read(cluster, *at))))?;
        Ok(Self { cluster: cluster.clone(), saved, present })
    }

    /// Loads the present cursors of all partitions.
    pub fn of_all(&self) -> anyhow::Result<Self> {
        Self::load(&self.cluster, &(0..self.cluster.partitions.0).collect::<Vec<_>>(), self.present)
    }

    /// Returns each sink's cursor in the partition where it is furthest behind.
    pub fn earliest(&self) -> Cursors {
        let mut earliest = Cursors::new();
        for (sink, cursor) in self.saved.iter().flat_map(|saved| &saved.cursors) {
            let least = earliest.entry(sink.clone()).or_insert(*cursor);
            *least = *cursor.min(least);
        }
        earliest
    }

    /// Returns the sink's cursors for the slots that this node delivers.
    pub fn slot_cursors(&self, sink: &str) -> SlotCursors {
        let (mut slot_cursors, partitions) = (SlotCursors::default(), self.cluster.partitions);
        for Saved { partition, cursors, .. } in &self.saved {
            slot_cursors.advance(
                partitions.slots(*partition),
                cursors.get(sink).copied().unwrap_or(self.present),
            );
        }
        slot_cursors
            .within(self.saved.iter().map(|saved| partitions.slots(saved.partition)).collect())
    }

    /// Records durably that each sink has received these partitions' events up to its cursor.
    pub fn advance(&mut self, reached: &Cursors) -> anyhow::Result<()> {
        let cluster = &self.cluster;
        let writes = self.saved.iter_mut().map(async |saved| {
            if saved.advance(cluster, reached).await.is_err() {
                *saved = Saved::read(cluster, saved.partition).await?;
                saved.advance(cluster, reached).await?;
            }
            anyhow::Ok(())
        });
        cluster.nats.wait(try_join_all(writes)).map(drop)
    }
}

impl Saved {
    async fn read(cluster: &Cluster, partition: usize) -> anyhow::Result<Self> {
        let (revision, cursors) = read(cluster, &partition.to_string()).await?;
        Ok(Self { partition, revision, cursors })
    }

    async fn advance(&mut self, cluster: &Cluster, reached: &Cursors) -> anyhow::Result<()> {
        let mut cursors = self.cursors.clone();
        for (sink, cursor) in reached {
            let furthest = cursors.entry(sink.clone()).or_insert(*cursor);
            *furthest = *cursor.max(furthest);
        }
        if cursors != self.cursors {
            let name = self.partition.to_string();
            self.revision = write(cluster, &name, &cursors, self.revision).await?;
            self.cursors = cursors;
        }
        Ok(())
    }
}

/// Returns a key that includes the streams' id, so that offsets in deleted streams never apply to
/// new ones.
fn key(cluster: &Cluster, name: &str) -> String {
    format!("{}-{name}", cluster.id)
}

/// Reads a key's revision and value from the bucket's leader.
pub(super) async fn read<T: DeserializeOwned + Default>(
    cluster: &Cluster,
    name: &str,
) -> anyhow::Result<(u64, T)> {
    let bucket = Stream::named(&cluster.nats, cluster.sink_cursors.stream_name.clone()).await?;
    let (revision, value) =
        bucket.last_of(&format!("{}{}", cluster.sink_cursors.prefix, key(cluster, name))).await?;
    Ok((revision, if value.is_empty() { T::default() } else { serde_json::from_slice(&value)? }))
}

/// Writes a key if it is still at `revision`, and returns the new revision.
pub(super) async fn write(
    cluster: &Cluster,
    name: &str,
    value: &impl Serialize,
    revision: u64,
) -> anyhow::Result<u64> {
    let value = serde_json::to_vec(value)?.into();
    Ok(cluster.sink_cursors.update(key(cluster, name), value, revision).await?)
}
