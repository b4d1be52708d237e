//! Drives one sink: takes its events, delivers them, moves its bookmark, and retries without end.

use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::{JoinHandle, block_in_place};
use tokio::time::{sleep, sleep_until};

use super::feed::Feed;
use super::file::FileSink;
use crate::config;

const SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// A sink that has caught up lets this much gather, which makes its writes few and large.
const PACE: Duration = Duration::from_millis(10);

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub struct Runner {
    /// When to stop, if the sink has not caught up before.
    deadline: watch::Sender<Option<Instant>>,
    task: JoinHandle<()>,
}

impl Runner {
    pub fn start(runtime: &Handle, config: config::Sink, feed: Feed) -> Self {
        let (deadline, watched) = watch::channel(None);
        let task = runtime.spawn(Task { config, feed, deadline: watched, failures: 0 }.run());
        Self { deadline, task }
    }

    pub fn finish_by(&self, deadline: Instant) {
        self.deadline.send_replace(Some(deadline));
    }

    pub async fn join(self) {
        self.task.await.expect("a panic ends the process");
    }
}

struct Task {
    config: config::Sink,
    feed: Feed,
    deadline: watch::Receiver<Option<Instant>>,
    failures: u32,
}

impl Task {
    async fn run(mut self) {
        while let Err(error) = self.deliver().await {
            let wait =
                FIRST_RETRY.saturating_mul(2_u32.saturating_pow(self.failures)).min(LONGEST_RETRY);
            self.failures += 1;
            tracing::warn!(
                "sink {}: {error:#}; its events are kept, and it is tried again",
                self.feed.name
            );
            tokio::select! {
                () = sleep(wait.mul_f64(rand::random_range(0.5..1.0))) => {}
                _ = self.deadline.wait_for(Option::is_some) => return,
            }
        }
    }

    /// Builds the sink from its bookmark and feeds it, until it fails or is finished.
    async fn deliver(&mut self) -> anyhow::Result<()> {
        let config::Sink::File(config) = &self.config;
        let bookmark = self.feed.rewind();
        let mut sink = block_in_place(|| FileSink::open(&config.path, bookmark))?;
        let mut sync_at = Some(Instant::now());
        loop {
            let caught_up = block_in_place(|| {
                while let Some(events) = self.feed.take()? {
                    sink.write(&events, &self.feed)?;
                    let due = *sync_at.get_or_insert_with(|| Instant::now() + SYNC_INTERVAL);
                    if Instant::now()
                        >= self.deadline.borrow().map_or(due, |deadline| deadline.min(due))
                    {
                        return anyhow::Ok(false);
                    }
                }
                Ok(true)
            })?;
            let deadline = *self.deadline.borrow_and_update();
            let finished = deadline
                .is_some_and(|deadline| self.feed.is_at_end() || Instant::now() >= deadline);
            if finished || sync_at.is_some_and(|at| Instant::now() >= at) {
                block_in_place(|| sink.sync(&self.feed, caught_up))?;
                sync_at = None;
                self.failures = 0;
            }
            if finished {
                return Ok(());
            }
            if caught_up {
                sleep(PACE).await;
                tokio::select! {
                    () = self.feed.wake.notified() => {}
                    () = sleep_until(sync_at.unwrap_or_else(Instant::now).into()), if sync_at.is_some() || deadline.is_some() => {}
                    _ = self.deadline.changed() => {}
                }
            }
        }
    }
}
