//! What the writer of a local log shares with its readers: where the log starts and ends, and the
//! newest batches.

use std::collections::VecDeque;

use bytes::Bytes;
use parking_lot::Mutex;

use super::Offset;

/// How many bytes of the newest batches stay in memory for followers that are caught up.
const RECENT_BYTES: usize = 4 << 20;

pub(crate) struct Tail(Mutex<State>);

struct State {
    start: Offset,
    end: Offset,
    recent: VecDeque<(Offset, Bytes)>,
    recent_bytes: usize,
}

impl Tail {
    pub(crate) fn new(start: Offset, end: Offset) -> Self {
        let recent = VecDeque::new();
        Self(Mutex::new(State { start, end, recent, recent_bytes: 0 }))
    }

    pub(crate) fn start(&self) -> Offset {
        self.0.lock().start
    }

    pub(crate) fn end(&self) -> Offset {
        self.0.lock().end
    }

    pub(crate) fn advance_start(&self, start: Offset) {
        let mut state = self.0.lock();
        assert!(start <= state.end, "a deletion passes the end of the log");
        state.start = state.start.max(start);
    }

    pub(crate) fn is_recent(&self, offset: Offset) -> bool {
        let state = self.0.lock();
        offset >= state.recent.front().map_or(state.end, |(start, _)| *start)
    }

    /// The batch in memory that holds `offset`, and where that batch starts.
    pub(crate) fn recent_batch(&self, offset: Offset) -> Option<(Offset, Bytes)> {
        let state = self.0.lock();
        let index = state.recent.partition_point(|(start, _)| *start <= offset).checked_sub(1)?;
        let (start, batch) = &state.recent[index];
        (offset < start.plus(batch.len())).then(|| (*start, batch.clone()))
    }

    /// Makes a synced batch readable.
    pub(crate) fn publish(&self, start: Offset, batch: Bytes) {
        let mut state = self.0.lock();
        assert!(start >= state.end, "a batch starts before the end of the log");
        state.end = start.plus(batch.len()).next_block();
        state.recent_bytes += batch.len();
        state.recent.push_back((start, batch));
        while state.recent_bytes > RECENT_BYTES
            && let Some((_, oldest)) = state.recent.pop_front()
        {
            state.recent_bytes -= oldest.len();
        }
    }
}
