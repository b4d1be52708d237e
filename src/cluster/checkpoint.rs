//! The index's checkpoint, in an object store. A new node starts from it, and it stands in for what
//! retention has deleted from the event stream.

use std::path::Path;

use anyhow::Context;
use async_nats::jetstream::object_store::{GetErrorKind, ObjectStore};
use tokio::fs::File;

use super::{Cluster, layout};

const OBJECT: &str = "checkpoint";

impl Cluster {
    /// Replaces the cluster's checkpoint with the file at `path`.
    pub fn store_checkpoint(&self, path: &Path) -> anyhow::Result<()> {
        let store = async {
            self.checkpoints().await?.put(OBJECT, &mut File::open(path).await?).await?;
            anyhow::Ok(())
        };
        self.nats.wait(store).context("cannot store the checkpoint in JetStream")
    }

    /// Replaces the file at `path` with the cluster's checkpoint, if it has one.
    pub fn fetch_checkpoint(&self, path: &Path) -> anyhow::Result<()> {
        let fetch = layout::patiently(async || {
            let mut object = match self.checkpoints().await?.get(OBJECT).await {
                Err(error) if error.kind() == GetErrorKind::NotFound => return Ok(()),
                found => found?,
            };
            let draft = path.with_extension("new");
            let mut file = File::create(&draft).await?;
            tokio::io::copy(&mut object, &mut file).await?;
            file.sync_all().await?;
            Ok(tokio::fs::rename(draft, path).await?)
        });
        self.nats.wait(fetch).context("cannot fetch the checkpoint from JetStream")
    }

    async fn checkpoints(&self) -> anyhow::Result<ObjectStore> {
        Ok(self.nats.jetstream.get_object_store(layout::checkpoint_bucket(&self.nats)).await?)
    }
}
