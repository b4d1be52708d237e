//! How far a folder has been read. It has no I/O, and outlives a connection.
//!
//! Each unmarked mail up to `searched` is in `queue`, `retries` or `unmarked`, or is from a sender
//! that is not allowed. Losing all this loses no mail, since a new start searches from the first UID.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::imap::Selected;

/// With the limit on a mail, it bounds memory.
const MAILS_A_FETCH: usize = 64;

/// A search of so many mails takes a server well under a second.
const UIDS_A_SEARCH: u32 = 10_000;

/// If so many mails fail, the server is at fault, and reading waits at the next one.
const MAX_RETRIES: usize = 1000;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_hours(1);

#[derive(Default)]
pub struct Progress {
    validity: Option<u32>,
    uid_next: Option<u32>,
    searched: u32,
    /// What the last search found, and has not been fetched.
    queue: VecDeque<u32>,
    /// Mails up to this UID are fetched one by one, because a fetch of several has failed.
    singly_through: u32,
    /// The mails that the server did not give, each with its next attempt and the pause before it.
    retries: BTreeMap<u32, (Instant, Duration)>,
    /// Mails that are stored, and have yet to be marked.
    pub unmarked: Vec<u32>,
}

impl Progress {
    /// Starts anew if the UIDs have another meaning now, as after a move or a restored backup.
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
        let width = UIDS_A_SEARCH.max(left / 100);
        let end = if left > width { self.searched + width } else { u32::MAX };
        self.searched.saturating_add(1)..=end
    }

    /// Takes the result of [`Progress::next_search`], oldest first. Says whether it was the last.
    pub fn found(&mut self, uids: Vec<u32>) -> bool {
        let end = *self.next_search().end();
        let is_last = end == u32::MAX;
        self.searched = if is_last { uids.last().copied().unwrap_or(self.searched) } else { end };
        self.queue.extend(uids);
        is_last
    }

    /// The same mails, until [`Progress::settle`] or [`Progress::put_off`] is told of them.
    pub fn next_fetch(&self) -> Option<Vec<u32>> {
        let count = if *self.queue.front()? <= self.singly_through { 1 } else { MAILS_A_FETCH };
        Some(self.queue.iter().copied().take(count).collect())
    }

    /// These mails need no further fetch.
    pub fn settle(&mut self, uids: &[u32]) {
        for uid in uids {
            self.dequeue(*uid);
            self.retries.remove(uid);
        }
    }

    /// One of these mails has made a fetch fail, and it is not known which.
    pub fn suspect(&mut self, uids: &[u32]) {
        self.singly_through = uids.iter().copied().fold(0, u32::max);
    }

    /// Passes over a mail that the server did not give. Returns the pause until it is tried again.
    pub fn put_off(&mut self, uid: u32, now: Instant) -> anyhow::Result<Duration> {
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
                assert!(uid_next.min(*range.end()) - range.start() < UIDS_A_SEARCH);
            }
        }
    }

    #[test]
    fn the_place_is_kept_until_the_uids_change_their_meaning() {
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
        let pauses = [(); 8].map(|()| progress.put_off(1, now).unwrap().as_secs());
        assert_eq!(pauses, [1, 4, 16, 64, 256, 1024, 3600, 3600]);
        assert!((2..=1000).all(|uid| progress.put_off(uid, now).is_ok()));
        assert!(progress.put_off(1001, now).is_err());
        assert_eq!(progress.next_fetch(), Some(vec![1001]));
        assert_eq!(progress.next_retry(), Some((now + FIRST_PAUSE, 2)));
    }
}
