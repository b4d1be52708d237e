//! The payload of a message in either stream: some records of the log.
//!
//! ```text
//! format version (u8), then for each record: its offset (u32), its length (u32), its body
//! ```
//!
//! Numbers are little-endian. The sequence number and the offset within the message make the
//! record's [`Offset`]. JetStream keeps the checksums.

use burstline_log::{Offset, Record};
use bytes::{Buf, Bytes};

pub const VERSION: u8 = 1;

/// A message's payload that is being built.
pub struct Payload {
    bytes: Vec<u8>,
    records: u32,
}

impl Default for Payload {
    fn default() -> Self {
        Self { bytes: vec![VERSION], records: 0 }
    }
}

impl Payload {
    /// Adds a record whose body `write` appends. The returned offset is relative to the message.
    pub fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Offset {
        let offset = Offset::relative(self.records);
        self.append_at(offset, write);
        offset
    }

    /// Adds a record at a given offset. The message must get the sequence number of `offset`.
    pub fn append_at(&mut self, offset: Offset, write: impl FnOnce(&mut Vec<u8>)) {
        self.bytes.extend(offset.offset_in_message().to_le_bytes());
        self.bytes.extend([0; 4]);
        let start = self.bytes.len();
        write(&mut self.bytes);
        let len = (self.bytes.len() - start) as u32;
        self.bytes[start - 4..start].copy_from_slice(&len.to_le_bytes());
        self.records += 1;
    }

    /// The size of the records in bytes.
    pub fn size(&self) -> usize {
        self.bytes.len() - 1
    }

    pub fn into_bytes(self) -> Bytes {
        self.bytes.into()
    }
}

/// Splits a payload into its records. Returns `None` if it is not in our format.
pub fn parse(sequence: u64, mut payload: Bytes) -> Option<Vec<Record>> {
    payload.try_get_u8().ok().filter(|version| *version == VERSION)?;
    let mut records: Vec<Record> = Vec::new();
    while payload.has_remaining() {
        let offset = Offset::in_message(sequence, payload.try_get_u32_le().ok()?)?;
        // Readers rely on rising offsets.
        if records.last().is_some_and(|last| last.offset >= offset) {
            return None;
        }
        let len = payload.try_get_u32_le().ok()? as usize;
        records.push(Record::new(offset, (len <= payload.len()).then(|| payload.split_to(len))?));
    }
    Some(records)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_never_changes() {
        let records = parse(3, Bytes::from_static(b"\x01\x07\0\0\0\x02\0\0\0hi")).unwrap();
        assert_eq!((records[0].offset.to_i64(), &records[0].body[..]), (2 << 20 | 7, &b"hi"[..]));
    }

    #[test]
    fn a_payload_whose_offsets_do_not_rise_is_refused() {
        let mut payload = Payload::default();
        payload.append_at(Offset::relative(1), |_| {});
        payload.append_at(Offset::relative(0), |_| {});
        assert!(parse(9, payload.into_bytes()).is_none());
    }

    #[test]
    fn records_come_back_at_their_offsets_and_a_cut_payload_is_refused() {
        let mut payload = Payload::default();
        let relative =
            [&b"one"[..], b"", b"three"].map(|body| payload.append(|to| to.extend(body)));
        let bytes = payload.into_bytes();
        let records = parse(9, bytes.clone()).unwrap();
        assert_eq!(records[2].body, "three");
        for (record, relative) in records.iter().zip(relative) {
            assert_eq!(relative.beside(records[0].offset), record.offset);
            assert!(
                (Offset::before_message(9)..Offset::before_message(10)).contains(&record.offset)
            );
        }
        assert!(parse(9, bytes.slice(..bytes.len() - 1)).is_none());
        assert!(parse(9, Bytes::from_static(&[VERSION + 1])).is_none());
    }
}
