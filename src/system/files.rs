//! Reading a file within a size limit, and syncing the folder that holds one.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use bytesize::ByteSize;

/// The limit for a file that holds a password or a key.
pub const MAX_SECRET: ByteSize = ByteSize::kib(64);

/// Reads a whole file, unless it is larger than `limit`.
pub fn read_limited(path: &Path, limit: ByteSize) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    check_size(file.metadata()?.len(), limit)?;
    // A pipe or a device has no size, and a file may grow, so the read has the limit too.
    read_all(file, limit)
}

/// Reads `source` to its end, unless it has more than `limit` bytes.
pub fn read_all(source: impl Read, limit: ByteSize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(limit.0 + 1).read_to_end(&mut bytes)?;
    check_size(bytes.len() as u64, limit)?;
    Ok(bytes)
}

fn check_size(size: u64, limit: ByteSize) -> io::Result<()> {
    if size > limit.0 {
        let message = format!("it is larger than the limit of {limit}");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(())
}

/// Syncs the folder that holds `path`, which makes the name of a new file durable.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_refused_by_its_size_before_it_is_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(257 << 20).unwrap();
        let bytes_read = || {
            let counters = std::fs::read_to_string("/proc/thread-self/io").unwrap();
            counters.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
        };
        let before = bytes_read();
        let error = read_limited(file.path(), ByteSize::mib(256)).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::FileTooLarge);
        assert!(bytes_read() - before < 4096);
    }
}
