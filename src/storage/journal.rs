//! The records of the journal: bytes exactly as they came, behind a short header.
//!
//! The header is `postcard`, which numbers variants and fields by their order. Add variants at
//! the end only.

use std::net::SocketAddr;

use burstline_core::event::{Id, Source};
use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_log::{Log, Offset, Record, Writer};
use serde::{Deserialize, Serialize};

/// The metadata of a journal entry.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub kind: Kind,
    pub id: Id,
    pub source: Source,
    pub imported: bool,
    pub peer: Option<SocketAddr>,
    pub received_at: Time,
}

/// What a journal entry holds: an MO message, or bytes that were rejected.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Mo(Imei),
    Rejected(Rejection),
}

/// The reason why some bytes are not an MO message.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Rejection {
    #[error("the frame is whole and does not parse")]
    Malformed,
    #[error("the connection ended before the frame did")]
    CutShort,
    #[error("the rest of the frame did not come in time")]
    TooSlow,
    #[error(
        "the frame declares more than any can hold, so the peer is probably no DirectIP gateway"
    )]
    Oversized,
}

impl Rejection {
    pub fn code(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::CutShort => "cut_short",
            Self::TooSlow => "too_slow",
            Self::Oversized => "oversized",
        }
    }
}

impl Header {
    pub fn imei(&self) -> Option<Imei> {
        match self.kind {
            Kind::Mo(imei) => Some(imei),
            Kind::Rejected(_) => None,
        }
    }
}

/// One record of the journal.
#[derive(Clone, Debug)]
pub struct Entry {
    pub offset: Offset,
    pub header: Header,
    pub frame: bytes::Bytes,
}

impl Entry {
    pub fn parse(record: Record, journal: &Log) -> Result<Self, burstline_log::Error> {
        let (header, frame) = postcard::take_from_bytes(&record.body)
            .map_err(|_| journal.unreadable(record.offset))?;
        Ok(Self { offset: record.offset, header, frame: record.body.slice_ref(frame) })
    }
}

/// Returns the reader's next entry, if it lies before `limit`.
pub fn read_before(
    reader: &mut burstline_log::Reader,
    limit: Offset,
) -> Result<Option<Entry>, burstline_log::Error> {
    reader.read_before(limit)?.map(|record| Entry::parse(record, reader.log())).transpose()
}

/// Appends a record's body to `body`.
pub fn write(body: &mut Vec<u8>, header: &Header, bytes: &[u8]) {
    postcard::to_io(header, &mut *body).expect("a vector takes any header");
    body.extend_from_slice(bytes);
}

/// The writer's side of the journal, on disk or in a cluster.
pub trait Appender: Send {
    fn append(&mut self, header: &Header, bytes: &[u8]);

    fn has_pending(&self) -> bool;

    /// Waits until the appended entries are durable, and returns how many were duplicates. After
    /// [`burstline_log::Error::Unavailable`] they are still pending.
    fn commit(&mut self) -> Result<u64, burstline_log::Error>;
}

impl Appender for Writer {
    fn append(&mut self, header: &Header, bytes: &[u8]) {
        Writer::append(self, |body| write(body, header, bytes));
    }

    fn has_pending(&self) -> bool {
        self.pending_bytes() > 0
    }

    fn commit(&mut self) -> Result<u64, burstline_log::Error> {
        Writer::commit(self).map(|()| 0)
    }
}
