//! Checks and repairs a segment that is not compacted.
//!
//! A frame's checksum covers its offset, so a valid frame can be told from noise wherever it lies. A
//! repair lists what lay between the valid frames as holes in the segment's header.

use std::ops::Range;

use super::flaw::{Checked, Damage, Flaw};
use crate::format::{self, FRAME_HEADER, Header, MAX_HOLES, TO_THE_END, Tag};
use crate::{BLOCK, Offset};

pub(super) fn check(bytes: &[u8], number: u32) -> Checked {
    let Contents { valid, flaws, last_batch, is_open_ended, .. } = Contents::of(bytes, number);
    let first_batch = bytes.get(BLOCK..).unwrap_or_default();
    Checked {
        flaws,
        follows: format::batch_follows(Offset::start_of(number), first_batch),
        end: valid.last().map(|run| Offset::new(number, run.end)),
        last_batch: last_batch.map(|at| Offset::new(number, at)),
        is_open_ended,
    }
}

/// What one segment holds.
#[derive(Default)]
struct Contents {
    /// Runs of valid frames, with their padding.
    valid: Vec<Range<usize>>,
    frames: Vec<Range<usize>>,
    flaws: Vec<Flaw>,
    last_batch: Option<usize>,
    is_open_ended: bool,
}

impl Contents {
    fn of(bytes: &[u8], number: u32) -> Self {
        let mut contents = Self::default();
        let header = &bytes[..BLOCK.min(bytes.len())];
        let holes = format::holes(header).unwrap_or_default();
        contents.is_open_ended = holes.last().is_some_and(|hole| hole.end == TO_THE_END);
        let mut expected = format::segment_header(number, &holes);
        expected.resize(BLOCK, 0);
        if let Some(at) = (0..BLOCK).find(|at| header.get(*at) != Some(&expected[*at])) {
            contents.flaws.push(Flaw::new(number, at..at + 1, Damage::NoRecord));
        }

        let frame_at = |at: usize| {
            let header = Header(*bytes.get(at..)?.first_chunk()?);
            let (tag, end) = (header.tag()?, at + FRAME_HEADER + header.body_len());
            header
                .matches(Offset::new(number, at), bytes.get(at + FRAME_HEADER..end)?)
                .then_some((tag, end))
        };
        let non_zero = |range: Range<usize>| {
            let bytes = bytes.get(range.start..range.end.min(bytes.len()))?;
            Some(
                range.start + bytes.iter().position(|byte| *byte != 0)?
                    ..range.start + bytes.iter().rposition(|byte| *byte != 0)? + 1,
            )
        };
        let (mut at, mut in_batch) = (BLOCK, false);
        loop {
            let padding = if let Some((tag, end)) = frame_at(at) {
                let next = if tag == Tag::Last { end.next_multiple_of(BLOCK) } else { end };
                in_batch = tag != Tag::Last;
                contents.last_batch =
                    if tag == Tag::Begin { Some(at) } else { contents.last_batch };
                contents.frames.push(at..end);
                match contents.valid.last_mut() {
                    Some(run) if run.end == at => run.end = next,
                    _ => contents.valid.push(at..next),
                }
                end..next
            } else if let Some(hole) = holes.iter().find(|hole| hole.contains(&at)) {
                in_batch = false;
                at..hole.end
            } else {
                let rest = non_zero(at..bytes.len());
                let next = rest.clone().and_then(|rest| {
                    (rest.start.saturating_sub(FRAME_HEADER).max(at + 1)..rest.end)
                        .find(|at| frame_at(*at).is_some())
                });
                let ends_early = in_batch || holes.iter().any(|hole| at < hole.start);
                let end = next.or(rest.map(|rest| rest.end)).or(ends_early.then_some(at + 1));
                contents.flaws.extend(end.map(|end| Flaw::new(number, at..end, Damage::Records)));
                let Some(next) = next else { return contents };
                next..next
            };
            at = padding.end;
            contents
                .flaws
                .extend(non_zero(padding).map(|bytes| Flaw::new(number, bytes, Damage::NoRecord)));
        }
    }
}

/// The segment with only its valid frames, and holes for all else.
pub(super) fn repaired(old: &[u8], number: u32) -> Vec<u8> {
    let Contents { mut valid, frames, .. } = Contents::of(old, number);
    // The header has room for only so many holes, so the shortest runs between them go too.
    if valid.len() >= MAX_HOLES {
        valid.sort_by_key(|run| std::cmp::Reverse(run.len()));
        valid.truncate(MAX_HOLES - 1);
        valid.sort_by_key(|run| run.start);
    }
    let starts = [BLOCK].into_iter().chain(valid.iter().map(|run| run.end));
    let ends = valid.iter().map(|run| run.start).chain([TO_THE_END]);
    let holes: Vec<_> =
        starts.zip(ends).map(|(start, end)| start..end).filter(|hole| !hole.is_empty()).collect();

    let mut new = format::segment_header(number, &holes);
    new.resize(valid.last().map_or(BLOCK, |run| run.end.next_multiple_of(BLOCK)), 0);
    for frame in
        frames.into_iter().filter(|frame| !holes.iter().any(|hole| hole.contains(&frame.start)))
    {
        new[frame.clone()].copy_from_slice(&old[frame]);
    }
    new
}
