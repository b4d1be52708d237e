//! Counts the MOMSNs of one device that have not arrived.
//!
//! A modem counts up by one with each successful session, and wraps from 65535 to 0. Sessions may
//! arrive late or twice, and a modem that is reset starts again. None of these is a loss.

use burstline_core::time::Time;
use serde::{Deserialize, Serialize};

/// How many gaps a late session can still fill. Older ones stay in the count.
const MAX_GAPS: usize = 32;

/// A step past 65535 that skips more numbers than this is a reset.
const MAX_SKIPPED_AT_WRAP: u16 = 1000;

/// The missing MOMSNs of one device. It is stored as a part of [`super::Summary`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    missing: u32,
    /// The MOMSN of the next session, if none is lost.
    next: Option<u16>,
    /// The time of the session that set `next`.
    time: Time,
    /// The open gaps and the last step back. They are boxed, because most devices have none.
    disorder: Option<Box<Disorder>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Disorder {
    /// The open gaps, oldest first.
    gaps: Vec<Gap>,
    /// No session in `gaps` is older than this.
    since: Time,
    /// The value of `next` before a step back. If the numbers continue from it, there was no reset.
    former_next: Option<u16>,
}

/// A run of missing numbers, which may go past 65535.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Gap {
    first: u16,
    len: u16,
}

impl Gap {
    fn contains(self, momsn: u16) -> bool {
        momsn.wrapping_sub(self.first) < self.len
    }

    /// The numbers that a modem skipped, if it can have counted up from `next` to `momsn`.
    fn between(next: u16, momsn: u16) -> Option<Self> {
        let len = momsn.wrapping_sub(next);
        let longest = if momsn < next { MAX_SKIPPED_AT_WRAP } else { u16::MAX / 2 };
        (len <= longest).then_some(Self { first: next, len })
    }
}

impl Sequence {
    /// How many MOMSNs were skipped and have not arrived since.
    pub fn missing(&self) -> u32 {
        self.missing
    }

    /// Adds a live session, and returns `false` if it is late or repeated. A failed session has the
    /// same MOMSN as the next successful one.
    pub fn add(&mut self, momsn: u16, succeeded: bool, time: Time) -> bool {
        let next = self.next.unwrap_or(momsn);
        if momsn != next {
            if succeeded && self.remove_from_gap(momsn) {
                return false;
            }
            let is_repeated = momsn == next.wrapping_sub(1);
            if is_repeated || time < self.time {
                return false;
            }
        }

        let former_next = self.disorder.as_ref().and_then(|disorder| disorder.former_next);
        let starts = former_next.into_iter().chain([next]);
        match starts.filter_map(|start| Gap::between(start, momsn)).min_by_key(|gap| gap.len) {
            Some(skipped) => self.skip(skipped, momsn),
            None if succeeded => self.disorder.get_or_insert_default().former_next = Some(next),
            None => return true,
        }
        (self.next, self.time) = (Some(momsn.wrapping_add(succeeded.into())), time);
        true
    }

    /// Adds a successful session from an import. History comes in any order, so it opens no gap. It
    /// may also be years old, so it fills a gap only if its time fits.
    pub fn add_imported(&mut self, momsn: u16, time: Time) {
        if self.disorder.as_ref().is_some_and(|open| (open.since..=self.time).contains(&time)) {
            self.remove_from_gap(momsn);
        }
    }

    /// Counts the numbers that the modem skipped on its way to `momsn`, which may be none.
    fn skip(&mut self, skipped: Gap, momsn: u16) {
        if let Some(disorder) = &mut self.disorder {
            disorder.former_next.take_if(|former| *former == skipped.first);
            // These are from before a reset or a wrap, since their numbers are in use again.
            disorder.gaps.retain(|old| !old.contains(momsn) && !skipped.contains(old.first));
        }
        if skipped.len > 0 {
            self.missing = self.missing.saturating_add(skipped.len.into());
            let disorder = self.disorder.get_or_insert_default();
            if disorder.gaps.is_empty() {
                disorder.since = self.time;
            }
            disorder.gaps.push(skipped);
        }
        self.trim();
    }

