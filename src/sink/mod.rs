//! Delivers events to where customers want them.
//!
//! ```text
//! event log ─► router ─► an inbox for each sink ─► runner ─► sink
//!     └─────────────── a sink that is behind ────────┘
//! ```
//!
//! An inbox holds a bounded number of positions. A sink that overflows it reads the log from disk
//! at its own cursor, and so costs the others nothing. A saved [`Bookmark`] never passes output
//! that is not safe, so after any failure a sink is simply built again from its bookmark.

mod bookmarks;
mod feed;
mod file;
mod post;
mod runner;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::Sender;
use tokio::runtime::Handle;

use crate::config;
use crate::log::Log;
use crate::stage::Stage;
pub use bookmarks::Bookmarks;
pub use file::check as check_file;
use post::Post;
use runner::Runner;

/// All running sinks. Its methods block, so they are not for the runtime's own threads.
pub struct Sinks {
    post: Arc<Post>,
    runtime: Handle,
    runners: BTreeMap<String, (config::Sink, Runner)>,
    routing: Sender<()>,
    router: Stage,
}

impl Sinks {
    pub fn start(log: Log, bookmarks: Bookmarks, runtime: Handle) -> Self {
        let post = Arc::new(Post::new(log, bookmarks));
        let (routing, stop) = crossbeam_channel::bounded(0);
        let router = Stage::spawn("router", {
            let post = post.clone();
            move || post.route(&stop)
        });
        Self { post, runtime, runners: BTreeMap::new(), routing, router }
    }

    /// Starts the sinks that are new or changed. One with no bookmark starts at the present, and
    /// that is saved before this returns, so call it before any event can be routed to them.
    pub fn add(&mut self, wanted: &BTreeMap<String, config::Sink>) -> anyhow::Result<()> {
        let mut new = Vec::new();
        for (name, config) in wanted {
            if self.runners.get(name).is_none_or(|(running, _)| running != config) {
                self.finish(|other| other == name, Instant::now());
                new.push((name, config, self.post.open(name)));
            }
        }
        self.post.save()?;
        for (name, config, feed) in new {
            let runner = Runner::start(&self.runtime, config.clone(), feed);
            self.runners.insert(name.clone(), (config.clone(), runner));
        }
        Ok(())
    }

    /// Stops the chosen sinks once they have caught up, or at `deadline`. Their bookmarks stay.
    pub fn finish(&mut self, chosen: impl Fn(&str) -> bool, deadline: Instant) {
        let leaving: Vec<_> = self.runners.extract_if(.., |name, _| chosen(name)).collect();
        leaving.iter().for_each(|(_, (_, runner))| runner.finish_by(deadline));
        for (name, (_, runner)) in leaving {
            self.runtime.block_on(runner.join());
            self.post.close(&name);
        }
    }

    pub fn stop(mut self, deadline: Instant) -> anyhow::Result<()> {
        self.finish(|_| true, deadline);
        drop(self.routing);
        self.router.join();
        self.post.save()
    }
}
