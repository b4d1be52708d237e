//! Reads a file of JSON lines in UTF-8, or in UTF-16 with a byte-order mark.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::AuditError;

const BUFFER_SIZE: usize = 64 * 1024;

/// A line that is not blank.
pub(super) struct Line<'a> {
    /// From 1.
    pub number: u64,
    pub bytes: &'a [u8],
    /// False for a last line that its writer may not have finished.
    pub ended: bool,
}

pub(super) fn read_lines(
    path: &Path,
    mut visit: impl FnMut(Line<'_>) -> Result<(), AuditError>,
) -> Result<(), AuditError> {
    let unreadable = |cause| AuditError::Read { path: path.to_owned(), cause };
    let file = File::open(path).map_err(unreadable)?;
    let mut reader =
        BufReader::with_capacity(BUFFER_SIZE, DecodeReaderBytesBuilder::new().build(file));
    let mut buffer = Vec::new();
    for number in 1.. {
        buffer.clear();
        reader.read_until(b'\n', &mut buffer).map_err(unreadable)?;
        let line = Line { number, bytes: buffer.trim_ascii(), ended: buffer.ends_with(b"\n") };
        let ended = line.ended;
        if !line.bytes.is_empty() {
            visit(line)?;
        }
        // Reading on would take the rest of a line that is being written for a line of its own.
        if !ended {
            break;
        }
    }
    Ok(())
}
