//! Small JSON files that have a version and a checksum, and are replaced atomically.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use anyhow::{Context, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use crate::storage::data_dir;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Wrapper {
    version: u32,
    /// The checksum of the version and the content.
    crc32: u32,
    content: Box<RawValue>,
}

fn checksum(version: u32, content: &RawValue) -> u32 {
    crc32fast::hash(format!("{version}{content}").as_bytes())
}

/// The error for a file that does not match its checksum.
#[derive(Debug, thiserror::Error)]
#[error("it does not match its checksum")]
pub struct Damaged;

/// Returns a [`Damaged`] error that names the file and the fix.
pub fn damaged(path: &Path) -> anyhow::Error {
    anyhow::Error::new(Damaged).context(format!(
        "restore a backup or run `burstline repair`, because {} is damaged",
        path.display()
    ))
}

pub fn write(path: &Path, content: &impl Serialize) -> anyhow::Result<()> {
    data_dir::replace(path, &encode(content)?)
}

/// Reads and checks the file. Returns `None` if it does not exist.
pub fn read<T: DeserializeOwned>(path: &Path) -> anyhow::Result<Option<T>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).context(format!("cannot read {}", path.display())),
        Ok(bytes) => decode(&bytes, path).map(Some),
    }
}

pub fn encode(content: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    let content = to_raw_value(content)?;
    serde_json::to_vec(&Wrapper { version: VERSION, crc32: checksum(VERSION, &content), content })
}

/// Checks and parses the bytes of a file. `path` is used only in errors.
pub fn decode<T: DeserializeOwned>(bytes: &[u8], path: &Path) -> anyhow::Result<T> {
    let wrapper = serde_json::from_slice::<Wrapper>(bytes)
        .ok()
        .filter(|file| file.crc32 == checksum(file.version, &file.content));
    let Wrapper { version, content, .. } = wrapper.ok_or_else(|| damaged(path))?;
    ensure!(
        version <= VERSION,
        "{} has format version {version}, and this release reads up to {VERSION}; run a newer burstline",
        path.display()
    );
    Ok(serde_json::from_str(content.get())?)
}

/// Copies `from` to `to`, and returns the checksum of the bytes.
pub fn copy(mut from: impl Read, mut to: impl Write) -> io::Result<u32> {
    let (mut checksum, mut buffer) = (crc32fast::Hasher::new(), vec![0; 1 << 16]);
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(checksum.finalize()),
            len => {
                checksum.update(&buffer[..len]);
                to.write_all(&buffer[..len])?;
            }
        }
    }
}
