//! Reads a file of JSON lines in UTF-8, or in UTF-16 with a byte-order mark.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::AuditError;

const BUFFER_SIZE: usize = 64 * 1024;

/// A line that is not blank.
pub(super) struct Line<'a> {
    /// The line number, from 1.
    pub number: u64,
    pub bytes: &'a [u8],
    /// Whether the line has a line end. A last line without one may still be being written.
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
        // Stop here, or the rest of a line that is being written would be read as a new line.
        if !ended {
            break;
        }
    }
    Ok(())
}
