//! Checking every byte of a log that no server has open, and repairing it.
//!
//! A frame's checksum covers its offset, so a valid frame can be told from noise wherever it
//! lies. A repair keeps each at its offset, which other records and cursors name, and lists what
//! lay between as holes in the segment's header.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::format::{self, FRAME_HEADER, Header, MAX_HOLES, TO_THE_END, Tag};
use super::{BLOCK, Offset, segments};

/// Bytes of a segment that are not as they were written.
#[derive(Clone, Debug)]
pub struct Flaw {
    pub segment: u32,
    pub bytes: Range<usize>,
    pub damage: Damage,
}

impl Flaw {
    pub fn offset(&self) -> Offset {
        Offset::new(self.segment, self.bytes.start)
    }
}

/// What a flaw has destroyed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Damage {
    /// The damage is in a header or in padding.
    NoRecord,
    /// Records are lost.
    Records,
    /// The damage is in the log's last batch, which after a crash may just be unfinished.
    LastBatch,
}

/// The result of checking a whole log.
#[derive(Clone)]
pub struct Survey {
    folder: PathBuf,
    pub flaws: Vec<Flaw>,
    /// The first and the last segment.
    segments: Range<u32>,
    /// Where its last valid frame ends.
    end: Offset,
    /// The segments that hold no valid frame and whose header lists no hole for that.
    blank: Vec<u32>,
}

impl Survey {
    /// `start` and `end` are how far followers know the log to reach.
    pub fn of(folder: &Path, start: Option<Offset>, end: Option<Offset>) -> io::Result<Self> {
        let names = fs::read_dir(folder).into_iter().flatten().map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        let mut numbers: Vec<_> =
            names.iter().filter_map(|name| segments::number(name.to_str()?)).collect();
        numbers.extend(start.map(Offset::segment));
        let (first, end) =
            (numbers.iter().copied().min().unwrap_or(0), end.unwrap_or(Offset::START));
        let last = numbers.into_iter().fold(end.segment(), u32::max);

        let mut survey = Self {
            folder: folder.to_owned(),
            flaws: Vec::new(),
            segments: first..last,
            end: Offset::start_of(first),
            blank: Vec::new(),
        };
        // Whether the segment before ends in a hole, so that this one need not confirm its end.
        let (mut is_open_ended, mut last_batch) = (true, Offset::START);
        for number in first..=last {
            let Some(bytes) = survey.read(number)? else {
                survey.flaws.push(Flaw { segment: number, bytes: 0..0, damage: Damage::Records });
                is_open_ended = true;
                continue;
            };
            let contents = Contents::of(&bytes, number)?;
            survey
                .blank
                .extend((contents.valid.is_empty() && !contents.is_open_ended).then_some(number));
            let start = Offset::start_of(number);
            let follows = format::batch_follows(start, bytes.get(BLOCK..).unwrap_or_default());
            if !is_open_ended
                && follows.is_some_and(|follows| follows != survey.end && follows != start)
            {
                survey.lose_after_end();
            }
            if let Some(end) = contents.valid.last().map(|range| range.end) {
                survey.end = Offset::new(number, end);
            }
            is_open_ended = contents.is_open_ended
                || contents
                    .flaws
                    .last()
                    .is_some_and(|flaw| flaw.bytes.start == survey.end.byte_offset());
            if contents.is_open_ended {
                survey.end = Offset::start_of(number + 1);
            }
            last_batch = contents
                .last_batch
                .map_or(last_batch, |byte_offset| Offset::new(number, byte_offset));
            survey.flaws.extend(contents.flaws);
        }

        if survey.end < end && !is_open_ended {
            survey.lose_after_end();
        }
        for flaw in survey
            .flaws
            .iter_mut()
            .filter(|flaw| flaw.damage == Damage::Records && !flaw.bytes.is_empty())
        {
            if flaw.offset() >= last_batch.max(end) {
                flaw.damage = Damage::LastBatch;
            }
        }
        Ok(survey)
    }

    /// This survey, with the segments from `start` to the first one counted as missing.
    pub fn reaching_back_to(&self, start: Offset) -> Self {
        let (mut survey, missing) = (self.clone(), start.segment()..self.segments.start);
        survey.segments.start = missing.start.min(missing.end);
        survey.flaws.extend(missing.map(|segment| Flaw {
            segment,
            bytes: 0..0,
            damage: Damage::Records,
        }));
        survey
    }

    pub fn path(&self, segment: u32) -> PathBuf {
        self.folder.join(segments::name(segment))
    }

