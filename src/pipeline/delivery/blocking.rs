//! Work that blocks, on a few threads however many sinks there are.
//!
//! Each kind of work waits for its own turns, so that slow syncs or a long backlog leave the others
//! theirs. A job that has begun is never abandoned, so it may borrow, and no sink's job can overlap
//! with those of the sink that replaces it.

use tokio::sync::Semaphore;
use tokio::task::block_in_place;

/// Reading the event log from disk.
pub static READS: Turns = Turns::new(2);
/// Appending to files, and to the event log.
pub static WRITES: Turns = Turns::new(8);
/// Opening and syncing files.
pub static SYNCS: Turns = Turns::new(8);

pub struct Turns(Semaphore);

impl Turns {
    const fn new(threads: usize) -> Self {
        Self(Semaphore::const_new(threads))
    }

    pub async fn run<T>(&self, job: impl FnOnce() -> T) -> T {
        let _turn = self.0.acquire().await;
        block_in_place(job)
    }
}
