use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::super::{Directory, Log};
use super::*;
use crate::format::FRAME_HEADER;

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
    let open =
        || Log::open(Arc::new(Directory::open(&path).unwrap()), 16 << 10, Offset::START).unwrap();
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
    let open = |seen| Log::open(Arc::new(Directory::open(&path).unwrap()), 32 << 10, seen).unwrap();
    let mut end = Offset::START;
    for round in 0..60 {
        let mut writer = open(end);
        for _ in 0..3 {
            for _ in 0..random.random_range(1..12) {
                writer.append(|body| {
                    body.extend(std::iter::repeat_n(round as u8 + 1, random.random_range(1..1500)))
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

        assert!(survey().flaws.iter().any(|flaw| flaw.segment == near.segment()), "round {round}");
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

#[test]
fn damage_in_a_compacted_segment_is_found_and_loses_only_its_own_chunk() {
    let mut random = StdRng::seed_from_u64(2);
    for round in 0..40 {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let open = || {
            Log::open(Arc::new(Directory::open(&path).unwrap()), 256 << 10, Offset::START).unwrap()
        };
        let mut writer = open();
        while writer.log().end().segment() < 3 {
            for _ in 0..20 {
                writer.append(|body| body.extend(random.random::<[u8; 20]>().repeat(100)));
            }
            writer.commit().unwrap();
        }
        // In every other round, the segment before the damaged one is not compacted.
        (round % 2..3).for_each(|segment| writer.log().compact(segment).unwrap());
        let (before, end) = (records(writer.log(), Offset::START), writer.log().end());
        writer.close();
        let survey = || Survey::of(&path, Some(Offset::START), Some(end)).unwrap();
        assert!(survey().flaws.is_empty(), "{:?}", survey().flaws);

        let mut bytes = survey().read(1).unwrap().unwrap();
        let chunks = compacted::Table::parse(&bytes, 1).unwrap().chunks;
        let used = chunks.last().unwrap().1.end;
        let hit = match round / 2 % 5 {
            0 => Some(random.random_range(0..chunks[0].1.start)),
            1 => Some(random.random_range(used..bytes.len())),
            2 | 3 => Some(random.random_range(chunks[0].1.start..used)),
            _ => None,
        };
        let cut = [30, chunks[0].1.start, random.random_range(0..used)][(round / 10 % 3) as usize];
        let hit = hit.map_or(cut..bytes.len(), |at| at..at + 1);
        if hit.len() == 1 {
            bytes[hit.start] ^= 1 << (round % 8)
        } else {
            bytes.truncate(hit.start)
        }
        fs::write(survey().path(1), bytes).unwrap();
        let is_lost = |offset: &Offset| {
            let chunk = chunks.iter().find(|(end, _)| offset.segment() == 1 && offset < end);
            chunk.is_some_and(|(_, range)| range.start < hit.end && hit.start < range.end)
        };
        let kept: Vec<_> = before.iter().filter(|(offset, _)| !is_lost(offset)).cloned().collect();

        let flaws = survey().flaws;
        assert!(flaws.iter().any(|flaw| flaw.segment == 1), "round {round}");
        let has_table = hit.start >= chunks[0].1.start;
        assert!(
            !has_table || flaws.iter().all(|flaw| flaw.segment == 1),
            "round {round}: {flaws:?}"
        );
        let reports_loss = flaws.iter().any(|flaw| flaw.damage == Damage::Records);
        assert_eq!(reports_loss, kept.len() < before.len(), "round {round}: {flaws:?}");
        let replace = |path: &Path, bytes: &[u8]| {
            fs::remove_file(path).or(Ok(())).and_then(|()| fs::write(path, bytes))
        };
        survey().repair(&folder.path().join("kept"), replace).unwrap();
        assert!(survey().flaws.is_empty(), "round {round}: {:?}", survey().flaws);
        let log = open().log().clone();
        assert!(records(&log, Offset::START) == kept, "round {round}");

        (0..log.end().segment()).for_each(|segment| log.compact(segment).unwrap());
        assert!(survey().flaws.is_empty(), "round {round}: {:?}", survey().flaws);
        assert!(records(open().log(), Offset::START) == kept, "round {round}");
    }
}
