//! Runs blocking work on a few threads, however many sinks there are.
//!
//! Each kind of work has its own limit, so that slow syncs or a long backlog do not delay the other
//! kinds. A job that has begun is never abandoned. So it may borrow, and a sink's job cannot
//! overlap with the jobs of the sink that replaces it.

use tokio::sync::Semaphore;
use tokio::task::block_in_place;

/// The limit for reading the event log from disk.
pub static READS: ThreadLimit = ThreadLimit::new(2);
/// The limit for appending to files and to the event log.
pub static WRITES: ThreadLimit = ThreadLimit::new(8);
/// The limit for opening and syncing files.
pub static SYNCS: ThreadLimit = ThreadLimit::new(8);

/// A limit on how many threads do one kind of blocking work at once.
pub struct ThreadLimit(Semaphore);

impl ThreadLimit {
    const fn new(threads: usize) -> Self {
        Self(Semaphore::const_new(threads))
    }

    pub async fn run<T>(&self, job: impl FnOnce() -> T) -> T {
        let _permit = self.0.acquire().await;
        block_in_place(job)
    }
}
