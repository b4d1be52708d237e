//! How far a folder has been read. It has no I/O, and outlives a connection.
//!
//! Each unmarked mail up to `searched` is in `queue`, `retries` or `unmarked`, or is from a sender
//! that is not allowed. Losing all this loses no mail, since a new start searches from the first
//! UID.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::imap::Selected;

/// The most e-mails in one fetch. With the size limit of an e-mail, it bounds memory.
const MAILS_PER_FETCH: usize = 64;

/// The width of one search. A server searches this many e-mails in well under a second.
const UIDS_PER_SEARCH: u32 = 10_000;

/// The most e-mails that wait for a retry. If more fail, the server is at fault, and reading waits
/// at the next one.
const MAX_RETRIES: usize = 1000;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_hours(1);

/// The UIDs of a folder that have been searched, and those that still need work.
#[derive(Default)]
pub struct Progress {
    validity: Option<u32>,
    uid_next: Option<u32>,
    searched: u32,
    /// The UIDs that the last search found, and that have not been fetched.
    queue: VecDeque<u32>,
    /// Mails up to this UID are fetched one by one, because a fetch of several has failed.
    singly_through: u32,
    /// The e-mails that the server did not send, each with its next attempt and its backoff.
    retries: BTreeMap<u32, (Instant, Duration)>,
    /// Mails that are stored, and have yet to be marked.
    pub unmarked: Vec<u32>,
}

impl Progress {
    /// Takes the folder's state, and starts over if the UIDs have a new meaning, as after a move or
    /// a restored backup.
    pub fn follow(&mut self, Selected { validity, uid_next }: Selected) {
        let went_back = uid_next.zip(self.uid_next).is_some_and(|(new, old)| new < old);
        if self.validity != Some(validity) || went_back {
            *self = Self::default();
        }
        (self.validity, self.uid_next) = (Some(validity), uid_next);
    }

    /// The UIDs to search next. The last range ends at `u32::MAX`.
    pub fn next_search(&self) -> RangeInclusive<u32> {
        let left = self.uid_next.unwrap_or(0).saturating_sub(self.searched);
        // UIDs may start in the billions. Wider steps far from the newest mail get there quickly.
        let width = UIDS_PER_SEARCH.max(left / 100);
        let end = if left > width { self.searched + width } else { u32::MAX };
        self.searched.saturating_add(1)..=end
    }

    /// Takes the result of [`Progress::next_search`], oldest first. Returns whether it was the
    /// last.
    pub fn found(&mut self, uids: Vec<u32>) -> bool {
        let end = *self.next_search().end();
        let is_last = end == u32::MAX;
        self.searched = if is_last { uids.last().copied().unwrap_or(self.searched) } else { end };
        self.queue.extend(uids);
        is_last
    }

    /// The UIDs to fetch next. They stay the same until they are passed to [`Progress::settle`] or
    /// [`Progress::schedule_retry`].
    pub fn next_fetch(&self) -> Option<Vec<u32>> {
        let count = if *self.queue.front()? <= self.singly_through { 1 } else { MAILS_PER_FETCH };
        Some(self.queue.iter().copied().take(count).collect())
    }

    /// Records that these e-mails need no further fetch.
    pub fn settle(&mut self, uids: &[u32]) {
        for uid in uids {
            self.dequeue(*uid);
            self.retries.remove(uid);
        }
    }

    /// Records that a fetch of these e-mails failed, so that they are fetched one by one.
    pub fn suspect(&mut self, uids: &[u32]) {
        self.singly_through = uids.iter().copied().fold(0, u32::max);
    }

    /// Schedules a retry of an e-mail that the server did not send, and returns the backoff.
    pub fn schedule_retry(&mut self, uid: u32, now: Instant) -> anyhow::Result<Duration> {
        let last = self.retries.get(&uid).map(|(_, pause)| *pause);
        let has_room = last.is_some() || self.retries.len() < MAX_RETRIES;
        ensure!(has_room, "the server has failed to give {MAX_RETRIES} mails; see its log");
        let pause = last.map_or(FIRST_PAUSE, |pause| LONGEST_PAUSE.min(4 * pause));
        self.retries.insert(uid, (now + pause, pause));
        self.dequeue(uid);
        Ok(pause)
    }

    /// The mail to try again first, and when.
    pub fn next_retry(&self) -> Option<(Instant, u32)> {
        self.retries.iter().map(|(uid, (due, _))| (*due, *uid)).min()
    }

    fn dequeue(&mut self, uid: u32) {
        if let Ok(index) = self.queue.binary_search(&uid) {
            self.queue.remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_folder(uid_next: u32) -> Progress {
        let mut progress = Progress::default();
        progress.follow(Selected { validity: 1, uid_next: Some(uid_next) });
        progress
    }

    #[test]
    fn searches_cover_every_uid_in_few_and_small_ranges() {
        for uid_next in [1, 10_000, 10_001, 1_000_000, u32::MAX] {
            let mut progress = of_folder(uid_next);
            let mut ranges = vec![progress.next_search()];
            while !progress.found(Vec::new()) {
                ranges.push(progress.next_search());
            }
            assert_eq!(*ranges[0].start(), 1);
            assert!(ranges.len() < 1000);
            assert!(ranges.windows(2).all(|two| two[0].end() + 1 == *two[1].start()));
            for range in ranges.iter().filter(|range| uid_next - range.start() < 1_000_000) {
                assert!(uid_next.min(*range.end()) - range.start() < UIDS_PER_SEARCH);
            }
        }
    }

    #[test]
    fn the_progress_is_kept_until_the_uids_change_their_meaning() {
        for (validity, uid_next, start) in [(1, 12, 10), (2, 12, 1), (1, 5, 1)] {
            let mut progress = of_folder(10);
            progress.found(vec![9]);
            progress.follow(Selected { validity, uid_next: Some(uid_next) });
            assert_eq!(*progress.next_search().start(), start);
        }
    }

    #[test]
    fn a_failing_mail_is_tried_ever_more_rarely_and_none_is_dropped_at_the_limit() {
        let (mut progress, now) = (of_folder(2000), Instant::now());
        progress.found((1..=1001).collect());
        let pauses = [(); 8].map(|()| progress.schedule_retry(1, now).unwrap().as_secs());
        assert_eq!(pauses, [1, 4, 16, 64, 256, 1024, 3600, 3600]);
        assert!((2..=1000).all(|uid| progress.schedule_retry(uid, now).is_ok()));
        assert!(progress.schedule_retry(1001, now).is_err());
        assert_eq!(progress.next_fetch(), Some(vec![1001]));
        assert_eq!(progress.next_retry(), Some((now + FIRST_PAUSE, 2)));
    }
}
