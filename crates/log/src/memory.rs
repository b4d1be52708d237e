//! A disk in memory that forgets, as a real one does, what was not synced when the power goes.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use rand::RngExt;

use super::disk::{Disk, File};

const SECTOR: usize = 512;

/// A simulated [`Disk`], whose writes and syncs can be made to fail.
pub struct MemoryDisk {
    names: Mutex<Versions<BTreeMap<String, Arc<MemoryFile>>>>,
    faults: Arc<Mutex<Faults>>,
}

struct MemoryFile {
    bytes: Mutex<Versions<Vec<u8>>>,
    faults: Arc<Mutex<Faults>>,
}

#[derive(Default)]
struct Faults {
    syncs_left: Option<usize>,
    writes_left: Option<usize>,
    write_error: i32,
    ignores_syncs: bool,
}

fn spend(left: &mut Option<usize>, error: i32) -> io::Result<()> {
    if let Some(left) = left {
        *left = left.checked_sub(1).ok_or_else(|| io::Error::from_raw_os_error(error))?;
    }
    Ok(())
}

#[derive(Default)]
struct Versions<T> {
    current: T,
    synced: T,
}

impl<T: Clone> Versions<T> {
    fn sync(&mut self, faults: &Mutex<Faults>) -> io::Result<()> {
        let faults = &mut *faults.lock();
        spend(&mut faults.syncs_left, libc::EIO)?;
        if faults.ignores_syncs {
            return Ok(());
        }
        self.synced = self.current.clone();
        Ok(())
    }
}

impl MemoryDisk {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { names: Mutex::default(), faults: Arc::default() })
    }

    /// Lets `count` more syncs succeed, and fails the rest.
    pub fn allow_syncs(&self, count: usize) {
        self.faults.lock().syncs_left = Some(count);
    }

    /// Lets `count` more writes succeed. The rest get halfway, and fail with `error`.
    pub fn allow_writes(&self, count: usize, error: i32) {
        let faults = &mut *self.faults.lock();
        (faults.writes_left, faults.write_error) = (Some(count), error);
    }

    /// Makes every sync do nothing, and say that it worked.
    pub fn ignore_syncs(&self) {
        self.faults.lock().ignores_syncs = true;
    }

    /// Lets writes and syncs succeed again.
    pub fn heal(&self) {
        let faults = &mut *self.faults.lock();
        (faults.syncs_left, faults.writes_left) = (None, None);
    }

    /// Keeps or loses each unsynced sector at random, and loses unsynced names.
    pub fn cut_power(&self, random: &mut impl rand::Rng) {
        let mut names = self.names.lock();
        names.current = names.synced.clone();
        for file in names.current.values() {
            let Versions { current, synced } = &mut *file.bytes.lock();
            synced.resize(current.len(), 0);
            for (new, old) in current.chunks(SECTOR).zip(synced.chunks_mut(SECTOR)) {
                if new != old && random.random_bool(0.7) {
                    old.copy_from_slice(new);
                }
            }
            current.clone_from(synced);
        }
        self.heal();
    }

    /// Changes a file directly, as damage would.
    pub fn edit(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let names = self.names.lock();
        let Versions { current, synced } = &mut *names.current[name].bytes.lock();
        edit(current);
        synced.clone_from(current);
    }
}

impl Disk for MemoryDisk {
    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.names.lock().current.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = MemoryFile { bytes: Mutex::default(), faults: self.faults.clone() };
        self.names.lock().current.insert(name.to_owned(), Arc::new(file));
        self.open(name)
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.names.lock().current.get(name).ok_or(io::ErrorKind::NotFound)?.clone())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let names = &mut self.names.lock().current;
        let file = names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        names.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.names.lock().current.remove(name).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn describe(&self, name: &str) -> io::Result<(u64, SystemTime)> {
        Ok((self.open(name)?.size()? as u64, SystemTime::UNIX_EPOCH))
    }

    fn set_written_at(&self, _: &str, _: SystemTime) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.names.lock().sync(&self.faults)
    }

    fn wait_for_room(&self) {
        self.faults.lock().writes_left = None;
    }

    fn in_background(&self, job: Box<dyn FnOnce() + Send>) -> io::Result<()> {
        job();
        Ok(())
    }
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<usize> {
        Ok(self.bytes.lock().current.len())
    }

    fn read_at(&self, buffer: &mut [u8], byte_offset: usize) -> io::Result<usize> {
        let bytes = self.bytes.lock();
        io::Read::read(&mut bytes.current.get(byte_offset..).unwrap_or_default(), buffer)
    }

    fn write_at(&self, buffer: &[u8], byte_offset: usize) -> io::Result<()> {
        let faults = &mut *self.faults.lock();
        let outcome = spend(&mut faults.writes_left, faults.write_error);
        let buffer = if outcome.is_ok() { buffer } else { &buffer[..buffer.len() / 2] };
        let bytes = &mut self.bytes.lock().current;
        bytes.resize(bytes.len().max(byte_offset + buffer.len()), 0);
        bytes[byte_offset..][..buffer.len()].copy_from_slice(buffer);
        outcome
    }

    fn sync(&self) -> io::Result<()> {
        self.bytes.lock().sync(&self.faults)
    }
}
