//! Runs the task of one sink. It starts the driver from the sink's cursor, and restarts it after
//! any failure, until it is told to finish.

use std::time::Instant;

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::backoff::Backoff;
use super::connections::Allowance;
use super::feed::Feed;
use super::task::{Deadline, Task};
use super::{driver, file_driver};
use crate::catalog::Sink;
use crate::sinks::Output;
use crate::storage::event_log::Submitter;

/// A handle to the task of one sink.
pub struct Runner {
    deadline: watch::Sender<Option<Instant>>,
    task: JoinHandle<()>,
}

impl Runner {
    pub fn start(
        runtime: &Handle,
        config: &Sink,
        allowance: Allowance,
        feed: Feed,
        events: Submitter,
    ) -> Self {
        let (deadline, watched) = watch::channel(None);
        let task = Task {
            feed,
            events,
            deadline: Deadline(watched),
            backoff: Backoff::default(),
            allowance,
            max_attempts: config.max_attempts,
        };
        let mut target = config.target.clone();
        target.keys_mut().limit_connections(allowance.connections);
        Self { deadline, task: runtime.spawn(run(task, target.output())) }
    }

    pub fn finish_by(&self, deadline: Instant) {
        self.deadline.send_replace(Some(deadline));
    }

    pub async fn join(self) {
        self.task.await.expect("a panic ends the process");
    }
}

async fn run(mut task: Task, output: Output) {
    while let Err(error) = deliver(&mut task, &output).await {
        task.feed.release_buffers();
        task.feed.health().fail(&error);
        tokio::select! {
            () = sleep(task.backoff.fail()) => {}
            () = task.deadline.tick() => {}
        }
        if task.deadline.get().is_some() {
            return;
        }
    }
}

async fn deliver(task: &mut Task, output: &Output) -> anyhow::Result<()> {
    match output {
        Output::File(path) => file_driver::run(task, path).await,
        Output::Endpoint(connector) => driver::run(task, connector.clone()).await,
    }
}