    /// Rewrites the flawed segments, after linking each into `keep`, and ends the log with new
    /// ones, so that nothing is written where a cursor from before might point.
    pub fn repair(
        &self,
        keep: &Path,
        replace: impl Fn(&Path, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let Range { start: first, end: last } = self.segments;
        fs::create_dir_all(keep)?;
        fs::create_dir_all(&self.folder)?;
        // A segment must end in a hole if the next one is flawed or empty, and cannot confirm its end.
        let is_flawed = |number| {
            self.flaws.iter().any(|flaw| flaw.segment == number || flaw.segment == number + 1)
                || self.blank.contains(&number)
        };
        for number in
            (first..=last).filter(|number| is_flawed(*number) || *number >= self.end.segment())
        {
            let (path, old) = (self.path(number), self.read(number)?);
            let written_at = fs::metadata(&path)
                .and_then(|file| file.modified())
                .unwrap_or(SystemTime::UNIX_EPOCH);
            if old.is_some() {
                fs::hard_link(&path, keep.join(segments::name(number)))?;
            }
            replace(&path, &repaired(&old.unwrap_or_default(), number)?)?;
            // Retention takes the segment's age from this time.
            File::options().write(true).open(&path)?.set_modified(written_at)?;
        }
        // Recovery reads the last two segments.
        (last + 1..=last + 2).try_for_each(|number| {
            let mut empty = format::segment_header(number, &[]);
            empty.resize(16 * BLOCK, 0);
            replace(&self.path(number), &empty)
        })
    }

    fn read(&self, number: u32) -> io::Result<Option<Vec<u8>>> {
        match fs::read(self.path(number)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    /// Notes that whole batches after `end` have turned to zeros.
    fn lose_after_end(&mut self) {
        let at = self.end.byte_offset();
        self.flaws.push(Flaw {
            segment: self.end.segment(),
            bytes: at..at + 1,
            damage: Damage::Records,
        });
    }
}

/// What one segment holds.
#[derive(Default)]
struct Contents {
    /// Runs of valid frames, with their padding.
    valid: Vec<Range<usize>>,
    frames: Vec<Range<usize>>,
    flaws: Vec<Flaw>,
    last_batch: Option<usize>,
    is_open_ended: bool,
}

impl Contents {
    fn of(bytes: &[u8], number: u32) -> io::Result<Self> {
        let mut contents = Self::default();
        let header = &bytes[..BLOCK.min(bytes.len())];
        if format::segment_version(header, number).is_some_and(|version| version > format::VERSION)
        {
            return Err(io::Error::other("it is of a newer format; run a newer burstline"));
        }
        let holes = format::holes(header).unwrap_or_default();
        contents.is_open_ended = holes.last().is_some_and(|hole| hole.end == TO_THE_END);
        let mut expected = format::segment_header(number, &holes);
        expected.resize(BLOCK, 0);
        if let Some(at) = (0..BLOCK).find(|at| header.get(*at) != Some(&expected[*at])) {
            contents.flaws.push(Flaw {
                segment: number,
                bytes: at..at + 1,
                damage: Damage::NoRecord,
            });
        }

        let frame_at = |at: usize| {
            let header = Header(*bytes.get(at..)?.first_chunk()?);
            let (tag, end) = (header.tag()?, at + FRAME_HEADER + header.body_len());
            header
                .matches(Offset::new(number, at), bytes.get(at + FRAME_HEADER..end)?)
                .then_some((tag, end))
        };
        let non_zero = |range: Range<usize>| {
            let bytes = bytes.get(range.start..range.end.min(bytes.len()))?;
            Some(
                range.start + bytes.iter().position(|byte| *byte != 0)?
                    ..range.start + bytes.iter().rposition(|byte| *byte != 0)? + 1,
            )
        };
        let (mut at, mut in_batch) = (BLOCK, false);
        loop {
            let padding = if let Some((tag, end)) = frame_at(at) {
                let next = if tag == Tag::Last { end.next_multiple_of(BLOCK) } else { end };
                in_batch = tag != Tag::Last;
                contents.last_batch =
                    if tag == Tag::Begin { Some(at) } else { contents.last_batch };
                contents.frames.push(at..end);
                match contents.valid.last_mut() {
                    Some(run) if run.end == at => run.end = next,
                    _ => contents.valid.push(at..next),
                }
                end..next
            } else if let Some(hole) = holes.iter().find(|hole| hole.contains(&at)) {
                in_batch = false;
                at..hole.end
            } else {
                let rest = non_zero(at..bytes.len());
                let next = rest.clone().and_then(|rest| {
                    (rest.start.saturating_sub(FRAME_HEADER).max(at + 1)..rest.end)
                        .find(|at| frame_at(*at).is_some())
                });
                let ends_early = in_batch || holes.iter().any(|hole| at < hole.start);
                let end = next.or(rest.map(|rest| rest.end)).or(ends_early.then_some(at + 1));
                contents.flaws.extend(end.map(|end| Flaw {
                    segment: number,
                    bytes: at..end,
                    damage: Damage::Records,
                }));
                let Some(next) = next else { return Ok(contents) };
                next..next
            };
            at = padding.end;
            contents.flaws.extend(non_zero(padding).map(|bytes| Flaw {
                segment: number,
                bytes,
                damage: Damage::NoRecord,
            }));
        }
    }
}

/// The segment with only its valid frames, and holes for all else.
fn repaired(old: &[u8], number: u32) -> io::Result<Vec<u8>> {
    let Contents { mut valid, frames, .. } = Contents::of(old, number)?;
    // The header has room for only so many holes, so the shortest runs between them go too.
    if valid.len() >= MAX_HOLES {
        valid.sort_by_key(|run| std::cmp::Reverse(run.len()));
        valid.truncate(MAX_HOLES - 1);
        valid.sort_by_key(|run| run.start);
    }
    let starts = [BLOCK].into_iter().chain(valid.iter().map(|run| run.end));
    let ends = valid.iter().map(|run| run.start).chain([TO_THE_END]);
    let holes: Vec<_> =
        starts.zip(ends).map(|(start, end)| start..end).filter(|hole| !hole.is_empty()).collect();

    let mut new = format::segment_header(number, &holes);
    new.resize(valid.last().map_or(BLOCK, |run| run.end.next_multiple_of(BLOCK)), 0);
    for frame in
        frames.into_iter().filter(|frame| !holes.iter().any(|hole| hole.contains(&frame.start)))
    {
        new[frame.clone()].copy_from_slice(&old[frame]);
    }
    Ok(new)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::super::{Directory, Log};
    use super::*;

    fn records(log: &Log, from: Offset) -> Vec<(Offset, Vec<u8>)> {
        let mut reader = log.reader(from);
        std::iter::from_fn(|| reader.read().unwrap())
            .map(|record| (record.offset, record.body.to_vec()))
            .collect()
    }

    #[test]
    fn a_segment_whose_records_have_all_turned_to_zeros_is_repaired_at_once() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let open = || {
            Log::open(Arc::new(Directory::open(&path).unwrap()), 16 << 10, Offset::START).unwrap()
        };
        let mut writer = open();
        for _ in 0..9 {
            writer.append(|body| body.push(1));
            writer.commit().unwrap();
        }
        writer.close();
        let survey = || Survey::of(&path, Some(Offset::START), None).unwrap();
        let middle = File::options().write(true).open(survey().path(1)).unwrap();
        [BLOCK as u64, 16 << 10].into_iter().for_each(|len| middle.set_len(len).unwrap());

        let replace = |path: &Path, bytes: &[u8]| {
            fs::remove_file(path).or(Ok(())).and_then(|()| fs::write(path, bytes))
        };
        survey().repair(&folder.path().join("kept"), replace).unwrap();
        assert!(survey().flaws.is_empty(), "{:?}", survey().flaws);
        assert_eq!(records(open().log(), Offset::START).len(), 6);
    }

    #[test]
    fn any_damage_is_found_and_every_record_that_it_missed_keeps_its_place() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
        let (path, keep) =
            (folder.path().join("log"), |round| folder.path().join(format!("keep-{round}")));
        let open =
            |seen| Log::open(Arc::new(Directory::open(&path).unwrap()), 32 << 10, seen).unwrap();
        let mut end = Offset::START;
        for round in 0..60 {
            let mut writer = open(end);
            for _ in 0..3 {
                for _ in 0..random.random_range(1..12) {
                    writer.append(|body| {
                        body.extend(std::iter::repeat_n(
                            round as u8 + 1,
                            random.random_range(1..1500),
                        ))
                    });
                }
                writer.commit().unwrap();
            }
            let before = records(writer.log(), Offset::START);
            end = writer.log().end();
            writer.close();
            let survey = || Survey::of(&path, Some(Offset::START), Some(end)).unwrap();
            assert!(survey().flaws.is_empty(), "{:?}", survey().flaws);

            let near = before[random.random_range(0..before.len())].0;
            let (file, mut bytes) =
                (survey().path(near.segment()), survey().read(near.segment()).unwrap().unwrap());
            let at = if round % 4 == 0 {
                random.random_range(0..bytes.len())
            } else {
                near.byte_offset() + random.random_range(0..9)
            };
            let hit = match round % 6 {
                1 => at / BLOCK * BLOCK..bytes.len(),
                5 => 0..bytes.len(),
                _ => at..at + 1,
            };
            if hit.len() == 1 {
                bytes[at] ^= 1 << (round % 8)
            } else {
                bytes[hit.clone()].fill(0)
            }
            if round % 12 == 5 {
                fs::remove_file(&file).unwrap()
            } else {
                fs::write(&file, bytes).unwrap()
            }

            assert!(
                survey().flaws.iter().any(|flaw| flaw.segment == near.segment()),
                "round {round}"
            );
            survey()
                .repair(&keep(round), |path, bytes| {
                    fs::remove_file(path).or(Ok(())).and_then(|()| fs::write(path, bytes))
                })
                .unwrap();
            assert!(survey().flaws.is_empty(), "round {round}: {:?}", survey().flaws);
            let is_hit = |(at, body): &(Offset, Vec<u8>)| {
                at.segment() == near.segment()
                    && at.byte_offset() < hit.end
                    && hit.start < at.byte_offset() + FRAME_HEADER + body.len()
            };
            let (log, spared) = (
                open(end).log().clone(),
                before.iter().filter(|record| !is_hit(record)).cloned().collect::<Vec<_>>(),
            );
            assert_eq!(records(&log, Offset::START), spared, "round {round}");
            assert_eq!(
                records(&log, near),
                spared[spared.partition_point(|(at, _)| *at < near)..],
                "a cursor may be in a hole"
            );
        }
    }
}
