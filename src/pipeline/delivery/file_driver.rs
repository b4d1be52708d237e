//! Drives a file sink: writes its events, and moves its cursor after each sync.

use std::path::Path;
use std::time::{Duration, Instant};

use super::blocking::{SYNCS, WRITES};
use super::sink_cursors::SinkCursor;
use super::task::{GATHER_TIME, Task, sleep_until_set};
use crate::sinks::Outgoing;
use crate::sinks::file::FileSink;

/// The event log holds what is not synced, so these limits bound only the work after a crash.
const SYNC_INTERVAL: Duration = Duration::from_secs(5);
const SYNC_EVENTS: usize = 50_000;

/// Opens the file and writes the events from the sink's cursor on, until it fails or the task is
/// finished.
pub async fn run(task: &mut Task, path: &Path) -> anyhow::Result<()> {
    let sink_cursor = task.feed.rewind();
    // This comes first, so that a sink that cannot open its file still reports its lag.
    let mut next = next_events(task).await?;
    let mut sink = SYNCS.run(|| FileSink::open(path, sink_cursor.file)).await?;
    let (mut sync_at, mut unsynced) = (Some(Instant::now()), 0);
    loop {
        let Task { feed, deadline, backoff, .. } = &mut *task;
        let caught_up = next.is_none();
        if let Some(events) = next {
            if !events.is_empty() {
                let save = |cursor, file| feed.save_cursor(SinkCursor { cursor, file: Some(file) });
                WRITES.run(|| sink.write(&events, save)).await?;
            }
            feed.health().note_delivered(&events);
            feed.trace(&events, "delivered");
            unsynced += events.len();
            // The jitter keeps many files from syncing at the same moment.
            sync_at.get_or_insert_with(|| {
                Instant::now() + SYNC_INTERVAL.mul_f64(rand::random_range(0.5..1.0))
            });
        }
        let finished = deadline.has_passed() || (deadline.get().is_some() && feed.is_at_end());
        if finished || unsynced >= SYNC_EVENTS || sync_at.is_some_and(|at| Instant::now() >= at) {
            if let Some(file) = SYNCS.run(|| sink.sync(caught_up)).await? {
                feed.advance_cursor(SinkCursor { cursor: feed.cursor(), file: Some(file) });
            }
            (sync_at, unsynced) = (None, 0);
            backoff.reset();
            feed.health().recover();
        }
        if finished {
            return Ok(());
        }
        if caught_up {
            tokio::select! {
                () = feed.wait_for_events(Some(Instant::now() + GATHER_TIME)) => {}
                () = sleep_until_set(sync_at) => {}
                () = deadline.tick() => {}
            }
        }
        next = next_events(task).await?;
    }
}

async fn next_events(task: &mut Task) -> anyhow::Result<Option<Vec<Outgoing>>> {
    let events = task.next().await?;
    let oldest = events.iter().flatten().next();
    task.feed.health().oldest = oldest.map(|event| (event.offset, event.due));
    Ok(events)
}
