//! Checks and repairs a compacted segment.
//!
//! Chunks are found by their own checksums, without the table. Each starts at the offset where the
//! one before it ended, which shows whether one is missing.

use std::io;

use super::flaw::{Checked, Damage, Flaw};
use crate::Offset;
use crate::compacted::{self, Builder, Chunk, Links, Table};

/// Every valid chunk, after its place in the file.
pub(super) fn find(bytes: &[u8], number: u32) -> impl Iterator<Item = (usize, Chunk)> {
    let (mut from, mut end) = (0, Offset::start_of(number));
    std::iter::from_fn(move || {
        let (at, chunk) = (from..bytes.len()).find_map(|at| {
            let chunk = Chunk::parse(&bytes[at..], number)?;
            (chunk.offsets.start >= end).then_some((at, chunk))
        })?;
        (from, end) = (at + chunk.len, chunk.offsets.end);
        Some((at, chunk))
    })
}

pub(super) fn check(bytes: &[u8], number: u32) -> Checked {
    let (table, start) = (Table::parse(bytes, number), Offset::start_of(number));
    let first_chunk = table.as_ref().and_then(|table| table.chunks.first());
    let (mut end, mut file_end) = (start, first_chunk.map_or(0, |(_, range)| range.start));
    let lost = |offset, from: usize, to: usize| Flaw {
        offset,
        ..Flaw::new(number, from..to.max(from + 1), Damage::Records)
    };

    let (mut flaws, mut valid) = (Vec::new(), Vec::new());
    for (at, chunk) in find(bytes, number) {
        flaws.extend((chunk.offsets.start != end).then(|| lost(end, file_end, at)));
        (end, file_end) = (chunk.offsets.end, at + chunk.len);
        valid.push((end, &bytes[at..file_end]));
    }
    let last_chunk = table.as_ref().and_then(|table| table.chunks.last());
    if let Some((_, range)) = last_chunk.filter(|(last_end, _)| *last_end != end) {
        flaws.push(lost(end, file_end, range.end));
    }

    let links = links(table.as_ref(), number);
    let expected = compacted::assemble(number, links, &valid);
    if flaws.is_empty() && bytes != expected {
        let at = bytes.iter().zip(&expected).take_while(|(found, wanted)| found == wanted).count();
        flaws.push(Flaw { offset: start, ..Flaw::new(number, at..at + 1, Damage::NoRecord) });
    }
    Checked {
        flaws,
        follows: Some(links.follows),
        end: Some(end).filter(|end| *end > start),
        last_batch: None,
        // Without a table, only the next segment can show that the last chunks are missing.
        is_open_ended: table.is_some_and(|table| table.links.is_open_ended),
    }
}

/// The segment with only the records of its valid chunks.
pub(super) fn repaired(old: &[u8], number: u32) -> io::Result<Vec<u8>> {
    let mut builder = Builder::new(number)?;
    find(old, number)
        .flat_map(|(_, chunk)| chunk.records)
        .try_for_each(|record| builder.push(&record))?;
    builder
        .finish(Links { is_open_ended: true, ..links(Table::parse(old, number).as_ref(), number) })
}

/// Without a table nothing is known of the other segments, so these links contradict none.
fn links(table: Option<&Table>, number: u32) -> Links {
    let unknown = Links { follows: Offset::start_of(number), is_open_ended: true };
    table.map_or(unknown, |table| table.links)
}
