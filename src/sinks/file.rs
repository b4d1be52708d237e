//! JSON lines in a file, each exactly once.
//!
//! The bookmark says how long the file was when it held all events before the cursor. Lines past
//! that length were written after the bookmark, so on opening they are skipped as they come again,
//! and a torn last line is cut off. If the file has been rotated meanwhile, they are looked for
//! under its new name. Before the first write to another file, the bookmark is saved for it.
//!
//! A file acknowledges nothing before it is synced, so it is no endpoint and has a loop of its own.

use std::collections::HashSet;
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;
use burstline_core::event::Id;
use burstline_log::Position;
use rustix::fs::Access;

use crate::config;
use crate::sink::blocking::{SYNCS, WRITES};
use crate::sink::bookmarks::{Bookmark, FileMark};
use crate::sink::feed;
use crate::sink::feed::{Feed, Outgoing};
use crate::sink::runner::{PACE, Task, alarm};
use crate::system::files::{folder_of, sync_folder_of};

const LINE_START: &[u8] = b"{\"id\":\"";

/// Longer than any event.
const MAX_LINE: u64 = 16 << 20;

/// The event log holds what is not synced, so these bound only the work after a crash.
const SYNC_INTERVAL: Duration = Duration::from_secs(5);
const SYNC_EVENTS: usize = 50_000;

/// Opens the file at its bookmark and feeds it, until it fails or the task is finished.
pub async fn run(task: &mut Task, config: &config::FileSink) -> anyhow::Result<()> {
    let bookmark = task.feed.rewind();
    // Before the file is opened, so that a sink that cannot open it knows how far it lags.
    let mut next = take(task).await?;
    let mut sink = SYNCS.run(|| FileSink::open(&config.path, bookmark)).await?;
    let (mut sync_at, mut unsynced) = (Some(Instant::now()), 0);
    loop {
        let Task { feed, deadline, backoff, .. } = &mut *task;
        let caught_up = next.is_none();
        if let Some(events) = next {
            if !events.is_empty() {
                WRITES.run(|| sink.write(&events, feed)).await?;
            }
            feed.health().delivered.add(events.len() as u64);
            feed.trace(&events, "delivered");
            unsynced += events.len();
            // Jittered, so that many files do not queue for the disk at once.
            sync_at.get_or_insert_with(|| {
                Instant::now() + SYNC_INTERVAL.mul_f64(rand::random_range(0.5..1.0))
            });
        }
        let finished = deadline.has_passed() || (deadline.get().is_some() && feed.is_at_end());
        if finished || unsynced >= SYNC_EVENTS || sync_at.is_some_and(|at| Instant::now() >= at) {
            SYNCS.run(|| sink.sync(feed, caught_up)).await?;
            (sync_at, unsynced) = (None, 0);
            backoff.reset();
            feed.health().recover();
        }
        if finished {
            return Ok(());
        }
        if caught_up {
            tokio::select! {
                () = feed.news(Some(Instant::now() + PACE)) => {}
                () = alarm(sync_at) => {}
                () = deadline.nears() => {}
            }
        }
        next = take(task).await?;
    }
}

async fn take(task: &mut Task) -> anyhow::Result<Option<Vec<Outgoing>>> {
    let events = task.next().await?;
    let oldest = events.iter().flatten().next();
    task.feed.health().oldest = oldest.map(|event| (event.position, event.due));
    Ok(events)
}

struct FileSink {
    path: PathBuf,
    file: File,
    mark: FileMark,
    synced_len: u64,
    /// The file is not the one that the bookmark describes.
    unmarked: bool,
    /// Hashes of the lines that are there already and have not come again yet.
    written: HashSet<Id>,
}

impl FileSink {
    fn open(path: &Path, bookmark: Bookmark) -> anyhow::Result<Self> {
        let open = || -> io::Result<Self> {
            let written = bookmark.file.map(|mark| recover(path, mark)).transpose()?.flatten();
            let (file, mark) = open_for_append(path)?;
            let unmarked =
                written.is_none() || bookmark.file.is_some_and(|marked| marked.inode != mark.inode);
            Ok(Self {
                path: path.to_owned(),
                file,
                mark,
                synced_len: mark.len,
                unmarked,
                written: written.unwrap_or_default(),
            })
        };
        open().with_context(|| format!("cannot open {}", path.display()))
    }

    fn write(&mut self, events: &[Outgoing], feed: &Feed) -> anyhow::Result<()> {
        let is_new = |event: &Outgoing| {
            self.written.is_empty() || !self.written.remove(&Id::hash(&[&event.json]))
        };
        let Some(first) = events.iter().position(is_new) else { return Ok(()) };
        self.written.clear();
        self.append(&events[first..], feed)
            .with_context(|| format!("cannot write to {}", self.path.display()))
    }

