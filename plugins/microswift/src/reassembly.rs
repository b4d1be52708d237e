//! Joins fragments into bodies, in whatever order they come.
//!
//! | A fragment that | Does this |
//! |---|---|
//! | repeats a waiting one | takes its place |
//! | repeats one of a completed body | nothing: one body gives one record |
//! | contradicts a waiting one | drops all that wait under its id, which is in use again |
//! | is too old, or the oldest when the state is full | is dropped |

use burstline_plugin::Decoded;
use serde::{Deserialize, Serialize};

use crate::fragment::Fragment;

/// The most bytes of state: ten full fragments, and under the server's default limit of 8 KiB.
const STATE_BUDGET: usize = 7680;
/// More than the JSON around one fragment's bytes.
const OVERHEAD: usize = 96;

/// One device's fragments, oldest first.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Fragments(Vec<Fragment>);

impl Fragments {
    /// Drops the fragments sent more than `seconds` from `now`.
    pub(crate) fn expire(&mut self, now: i64, seconds: u32, decoded: &mut Decoded) {
        let stale = |fragment: &Fragment| fragment.sent.abs_diff(now) > seconds.into();
        self.discard(stale, "the rest did not come in time", decoded);
    }

    /// Adds a fragment, and returns its body if that is now complete.
    pub(crate) fn add(&mut self, new: Fragment, decoded: &mut Decoded) -> Option<Vec<u8>> {
        let id = new.id;
        if self.0.iter().any(|old| old.used && old.repeats(&new)) {
            decoded.warn("repeated_fragment", format!("body {id} was already decoded"));
            return None;
        }
        self.0.retain(|old| !(old.id == id && old.used || old.repeats(&new)));
        if self.0.iter().any(|old| old.contradicts(&new)) {
            self.discard(|old| old.id == id, "a new body has the same id", decoded);
        }
        self.0.push(new);

        let body = self.assemble(id);
        if body.is_some() {
            self.0.iter_mut().filter(|piece| piece.id == id).for_each(|piece| piece.used = true);
        } else {
            decoded.warn("incomplete", format!("waiting for the rest of body {id}"));
        }
        self.fit_budget(decoded);
        body
    }

    fn assemble(&self, id: usize) -> Option<Vec<u8>> {
        let mut pieces: Vec<_> = self.0.iter().filter(|piece| piece.id == id).collect();
        pieces.sort_by_key(|piece| piece.start);
        let total = pieces.iter().find_map(|piece| piece.total)?;
        let mut body = Vec::with_capacity(total);
        for piece in pieces {
            let Some(overlap) = body.len().checked_sub(piece.start) else { break };
            body.extend_from_slice(piece.bytes.get(overlap..).unwrap_or_default());
        }
        body.get(..total).map(Vec::from)
    }

    fn fit_budget(&mut self, decoded: &mut Decoded) {
        let size = |piece: &Fragment| 2 * piece.bytes.len() + OVERHEAD;
        while self.0.iter().map(size).sum::<usize>() > STATE_BUDGET {
            let id = self.0.iter().find(|piece| piece.used).unwrap_or(&self.0[0]).id;
            self.discard(|piece| piece.id == id, "too many bodies are incomplete", decoded);
        }
    }

    /// Removes fragments, with one warning for each body that is lost by it.
    fn discard(&mut self, unwanted: impl Fn(&Fragment) -> bool, why: &str, decoded: &mut Decoded) {
        let removed = self.0.extract_if(.., |piece| unwanted(piece));
        let mut lost: Vec<_> = removed.filter(|piece| !piece.used).map(|piece| piece.id).collect();
        lost.sort_unstable();
        lost.dedup();
        for id in lost {
            decoded.warn("dropped_fragments", format!("dropped part of body {id}: {why}"));
        }
    }
}
