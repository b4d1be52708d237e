//! Reads captured MO frames: one in each file, or several end to end.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use burstline_directip::{MoFrame, PREAMBLE_LEN, frame_len};
use burstline_loadtest::fleet::Recording;

const MAX_FILE_MIB: u64 = 64;

pub(super) fn read(paths: &[PathBuf]) -> anyhow::Result<Vec<Recording>> {
    let mut recordings = Vec::new();
    for path in paths {
        let frames = read_file(path).and_then(|bytes| parse(&bytes));
        recordings.extend(frames.with_context(|| format!("cannot replay {}", path.display()))?);
    }
    Ok(recordings)
}

fn read_file(path: &Path) -> anyhow::Result<Vec<u8>> {
    let limit = MAX_FILE_MIB << 20;
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= limit, "it is over {MAX_FILE_MIB} MiB; replay a part of it");
    Ok(bytes)
}

fn parse(mut bytes: &[u8]) -> anyhow::Result<Vec<Recording>> {
    let mut recordings = Vec::new();
    // Some captures end in a stray byte or a line end.
    while recordings.is_empty() || bytes.len() >= PREAMBLE_LEN {
        let number = recordings.len() + 1;
        let frame = MoFrame::parse(bytes)
            .with_context(|| format!("frame {number} is not a binary DirectIP MO frame"))?;
        recordings.push(frame.message().into());
        bytes = frame_len(bytes).and_then(|len| bytes.get(len..)).unwrap_or_default();
    }
    Ok(recordings)
}