    /// Removes `momsn` from its gap. Returns whether it was missing.
    fn remove_from_gap(&mut self, momsn: u16) -> bool {
        let Some(Disorder { gaps, .. }) = self.disorder.as_deref_mut() else { return false };
        let Some(index) = gaps.iter().position(|gap| gap.contains(momsn)) else { return false };
        let Gap { first, len } = gaps[index];
        let before = Gap { first, len: momsn.wrapping_sub(first) };
        let after = Gap { first: momsn.wrapping_add(1), len: len - before.len - 1 };
        gaps.splice(index..=index, [before, after].into_iter().filter(|gap| gap.len > 0));
        self.missing = self.missing.saturating_sub(1);
        self.trim();
        true
    }

    fn trim(&mut self) {
        if let Some(Disorder { gaps, .. }) = self.disorder.as_deref_mut() {
            gaps.drain(..gaps.len().saturating_sub(MAX_GAPS));
            gaps.shrink_to_fit();
        }
        self.disorder.take_if(|open| open.gaps.is_empty() && open.former_next.is_none());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the state after successful sessions, each given as a MOMSN and a time in seconds.
    fn after(sessions: impl IntoIterator<Item = (u16, u32)>) -> Sequence {
        let mut sequence = Sequence::default();
        for (momsn, time) in sessions {
            sequence.add(momsn, true, Time::from_seconds(time));
        }
        sequence
    }

    #[test]
    fn only_numbers_that_never_came_are_missing() {
        let cases: [(&[u16], u32); 17] = [
            (&[1, 2, 5], 2),
            (&[1, 20_001], 19_999),
            // Late or repeated.
            (&[1, 3, 2, 4], 0),
            (&[1, 9, 5, 2, 8, 10], 4),
            (&[1, 3, 2, 2, 4, 4, 5], 0),
            (&[100, 101, 102, 50, 103], 0),
            (&[100, 101, 102, 50, 51, 105], 2),
            // Across the wrap.
            (&[65534, 65535, 0, 1], 0),
            (&[65534, 2], 3),
            (&[65534, 2, 0, 65535, 3], 1),
            (&[0, 65535, 1], 0),
            // Reset.
            (&[900, 0, 1], 0),
            (&[900, 0, 2], 1),
            (&[900, 0, 2, 1, 3], 0),
            (&[40_000, 0, 1], 0),
            (&[900, 0, 1, 901, 2, 3], 0),
            (&[1, 3, 4, 0, 1, 2, 2, 3], 1),
        ];
        for (momsns, missing) in cases {
            for step in [0, 60] {
                let times = (0..).map(|index| index * step);
                assert_eq!(after(momsns.iter().copied().zip(times)).missing, missing, "{momsns:?}");
            }
        }
    }

    #[test]
    fn sessions_that_are_older_than_the_latest_open_no_gap() {
        assert_eq!(after([(100, 100), (20, 20), (40, 40), (60, 60), (101, 101)]).missing, 0);
        assert_eq!(after([(0, 100), (900, 99), (1, 101)]).missing, 0);
    }

    #[test]
    fn a_failed_session_uses_no_number_and_fills_no_gap() {
        let mut sequence = Sequence::default();
        for (momsn, succeeded) in [(7, true), (8, false), (8, true), (11, true), (9, false)] {
            sequence.add(momsn, succeeded, Time::default());
        }
        assert_eq!((sequence.missing, sequence.next), (2, Some(12)));
    }

    #[test]
    fn an_import_fills_a_gap_of_its_own_time_only() {
        let mut sequence = after([(1, 100), (4, 400)]);
        for (momsn, time, missing) in [(2, 50, 2), (2, 500, 2), (9, 300, 2), (2, 200, 1)] {
            sequence.add_imported(momsn, Time::from_seconds(time));
            assert_eq!(sequence.missing, missing);
        }
    }

    #[test]
    fn memory_is_bounded_and_freed() {
        let lossy = after((0..100_000).map(|index| ((index * 2) as u16, index)));
        assert_eq!((lossy.missing, lossy.disorder.unwrap().gaps.capacity()), (99_999, MAX_GAPS));
        assert_eq!(after([(1, 1), (3, 3), (2, 2)]).disorder, None);
    }
}
