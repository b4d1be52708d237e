//! The index's checkpoint, in an object store. A new node starts from it, and it replaces what
//! retention has deleted from the event stream.
//!
//! Each checkpoint is a separate object, named by its offset. A key in the bucket of the sink
//! cursors names the latest one. The key only moves forward, so a former owner cannot replace the
//! checkpoint with an older one.

use std::path::Path;

use anyhow::Context;
use async_nats::jetstream::object_store::{ObjectInfo, ObjectStore};
use burstline_log::Offset;
use futures_util::TryStreamExt;
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::{Cluster, TIMEOUT, layout, sink_cursors};

const KEY: &str = "checkpoint";

impl Cluster {
    /// Stores the file at `path` as the cluster's checkpoint, unless the present one already
    /// reaches `offset`.
    pub fn store_checkpoint(&self, (path, offset): (&Path, Offset)) -> anyhow::Result<()> {
        let store = async {
            let (revision, latest) = sink_cursors::read::<Option<Offset>>(self, KEY).await?;
            if latest >= Some(offset) {
                return Ok(());
            }
            let objects = self.checkpoints().await?;
            objects.put(self.object_at(offset).as_str(), &mut File::open(path).await?).await?;
            sink_cursors::write(self, KEY, &offset, revision).await?;
            // If this fails, the next checkpoint deletes the old objects.
            let _ = timeout(TIMEOUT, self.delete_before(offset, &objects)).await;
            anyhow::Ok(())
        };
        self.nats.wait(store).context("cannot store the checkpoint in JetStream")
    }

    /// Replaces the file at `path` with the cluster's checkpoint, if it has one.
    pub fn fetch_checkpoint(&self, path: &Path) -> anyhow::Result<()> {
        let fetch = layout::with_retries(async || {
            let (_, Some(latest)) = sink_cursors::read(self, KEY).await? else { return Ok(()) };
            let mut object = self.checkpoints().await?.get(self.object_at(latest)).await?;
            let draft = path.with_extension("new");
            let (mut file, mut chunk) = (File::create(&draft).await?, vec![0; 1 << 17]);
            // A read of an object that is deleted meanwhile never ends, so it needs a timeout.
            while let len @ 1.. = timeout(2 * TIMEOUT, object.read(&mut chunk)).await?? {
                file.write_all(&chunk[..len]).await?;
            }
            file.flush().await?;
            file.sync_all().await?;
            Ok(tokio::fs::rename(draft, path).await?)
        });
        self.nats.wait(fetch).context("cannot fetch the checkpoint from JetStream")
    }

    async fn delete_before(&self, offset: Offset, objects: &ObjectStore) -> anyhow::Result<()> {
        let all: Vec<ObjectInfo> = objects.list().await?.try_collect().await?;
        for ObjectInfo { name, .. } in all {
            let reach = name.rsplit_once('-').and_then(|(_, reach)| reach.parse::<i64>().ok());
            if reach.is_some_and(|reach| reach < offset.to_i64()) {
                objects.delete(name).await?;
            }
        }
        Ok(())
    }

    fn object_at(&self, offset: Offset) -> String {
        format!("{}-{}", self.id, offset.to_i64())
    }

    pub(super) async fn checkpoints(&self) -> anyhow::Result<ObjectStore> {
        Ok(self.nats.jetstream.get_object_store(layout::checkpoint_bucket(&self.nats)).await?)
    }
}
