//! The bytes of a compacted segment, which is format version 2. Numbers are little-endian.
//!
//! ```text
//! segment  header, table, chunks, zeros to the end of the block
//! header   "BURSTLOG", version u32, segment number u32, CRC-32 of those u32
//! table    follows u64, is open-ended u32, count of chunks u32,
//!          for each chunk its end u32 and its length u32, CRC-32 of the table u32
//! chunk    CRC-32 u32, length of the zstd frame u32, start u32, a zstd frame of records
//! record   gap u32, body length u31 with a flag for the last of a batch in the top bit, body
//! ```
//!
//! Every record keeps the offset that it had in version 1, so every saved cursor stays valid. A
//! chunk's start and end are such offsets, and a record's gap is its distance from the record
//! before. `follows` is where the segment before ended, as in a `Begin` frame. An open-ended segment
//! has been repaired, so the next one cannot confirm its end.
//!
//! A chunk is valid by itself. A damaged table therefore loses no record, and a damaged chunk loses
//! only its own.

use std::io;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::format::{self, PREAMBLE};
use super::{BLOCK, Offset, Record};

pub(crate) const VERSION: u32 = 2;

/// A chunk ends with the record that takes it past this size before compression. Reading one record
/// decompresses its whole chunk.
const CHUNK_SIZE: usize = 64 << 10;
const ZSTD_LEVEL: i32 = 3;
const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

const TABLE_HEADER: usize = 16;
const CHUNK_HEADER: usize = 12;
const ENDS_BATCH: u32 = 1 << 31;

/// How a segment joins the ones before and after it.
#[derive(Clone, Copy)]
pub(crate) struct Links {
    pub follows: Offset,
    pub is_open_ended: bool,
}

/// Where the chunks of a segment are.
pub(crate) struct Table {
    pub links: Links,
    /// For each chunk: the offset after its last record, and its bytes in the file.
    pub chunks: Vec<(Offset, Range<usize>)>,
}

impl Table {
    /// Where the table ends in a file that starts with `bytes`.
    pub(crate) fn end(bytes: &[u8]) -> Option<usize> {
        let count = bytes.get(PREAMBLE + TABLE_HEADER - 4..)?.try_get_u32_le().ok()?;
        Some(PREAMBLE + TABLE_HEADER + 8 * count as usize + 4)
    }

    /// Reads the table of a file that starts with `bytes`, unless it is damaged.
    pub(crate) fn parse(bytes: &[u8], segment: u32) -> Option<Self> {
        let mut file_offset = Self::end(bytes)?;
        let (mut table, checksum) = bytes.get(PREAMBLE..file_offset)?.split_last_chunk()?;
        if crc32fast::hash(table).to_le_bytes() != *checksum {
            return None;
        }
        let links =
            Links { follows: Offset(table.get_u64_le()), is_open_ended: table.get_u32_le() != 0 };
        let chunks = (0..table.get_u32_le()).map(|_| {
            let (end, start) = (Offset::new(segment, table.get_u32_le() as usize), file_offset);
            file_offset += table.get_u32_le() as usize;
            (end, start..file_offset)
        });
        Some(Self { links, chunks: chunks.collect() })
    }

    /// The bytes of the first chunk that ends after `offset`.
    pub(crate) fn find(&self, offset: Offset) -> Option<Range<usize>> {
        let index = self.chunks.partition_point(|(end, _)| *end <= offset);
        Some(self.chunks.get(index)?.1.clone())
    }
}

/// The records of one chunk.
pub(crate) struct Chunk {
    /// From the end of the chunk before, to the offset after this one's last record.
    pub offsets: Range<Offset>,
    pub records: Vec<Record>,
    /// Its length in the file.
    pub len: usize,
}

