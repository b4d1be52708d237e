//! One sink's events, in order: from its inbox, or from disk when it is behind.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::Notify;

use super::bookmarks::Bookmark;
use super::post::Post;
use crate::event_log::{Entry, Stored};
use crate::log::{self, Position, Reader, Record};

const BATCH_BYTES: usize = 1 << 20;
const BATCH_EVENTS: usize = 2048;

/// How much of the log one batch searches, so that a sink with few events still stops promptly.
const SEARCH_RECORDS: usize = 16_384;

pub struct Outgoing {
    pub position: Position,
    pub json: Bytes,
}

pub struct Feed {
    post: Arc<Post>,
    pub name: String,
    pub wake: Arc<Notify>,
    /// Everything before its position has been handed out.
    reader: Reader,
}

impl Feed {
    pub(super) fn new(post: Arc<Post>, name: &str, wake: Arc<Notify>) -> Self {
        Self { reader: post.log.reader(Position::START), post, name: name.to_owned(), wake }
    }

    /// Goes back to the bookmark, and returns it.
    pub fn rewind(&mut self) -> Bookmark {
        let table = &mut *self.post.table.lock();
        if let Some(inbox) = table.inboxes.get_mut(&self.name) {
            inbox.queue.clear();
            inbox.from = table.routed;
            inbox.settled = false;
        }
        let bookmark = table.bookmarks[&self.name];
        self.reader.seek(bookmark.cursor);
        bookmark
    }

    pub fn cursor(&self) -> Position {
        self.reader.position()
    }

    /// Whether every event of this sink that is in the log now has been handed out.
    pub fn is_at_end(&self) -> bool {
        self.cursor() >= self.post.log.end()
    }

    /// The next events, which may be none although the feed has moved; `None` if it has caught up
    /// with the router. May read the disk.
    pub fn take(&mut self) -> Result<Option<Vec<Outgoing>>, log::Error> {
        let (positions, end) = {
            let table = &mut *self.post.table.lock();
            let Some(inbox) = table.inboxes.get_mut(&self.name) else { return Ok(None) };
            if self.reader.position() < inbox.from {
                (None, inbox.from)
            } else {
                let positions: Vec<_> = inbox.queue.iter().copied().take(BATCH_EVENTS).collect();
                let end = inbox.queue.get(BATCH_EVENTS).copied().unwrap_or(table.routed);
                (Some(positions), end)
            }
        };
        let events = match positions {
            None => self.search(end)?,
            Some(positions) if positions.is_empty() => {
                self.reader.seek(end);
                self.reader.rest();
                return Ok(None);
            }
            Some(positions) => self.fetch(&positions, end)?,
        };
        if let Some(inbox) = self.post.table.lock().inboxes.get_mut(&self.name) {
            let taken = inbox.queue.partition_point(|position| *position < self.reader.position());
            inbox.queue.drain(..taken);
        }
        Ok(Some(events))
    }

    /// Notes that all before `bookmark.cursor` is safe with the sink. The router saves it soon.
    pub fn mark(&self, bookmark: Bookmark) {
        let table = &mut *self.post.table.lock();
        table.bookmarks.insert(self.name.clone(), bookmark);
        if let Some(inbox) = table.inboxes.get_mut(&self.name) {
            inbox.settled = bookmark.cursor == self.cursor()
                && bookmark.cursor >= inbox.from
                && inbox.queue.is_empty();
        }
    }

    /// As [`Feed::mark`], and durable on return.
    pub fn mark_now(&self, bookmark: Bookmark) -> anyhow::Result<()> {
        self.mark(bookmark);
        self.post.save()
    }

    fn fetch(
        &mut self,
        positions: &[Position],
        end: Position,
    ) -> Result<Vec<Outgoing>, log::Error> {
        let (mut events, mut bytes) = (Vec::new(), 0);
        for position in positions {
            let record = self.reader.read_at(*position)?;
            bytes += record.body.len();
            events.extend(self.outgoing(&record)?);
            if bytes >= BATCH_BYTES {
                return Ok(events);
            }
        }
        self.reader.seek(end);
        Ok(events)
    }

    fn search(&mut self, end: Position) -> Result<Vec<Outgoing>, log::Error> {
        let (mut events, mut bytes) = (Vec::new(), 0);
        for _ in 0..SEARCH_RECORDS {
            let Some(record) = self.reader.read_before(end)? else { break };
            let Some(event) = self.outgoing(&record)? else { continue };
            bytes += event.json.len();
            // A copy, or a few events would hold on to all that was read to find them.
            events.push(Outgoing { json: Bytes::copy_from_slice(&event.json), ..event });
            if bytes >= BATCH_BYTES || events.len() == BATCH_EVENTS {
                break;
            }
        }
        Ok(events)
    }

    fn outgoing(&self, record: &Record) -> Result<Option<Outgoing>, log::Error> {
        let stored = Stored::parse(record, &self.post.log)?;
        let is_ours = matches!(&stored.entry, Entry::Event(event) if event.routes().any(|route| route == self.name));
        Ok(is_ours.then(|| Outgoing {
            position: record.position,
            json: record.body.slice_ref(stored.json),
        }))
    }
}
