//! Delivers events to where customers want them.
//!
//! ```text
//! event log ─► router ─► an inbox for each sink ─► feed ─┬─► courier ─► endpoint
//!     └─────────── a sink that is behind ───────────┘    └─► file
//! ```
//!
//! An inbox holds a bounded number of positions. A sink that overflows it reads the log from disk
//! at its own cursor, and so costs the others nothing. A saved bookmark never passes output that is
//! not safe, so after any crash a sink is simply built again from its bookmark.
//!
//! A new type of sink is one file in [`endpoint`], and a variant of [`config::Target`].

mod backoff;
mod blocking;
mod bookmarks;
mod check;
mod courier;
pub mod dead_letter;
mod endpoint;
mod feed;
mod file;
mod monitor;
mod post;
mod runner;
#[cfg(test)]
mod stepped;
mod window;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::Sender;
use tokio::runtime::Handle;

use crate::config::{self, Target};
use crate::event_log::Submitter;
use crate::log::Log;
use crate::metrics::Metrics;
use crate::stage::Stage;
pub use bookmarks::Bookmarks;
pub use check::{check_files, probe};
pub use monitor::{Monitor, SinkStatus};
use post::Post;
use runner::Runner;
#[cfg(test)]
pub use stepped::SteppedSinks;

/// All running sinks. Its methods block, so they are not for the runtime's own threads.
pub struct Sinks {
    post: Arc<Post>,
    events: Submitter,
    runtime: Handle,
    runners: BTreeMap<String, (config::Sink, Runner)>,
    routing: Sender<()>,
    router: Stage,
}

impl Sinks {
    /// `events` leads into `log`, and takes dead letters until the sinks have stopped.
    pub fn start(
        log: Log,
        events: Submitter,
        bookmarks: Bookmarks,
        metrics: Arc<Metrics>,
        runtime: Handle,
    ) -> Self {
        let post = Arc::new(Post::new(log, bookmarks, metrics));
        let (routing, stop) = crossbeam_channel::bounded(0);
        let router = Stage::spawn("router", {
            let post = post.clone();
            move || post.route(&stop)
        });
        Self { post, events, runtime, runners: BTreeMap::new(), routing, router }
    }

    pub fn monitor(&self) -> Monitor {
        Monitor::new(self.post.clone())
    }

    /// Starts the sinks that are new or changed. One with no bookmark starts at the present, and
    /// that is saved before this returns, so call it before any event can be routed to them.
    pub fn add(&mut self, wanted: &BTreeMap<String, config::Sink>) -> anyhow::Result<()> {
        let is_new = |name: &str, config| {
            self.runners.get(name).is_none_or(|(running, _)| running != config)
        };
        let new: BTreeMap<_, _> = wanted
            .iter()
            .filter(|(name, config)| is_new(name, *config))
            .map(|(name, config)| (name.as_str(), config))
            .collect();
        self.finish(|name| new.contains_key(name), Instant::now());
        let feeds: Vec<_> = new.iter().map(|(name, config)| self.post.open(name, config)).collect();
        if self.post.has_unsaved_sink() {
            self.post.save()?;
        }
        for ((name, config), feed) in new.into_iter().zip(feeds) {
            let runner =
                Runner::start(&self.runtime, config.target.clone(), feed, self.events.clone());
            self.runners.insert(name.to_owned(), (config.clone(), runner));
        }
        Ok(())
    }

    /// Stops the chosen sinks once they have caught up or failed, or at `deadline`. Their bookmarks
    /// stay.
    fn finish(&mut self, chosen: impl Fn(&str) -> bool, deadline: Instant) {
        let leaving: Vec<_> = self.runners.extract_if(.., |name, _| chosen(name)).collect();
        leaving.iter().for_each(|(_, (_, runner))| runner.finish_by(deadline));
        for (name, (_, runner)) in leaving {
            self.runtime.block_on(runner.join());
            self.post.close(&name);
        }
    }

    /// Finishes the sinks that are not `wanted` any more, and says what they leave undelivered.
    /// With `urgent_only`, just those whose file a wanted sink takes over.
    pub fn remove(
        &mut self,
        wanted: &BTreeMap<String, config::Sink>,
        urgent_only: bool,
        deadline: Instant,
    ) {
        let is_taken_over = |old: &config::Sink| {
            matches!(old.target, Target::File(_))
                && wanted.values().any(|new| new.target == old.target)
        };
        let leaving = self.runners.iter().filter(|(name, (old, _))| {
            !wanted.contains_key(*name) && (!urgent_only || is_taken_over(old))
        });
        let leaving: Vec<String> = leaving.map(|(name, _)| name.clone()).collect();
        let end = self.post.log.end();
        self.finish(|name| leaving.iter().any(|other| other == name), deadline);
        for name in
            leaving.iter().filter(|name| self.post.table.lock().bookmarks[*name].cursor < end)
        {
            tracing::warn!(
                "sink {name} is removed with events undelivered; add it again under that name, and it goes on with them"
            );
        }
    }

    /// Delivers what has been submitted to the event log by now, as far as `deadline` allows.
    pub fn stop(mut self, deadline: Instant) {
        self.events.flush();
        self.finish(|_| true, deadline);
        drop(self.routing);
        self.router.join();
        self.post.save_or_warn();
    }
}