    /// Makes all that was written durable, and moves the bookmark.
    fn sync(&mut self, feed: &Feed, caught_up: bool) -> anyhow::Result<()> {
        // A mark past lines whose events are still to come would let those be written again.
        if caught_up || self.written.is_empty() {
            self.sync_file().with_context(|| format!("cannot sync {}", self.path.display()))?;
            feed.mark(self.bookmark(feed.cursor()));
        }
        Ok(())
    }

    /// After a failed sync the kernel may have dropped the lines, and would call a second one a
    /// success. So they are cut off, to be written again.
    fn sync_file(&mut self) -> io::Result<()> {
        self.file.sync_data().inspect_err(|_| _ = self.file.set_len(self.synced_len))?;
        self.synced_len = self.mark.len;
        Ok(())
    }

    fn append(&mut self, events: &[Outgoing], feed: &Feed) -> anyhow::Result<()> {
        if !fs::metadata(&self.path).is_ok_and(|now| mark_of(&now) == self.mark) {
            self.sync_file()?;
            (self.file, self.mark) = open_for_append(&self.path)?;
            self.synced_len = self.mark.len;
            self.unmarked = true;
        }
        if self.unmarked {
            self.file.sync_data()?;
            feed.mark_now(self.bookmark(events[0].position))?;
            self.unmarked = false;
        }
        let lines = feed::lines(events);
        self.file.write_all(&lines)?;
        self.mark.len += lines.len() as u64;
        Ok(())
    }

    fn bookmark(&self, cursor: Position) -> Bookmark {
        Bookmark { cursor, file: Some(self.mark) }
    }
}

/// Says why a sink could not write to `path`, without making anything.
pub fn check(path: &Path) -> anyhow::Result<()> {
    let existing = path.ancestors().find(|at| at.exists()).unwrap_or(Path::new("."));
    let shown = existing.display();
    anyhow::ensure!(existing != path || path.is_file(), "{shown} is not a regular file; name one");
    anyhow::ensure!(existing == path || existing.is_dir(), "{shown} is not a folder");
    rustix::fs::access(existing, Access::WRITE_OK)
        .with_context(|| format!("cannot write to {shown}"))
}

fn mark_of(metadata: &fs::Metadata) -> FileMark {
    FileMark { inode: metadata.ino(), len: metadata.len() }
}

fn open_for_append(path: &Path) -> io::Result<(File, FileMark)> {
    fs::create_dir_all(folder_of(path))?;
    let mut file = OpenOptions::new().read(true).append(true).create(true).open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    sync_folder_of(path)?;
    // Someone else's last line must not run into our first.
    let mut last = [b'\n'];
    file.read_at(&mut last, metadata.len().saturating_sub(1))?;
    if last != [b'\n'] {
        file.write_all(b"\n")?;
    }
    let mark = mark_of(&file.metadata()?);
    Ok((file, mark))
}

/// Mends the marked file, wherever in its folder it is now, and returns its lines past the mark.
fn recover(path: &Path, mark: FileMark) -> io::Result<Option<HashSet<Id>>> {
    let siblings =
        fs::read_dir(folder_of(path)).into_iter().flatten().flatten().map(|entry| entry.path());
    let is_marked = |candidate: &PathBuf| {
        fs::metadata(candidate).is_ok_and(|found| {
            found.is_file() && found.ino() == mark.inode && found.len() >= mark.len
        })
    };
    let Some(found) = [path.to_owned()].into_iter().chain(siblings).find(is_marked) else {
        return Ok(None);
    };

    let file = File::open(&found)?;
    let mut reader = BufReader::new(&file);
    reader.seek(SeekFrom::Start(mark.len))?;
    let (mut written, mut sound_len, mut line) = (HashSet::new(), mark.len, Vec::new());
    while reader.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
        // A power cut leaves zeros where the data had not reached the disk.
        let is_ours =
            line.iter().zip(LINE_START).all(|(byte, expected)| byte == expected || *byte == 0);
        match line.strip_suffix(b"\n").filter(|json| !json.contains(&0)) {
            _ if !is_ours => {}
            Some(json) => _ = written.insert(Id::hash(&[json])),
            None => {
                OpenOptions::new().write(true).open(&found)?.set_len(sound_len)?;
                break;
            }
        }
        sound_len += line.len() as u64;
        line.clear();
    }
    // The process that wrote them may have been killed before it synced.
    file.sync_data()?;
    Ok(Some(written))
}
