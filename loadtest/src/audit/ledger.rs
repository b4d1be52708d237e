//! The record of what a run sent, and its file: one JSON object per line.

use std::io::{self, Write};
use std::path::Path;

use burstline_directip::Imei;
use serde::{Deserialize, Serialize};

use super::AuditError;
use super::lines::read_lines;
use crate::fleet::Session;

/// The fields that identify a message. The CDR is not one of them, because a gateway's retry may
/// have a different CDR.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MessageKey {
    /// The device.
    pub imei: Imei,
    /// The MOMSN. It wraps, and a failed session has the same MOMSN as the next session.
    pub momsn: u16,
    /// The session time in Unix seconds.
    pub time: u32,
    /// The session status.
    pub status: u8,
    /// The CRC-32 of the payload, 0 if there is none.
    pub payload_crc32: u32,
}

/// One message that was started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The message's key.
    #[serde(flatten)]
    pub key: MessageKey,
    /// Whether the server confirmed the message. If it did not, it may still have stored it.
    pub confirmed: bool,
}

impl Entry {
    /// An entry for `session`, not yet confirmed.
    pub fn of(session: &Session) -> Self {
        let header = session.header;
        let key = MessageKey {
            imei: header.imei,
            momsn: header.momsn,
            time: header.time,
            status: header.status.into(),
            payload_crc32: crc32fast::hash(&session.payload),
        };
        Self { key, confirmed: false }
    }
}

/// The list of messages that a run sent, in the order in which it started them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ledger(Vec<Entry>);

impl Ledger {
    /// Every message, confirmed or not.
    pub fn entries(&self) -> &[Entry] {
        &self.0
    }

    /// Adds the messages of a later run.
    pub fn append(&mut self, mut later: Self) {
        self.0.append(&mut later.0);
    }

    /// Adds an entry and returns its index.
    pub(crate) fn push(&mut self, entry: Entry) -> usize {
        self.0.push(entry);
        self.0.len() - 1
    }

    pub(crate) fn confirm(&mut self, position: usize) {
        self.0[position].confirmed = true;
    }

    /// Writes the ledger in the format that [`read`](Self::read) reads.
    pub fn write(&self, mut out: impl Write) -> io::Result<()> {
        for entry in &self.0 {
            serde_json::to_writer(&mut out, entry)?;
            out.write_all(b"\n")?;
        }
        out.flush()
    }

    /// Reads a ledger file, or several joined end to end.
    pub fn read(path: &Path) -> Result<Self, AuditError> {
        let mut entries = Vec::new();
        read_lines(path, |line| {
            let entry = serde_json::from_slice(line.bytes).map_err(|cause| AuditError::Ledger {
                path: path.to_owned(),
                line: line.number,
                cause: cause.to_string(),
            })?;
            entries.push(entry);
            Ok(())
        })?;
        Ok(Self(entries))
    }
}

impl FromIterator<Entry> for Ledger {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        Self(entries.into_iter().collect())
    }
}