impl Chunk {
    /// Reads the chunk at the start of `bytes`, unless it is damaged.
    pub(crate) fn parse(bytes: &[u8], segment: u32) -> Option<Self> {
        // This test comes first because it is cheap, and salvage tries every byte.
        bytes.get(CHUNK_HEADER..).filter(|frame| frame.starts_with(&ZSTD_MAGIC))?;
        let mut rest = bytes;
        let [checksum, frame_len, start] = [(); 3].map(|()| rest.get_u32_le());
        let len = CHUNK_HEADER + frame_len as usize;
        if chunk_checksum(segment, bytes.get(4..len)?) != checksum {
            return None;
        }
        let frame = &bytes[CHUNK_HEADER..len];
        let size = zstd::zstd_safe::get_frame_content_size(frame).ok()??;
        let mut plain = Bytes::from(zstd::bulk::decompress(frame, size as usize).ok()?);

        let start = Offset::new(segment, start as usize);
        let (mut records, mut end) = (Vec::new(), start);
        while !plain.is_empty() {
            let (gap, word) = (plain.try_get_u32_le().ok()?, plain.try_get_u32_le().ok()?);
            let body_len = Some((word & !ENDS_BATCH) as usize).filter(|len| *len <= plain.len())?;
            let (offset, ends_batch) = (end.plus(gap as usize), word & ENDS_BATCH != 0);
            let record = Record { offset, body: plain.split_to(body_len), ends_batch };
            end = record.end();
            records.push(record);
        }
        Some(Self { offsets: start..end, records, len })
    }
}

/// Makes a compacted segment from its records.
pub(crate) struct Builder {
    segment: u32,
    compressor: zstd::bulk::Compressor<'static>,
    /// Each finished chunk, after the offset at which it ends.
    chunks: Vec<(Offset, Vec<u8>)>,
    /// The records of the open chunk, and its offsets so far.
    plain: Vec<u8>,
    offsets: Range<Offset>,
}

impl Builder {
    pub(crate) fn new(segment: u32) -> io::Result<Self> {
        let (compressor, start) =
            (zstd::bulk::Compressor::new(ZSTD_LEVEL)?, Offset::start_of(segment));
        Ok(Self {
            segment,
            compressor,
            chunks: Vec::new(),
            plain: Vec::new(),
            offsets: start..start,
        })
    }

    pub(crate) fn push(&mut self, record: &Record) -> io::Result<()> {
        assert!(record.offset >= self.offsets.end, "records are compacted out of order");
        assert_eq!(record.offset.segment(), self.segment, "a record is from another segment");
        self.plain.put_u32_le((record.offset.0 - self.offsets.end.0) as u32);
        self.plain
            .put_u32_le(record.body.len() as u32 | if record.ends_batch { ENDS_BATCH } else { 0 });
        self.plain.put_slice(&record.body);
        self.offsets.end = record.end();
        if self.plain.len() >= CHUNK_SIZE { self.finish_chunk() } else { Ok(()) }
    }

    /// Returns the whole file.
    pub(crate) fn finish(mut self, links: Links) -> io::Result<Vec<u8>> {
        if !self.plain.is_empty() {
            self.finish_chunk()?;
        }
        Ok(assemble(self.segment, links, &self.chunks))
    }

    fn finish_chunk(&mut self) -> io::Result<()> {
        let frame = self.compressor.compress(&self.plain)?;
        let header =
            [frame.len(), self.offsets.start.byte_offset()].map(|word| (word as u32).to_le_bytes());
        let checked = [header.as_flattened(), &frame].concat();
        let checksum = chunk_checksum(self.segment, &checked).to_le_bytes();
        self.chunks.push((self.offsets.end, [&checksum[..], &checked].concat()));
        self.offsets.start = self.offsets.end;
        self.plain.clear();
        Ok(())
    }
}

/// The file that holds `chunks`. Each comes after the offset at which it ends.
pub(crate) fn assemble(
    segment: u32,
    links: Links,
    chunks: &[(Offset, impl AsRef<[u8]>)],
) -> Vec<u8> {
    let mut file = format::preamble(VERSION, segment);
    file.put_u64_le(links.follows.0);
    file.put_u32_le(links.is_open_ended.into());
    file.put_u32_le(chunks.len() as u32);
    for (end, chunk) in chunks {
        file.put_u32_le(end.byte_offset() as u32);
        file.put_u32_le(chunk.as_ref().len() as u32);
    }
    file.put_u32_le(crc32fast::hash(&file[PREAMBLE..]));
    chunks.iter().for_each(|(_, chunk)| file.put_slice(chunk.as_ref()));
    file.resize(file.len().next_multiple_of(BLOCK), 0);
    file
}

/// It covers the segment's number, so a chunk in the wrong file is never valid.
fn chunk_checksum(segment: u32, bytes: &[u8]) -> u32 {
    let mut checksum = crc32fast::Hasher::new_with_initial(segment);
    checksum.update(bytes);
    checksum.finalize()
}
