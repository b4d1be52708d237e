//! Compacts the sealed segments of the logs on disk, on a thread of low priority.
//!
//! A message that arrives alone takes a whole block in each log until its segment is compacted. A
//! quiet server would need years to fill a segment, so its segments are also sealed every week.

use std::time::{Duration, SystemTime};

use burstline_log::{Error, Log};
use crossbeam_channel::{RecvTimeoutError, Sender, TryRecvError};

use crate::system::stage::{self, Stage};

const ROUND_INTERVAL: Duration = Duration::from_secs(10);

/// A segment is compacted this long after its last write. A burst is usually over by then, and the
/// followers have read it.
const DELAY: Duration = Duration::from_secs(60);

const WEEK: Duration = Duration::from_secs(7 * 86_400);

/// The running thread.
pub struct Compaction {
    stop: Sender<()>,
    stage: Stage,
}

impl Compaction {
    pub fn start(logs: [Log; 2]) -> Self {
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let stage = Stage::spawn("compaction", move || {
            stage::lower_priority();
            let mut logs = logs.map(Progress::new);
            let is_stopping = || stopped.try_recv() == Err(TryRecvError::Disconnected);
            loop {
                for log in &mut logs {
                    if let Err(error) = log.round(SystemTime::now(), is_stopping) {
                        tracing::warn!("old data is not compacted yet: {error}");
                    }
                }
                if stopped.recv_timeout(ROUND_INTERVAL) != Err(RecvTimeoutError::Timeout) {
                    return Ok(());
                }
            }
        });
        Self { stop, stage }
    }

    /// Returns once the segment that is being compacted is done.
    pub fn stop(self) {
        drop(self.stop);
        self.stage.join();
    }
}

/// How far compaction has come in one log.
struct Progress {
    log: Log,
    /// The first segment that may still need compaction.
    next: u32,
    /// The week to which the open segment belongs.
    week: Option<u64>,
}

impl Progress {
    fn new(log: Log) -> Self {
        Self { log, next: 0, week: None }
    }

    fn round(&mut self, now: SystemTime, is_stopping: impl Fn() -> bool) -> Result<(), Error> {
        if self.week == Some(week_of(now)) && self.next >= self.log.end().segment() {
            return Ok(());
        }
        let files = self.log.files()?;
        let last_write =
            files.iter().find(|file| !file.is_sealed).map_or(now, |open| open.written_at);
        if self.week.replace(week_of(now)).unwrap_or(week_of(last_write)) != week_of(now) {
            self.log.seal();
        }

        for file in files.iter().filter(|file| file.is_sealed) {
            // A time in the future comes from a wrong clock, and must not stop compaction.
            let is_recent = now.duration_since(file.written_at).is_ok_and(|age| age < DELAY);
            if file.number < self.next {
                continue;
            } else if is_recent || is_stopping() {
                break;
            }
            match self.log.compact(file.number) {
                // It stays as it is for `repair`, and does not hold up the later segments.
                Err(damage @ Error::Damaged { .. }) => tracing::error!("{damage}"),
                outcome => outcome?,
            }
            self.next = file.number + 1;
        }
        Ok(())
    }
}

fn week_of(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() / WEEK.as_secs()
}

#[cfg(test)]
mod tests {
    use burstline_log::Offset;
    use burstline_log::memory::MemoryDisk;

    use super::*;

    const SEGMENT: u64 = 256 << 10;

    #[test]
    fn a_quiet_log_is_sealed_each_week_and_compacted_a_minute_later() {
        // On this disk, every file was last written at the epoch.
        let mut writer = Log::open(MemoryDisk::new(), SEGMENT as usize, Offset::START).unwrap();
        let mut progress = Progress::new(writer.log().clone());
        let mut sizes_after = |age: Duration| {
            for _ in 0..2 {
                progress.round(SystemTime::UNIX_EPOCH + age, || false).unwrap();
                writer.append(|body| body.push(1));
                writer.commit().unwrap();
            }
            writer.log().files().unwrap().iter().map(|file| file.size).collect::<Vec<_>>()
        };
        assert_eq!(sizes_after(WEEK - DELAY), [SEGMENT]);
        assert_eq!(sizes_after(WEEK), [SEGMENT, SEGMENT]);
        assert_eq!(sizes_after(WEEK + DELAY), [4096, SEGMENT]);
        assert_eq!(sizes_after(2 * WEEK - DELAY), [4096, SEGMENT]);
    }
}
