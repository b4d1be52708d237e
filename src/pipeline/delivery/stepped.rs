//! The router, the feeds and their windows with no threads and no endpoints, for the simulation.

use std::collections::BTreeMap;
use std::sync::Arc;

use burstline_log::{Log, Position, Reader};
use futures_util::FutureExt;

use super::bookmarks::Bookmark;
use super::feed::Feed;
use super::post::Post;
use super::window::{Request, Window};
use super::{Bookmarks, Monitor};
use crate::catalog::Sink;

pub struct SteppedSinks {
    post: Arc<Post>,
    reader: Reader,
    /// In order of name, each with its requests in flight.
    sinks: Vec<(Feed, Window, Vec<Request>)>,
}

impl SteppedSinks {
    pub fn new(
        log: Log,
        bookmarks: Bookmarks,
        configs: &BTreeMap<String, Sink>,
    ) -> anyhow::Result<Self> {
        let (reader, post) =
            (log.reader(log.end()), Arc::new(Post::new(log, bookmarks, Arc::default())));
        post.enrol(configs.keys())?;
        let mut sinks: Vec<_> = configs
            .iter()
            .map(|(name, config)| (post.open(name, config), Window::default(), Vec::new()))
            .collect();
        sinks.iter_mut().for_each(|(feed, ..)| _ = feed.rewind());
        Ok(Self { post, reader, sinks })
    }

    pub fn monitor(&self) -> Monitor {
        Monitor::new(self.post.clone())
    }

    pub fn route(&mut self) -> anyhow::Result<()> {
        self.post.route_once(&mut self.reader).map(drop)
    }

    pub fn save(&self) -> anyhow::Result<()> {
        self.post.save()
    }

    /// Takes what the feed has, and starts a request. With `marks_early` the bookmark passes it.
    pub fn begin(&mut self, sink: usize, marks_early: bool) -> anyhow::Result<()> {
        let (feed, window, requests) = &mut self.sinks[sink];
        if window.has_room(8) {
            // It waits only for a turn at the disk, which another test's thread may have.
            let mut next = std::pin::pin!(feed.next());
            let events = std::iter::repeat_with(|| next.as_mut().now_or_never()).flatten().next();
            window.add(events.transpose()?.flatten().unwrap_or_default());
        }
        requests.extend(window.begin(3));
        let oldest = window.oldest().filter(|_| !marks_early);
        feed.mark(Bookmark {
            cursor: oldest.map_or(feed.cursor(), |(position, _)| position),
            file: None,
        });
        Ok(())
    }

    /// Has one of the requests arrive, and returns its events.
    pub fn arrive(&mut self, sink: usize, choice: usize) -> Vec<(Position, Box<[u8]>)> {
        let (_, window, requests) = &mut self.sinks[sink];
        let Some(index) = choice.checked_rem(requests.len()) else { return Vec::new() };
        let request = requests.remove(index);
        let events =
            request.events().iter().map(|event| (event.position, event.json.clone())).collect();
        window.end(request);
        events
    }

    pub fn are_done(&self) -> bool {
        self.sinks.iter().all(|(feed, window, _)| feed.is_at_end() && window.oldest().is_none())
    }
}
