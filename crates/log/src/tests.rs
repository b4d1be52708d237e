use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::memory::MemoryDisk;
use super::*;

const SEGMENT: usize = 8 * BLOCK;
const FIRST: &str = "0000000000.log";

fn open(disk: &Arc<MemoryDisk>) -> Result<Writer, Error> {
    Log::open(disk.clone(), SEGMENT, Offset::START)
}

fn commit(writer: &mut Writer, bodies: &[&[u8]]) -> Vec<Offset> {
    let offsets = bodies.iter().map(|body| writer.append(|out| out.extend(*body))).collect();
    writer.commit().unwrap();
    offsets
}

fn read_all(log: &Log) -> Result<Vec<Vec<u8>>, Error> {
    let mut reader = log.reader(Offset::START);
    std::iter::from_fn(|| reader.read().transpose())
        .map(|record| Ok(record?.body.to_vec()))
        .collect()
}

/// A log of `count` batches of one block each.
fn filled(count: u8) -> (Arc<MemoryDisk>, Vec<Offset>) {
    let disk = MemoryDisk::new();
    let mut writer = open(&disk).unwrap();
    let offsets = (1..=count).flat_map(|byte| commit(&mut writer, &[&[byte; 100]])).collect();
    (disk, offsets)
}

#[track_caller]
fn assert_damaged<T>(result: Result<T, Error>, file: &str, at: usize) {
    match result.map(drop) {
        Err(Error::Damaged { path, byte_offset, .. }) => {
            assert_eq!((path.to_str(), byte_offset), (Some(file), at))
        }
        other => panic!("expected damage, got {other:?}"),
    }
}

#[test]
fn records_come_back_from_memory_and_from_a_real_directory() {
    let folder = tempfile::tempdir().unwrap();
    let open = || {
        let disk = Arc::new(Directory::open(folder.path()).unwrap());
        Log::open(disk, SEGMENT, Offset::START).unwrap()
    };
    // Among them: an empty record, and one larger than a segment.
    let bodies: Vec<Vec<u8>> = (0..60).map(|n| vec![n as u8; n * n * 11]).collect();
    let mut writer = open();
    let mut offsets = Vec::new();
    for batch in bodies.chunks(3) {
        offsets.extend(commit(&mut writer, &[&batch[0], &batch[1], &batch[2]]));
    }
    assert!(writer.log().end().segment() > 5);
    assert_eq!(read_all(writer.log()).unwrap(), bodies);

    drop(writer);
    let writer = open();
    assert_eq!(read_all(writer.log()).unwrap(), bodies);
    let mut reader = writer.log().reader(Offset::START);
    for (offset, body) in offsets.iter().zip(&bodies).rev() {
        assert_eq!(reader.read_at(*offset).unwrap().body, body);
    }
}

#[test]
fn a_follower_sees_a_record_only_once_it_is_synced() {
    let disk = MemoryDisk::new();
    let mut writer = open(&disk).unwrap();
    let grown = writer.log().subscribe();
    let mut reader = writer.log().reader(Offset::START);
    writer.append(|out| out.push(1));
    assert!(reader.read().unwrap().is_none() && grown.is_empty());
    writer.commit().unwrap();
    assert!(reader.read().unwrap().is_some() && grown.is_full());

    disk.allow_syncs(0);
    writer.append(|out| out.push(2));
    assert!(writer.commit().is_err());
    assert!(reader.read().unwrap().is_none());
}

#[test]
fn a_failed_sync_is_never_retried() {
    let disk = MemoryDisk::new();
    let mut writer = open(&disk).unwrap();
    disk.allow_syncs(0);
    writer.append(|out| out.push(1));
    assert!(matches!(writer.commit(), Err(Error::Io { action: "sync", .. })));
    disk.allow_syncs(usize::MAX);
    assert!(matches!(writer.commit(), Err(Error::Failed)));
}

#[test]
fn crashes_keep_every_committed_batch_and_no_part_of_another() {
    for seed in 0..300 {
        let random = &mut StdRng::seed_from_u64(seed);
        let disk = MemoryDisk::new();
        let mut committed: Vec<Vec<u8>> = Vec::new();
        let mut in_flight = Vec::new();
        for _ in 0..8 {
            // The crash may come during recovery, rotation or compaction as well.
            disk.allow_syncs(random.random_range(0..9));
            if let Ok(mut writer) = open(&disk) {
                let found = read_all(writer.log()).unwrap();
                if found.len() > committed.len() {
                    committed.append(&mut in_flight);
                }
                assert!(found == committed, "seed {seed}");
                loop {
                    in_flight = (0..random.random_range(1..4))
                        .map(|_| vec![random.random(); random.random_range(0..5000)])
                        .collect();
                    for body in &in_flight {
                        writer.append(|out| out.extend_from_slice(body));
                    }
                    if writer.commit().is_err() {
                        break;
                    }
                    committed.append(&mut in_flight);
                    let segment = random.random_range(0..8);
                    if segment < writer.log().end().segment()
                        && writer.log().compact(segment).is_err()
                    {
                        break;
                    }
                }
            }
            // Otherwise only the process dies, and its unsynced writes can still be read.
            if random.random() {
                disk.cut_power(random);
            }
        }
        disk.cut_power(random);
        assert!(
            read_all(open(&disk).unwrap().log()).unwrap().starts_with(&committed),
            "seed {seed}"
        );
    }
}

#[test]
fn a_file_cut_inside_the_last_batch_loses_that_batch_alone() {
    let (disk, offsets) = filled(3);
    disk.edit(FIRST, |bytes| bytes.truncate(offsets[2].byte_offset() + 50));
    commit(&mut open(&disk).unwrap(), &[b"after"]);
    let found = read_all(open(&disk).unwrap().log()).unwrap();
    assert_eq!(found, [&[1; 100][..], &[2; 100], b"after"]);
}

#[test]
fn any_flipped_byte_in_the_middle_stops_start_up_at_its_record() {
    for byte in 0..format::FRAME_HEADER + 100 {
        let (disk, offsets) = filled(3);
        disk.edit(FIRST, |bytes| bytes[offsets[1].byte_offset() + byte] ^= 0x10);
        assert_damaged(open(&disk), FIRST, offsets[1].byte_offset());
    }
}

#[test]
fn a_zeroed_batch_in_the_middle_is_not_taken_for_the_end() {
    // The seventh is the last of its segment.
    for batch in [1, 2, 7] {
        let (disk, _) = filled(9);
        disk.edit(FIRST, |bytes| bytes[batch * BLOCK..][..BLOCK].fill(0));
        assert_damaged(open(&disk), FIRST, batch * BLOCK);
    }
}

#[test]
fn a_broken_last_batch_that_a_follower_saw_is_damage() {
    let (disk, offsets) = filled(3);
    disk.edit(FIRST, |bytes| bytes[offsets[2].byte_offset() + 20] ^= 1);
    assert_damaged(Log::open(disk, SEGMENT, offsets[2]), FIRST, offsets[2].byte_offset());
}

#[test]
fn damage_in_an_old_segment_is_found_when_it_is_read() {
    let (disk, offsets) = filled(30);
    disk.edit(FIRST, |bytes| bytes[offsets[1].byte_offset() + 20] ^= 1);
    assert_damaged(read_all(open(&disk).unwrap().log()), FIRST, offsets[1].byte_offset());
}

#[test]
fn a_missing_segment_is_named() {
    let (disk, _) = filled(30);
    disk.rename("0000000001.log", "elsewhere").unwrap();
    assert_damaged(open(&disk), "0000000001.log", 0);
}

#[test]
fn a_newer_format_is_refused() {
    let (disk, _) = filled(1);
    disk.edit(FIRST, |bytes| {
        bytes[8] = 3;
        let checksum = crc32fast::hash(&bytes[..16]);
        bytes[16..20].copy_from_slice(&checksum.to_le_bytes());
    });
    assert!(matches!(open(&disk), Err(Error::Newer { version: 3, .. })));
}

#[test]
fn no_commit_succeeds_after_the_files_are_deleted() {
    let folder = tempfile::tempdir().unwrap();
    let disk = Arc::new(Directory::open(&folder.path().join("log")).unwrap());
    let mut writer = Log::open(disk, SEGMENT, Offset::START).unwrap();
    commit(&mut writer, &[b"kept"]);
    std::fs::remove_dir_all(folder.path().join("log")).unwrap();
    writer.append(|out| out.push(1));
    assert!(matches!(writer.commit(), Err(Error::Gone { .. })));
}

/// Each record, with the cursor of its reader after it.
fn read_with_cursors(log: &Log) -> Vec<(Offset, Vec<u8>, Offset)> {
    let mut reader = log.reader(Offset::START);
    std::iter::from_fn(|| {
        reader.read().unwrap().map(|it| (it.offset, it.body.to_vec(), reader.offset()))
    })
    .collect()
}

#[test]
fn compaction_keeps_every_offset_and_cursor() {
    let (disk, mut random) = (MemoryDisk::new(), StdRng::seed_from_u64(1));
    let open = || Log::open(disk.clone(), 64 * BLOCK, Offset::START).unwrap();
    let mut writer = open();
    while writer.log().end().segment() < 4 {
        for _ in 0..random.random_range(1..9) {
            writer.append(|out| {
                out.extend(vec![random.random::<u8>(); random.random_range(0..4000)])
            });
        }
        writer.commit().unwrap();
    }
    let (log, before) = (open().log().clone(), read_with_cursors(writer.log()));
    let mut in_the_middle = log.reader(Offset::START);
    in_the_middle.read().unwrap();
    for segment in [2, 0, 3, 1, 1] {
        log.compact(segment).unwrap();
        assert!(read_with_cursors(open().log()) == before);
    }
    assert!(log.files().unwrap()[..4].iter().all(|file| file.size == BLOCK as u64));
    assert_eq!(in_the_middle.read().unwrap().unwrap().offset, before[1].0);

    let mut reader = log.reader(Offset::START);
    for pair in before.windows(2).rev() {
        let [(offset, body, cursor), (next, ..)] = pair else { unreachable!() };
        assert_eq!(reader.find(*offset).unwrap().unwrap().body, body);
        assert!(log.reader(*cursor).read_before(*next).unwrap().is_none());
        assert_eq!(reader.read_at(*cursor).unwrap().offset, *next);
    }
}

#[test]
fn a_full_disk_during_compaction_leaves_the_segment_and_no_other_file() {
    let (disk, _) = filled(10);
    let (log, names) = (open(&disk).unwrap().log().clone(), disk.list().unwrap());
    let before = read_all(&log).unwrap();
    disk.allow_writes(0, libc::ENOSPC);
    assert!(matches!(log.compact(0), Err(Error::Io { action: "write", .. })));
    assert_eq!((disk.list().unwrap(), read_all(&log).unwrap()), (names, before));
}

#[test]
fn a_damaged_segment_is_not_compacted() {
    let (disk, offsets) = filled(30);
    disk.edit(FIRST, |bytes| bytes[offsets[1].byte_offset() + 20] ^= 1);
    let log = open(&disk).unwrap().log().clone();
    assert_damaged(log.compact(0), FIRST, offsets[1].byte_offset());
    assert_eq!(log.reader(offsets[2]).read().unwrap().unwrap().body, [3; 100][..]);
}

#[test]
fn no_flipped_byte_in_a_compacted_segment_gives_a_wrong_record() {
    let (disk, _) = filled(30);
    let log = open(&disk).unwrap().log().clone();
    log.compact(0).unwrap();
    let mut used = 0;
    disk.edit(FIRST, |bytes| used = bytes.iter().rposition(|byte| *byte != 0).unwrap());
    for at in 0..=used {
        disk.edit(FIRST, |bytes| bytes[at] ^= 0x10);
        assert!(matches!(read_all(&log), Err(Error::Damaged { .. })), "byte {at}");
        disk.edit(FIRST, |bytes| bytes[at] ^= 0x10);
    }
}

#[test]
fn a_lost_batch_after_a_compacted_segment_is_damage() {
    let (disk, offsets) = filled(8);
    assert_eq!(offsets[7].segment(), 1);
    open(&disk).unwrap().log().compact(0).unwrap();
    disk.edit("0000000001.log", |bytes| bytes[BLOCK..].fill(0));
    assert_damaged(open(&disk), "0000000001.log", BLOCK);
}

#[test]
fn compaction_keeps_the_age_by_which_retention_goes() {
    let folder = tempfile::tempdir().unwrap();
    let disk = Arc::new(Directory::open(folder.path()).unwrap());
    let mut writer = Log::open(disk.clone(), SEGMENT, Offset::START).unwrap();
    (0..10).for_each(|_| _ = commit(&mut writer, &[b"x"]));
    let long_ago = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(1_000_000_000);
    disk.set_written_at(FIRST, long_ago).unwrap();
    writer.log().compact(0).unwrap();
    let first = writer.log().files().unwrap()[0];
    assert_eq!((first.size, first.written_at), (BLOCK as u64, long_ago));
}

#[test]
fn a_segment_can_be_sealed_before_it_is_full_and_no_commit_waits_for_that() {
    let disk = MemoryDisk::new();
    let mut writer = open(&disk).unwrap();
    let mut segments = Vec::new();
    for is_sealed_first in [true, false, true, false, false] {
        if is_sealed_first {
            writer.log().seal();
        }
        segments.push(commit(&mut writer, &[b"x"])[0].segment());
    }
    // An empty segment is not sealed, and the next one is made during the commit after the request.
    assert_eq!(segments, [0, 0, 0, 1, 1]);
    assert_eq!(read_all(open(&disk).unwrap().log()).unwrap().len(), 5);
}

#[test]
fn a_follower_is_woken_only_if_its_inline_step_leaves_work() {
    let mut writer = open(&MemoryDisk::new()).unwrap();
    let mut reader = writer.log().reader(Offset::START);
    let grown = writer
        .log()
        .subscribe_with(Box::new(move || reader.read().unwrap().unwrap().body == "easy"));
    commit(&mut writer, &[b"easy"]);
    assert!(grown.is_empty());
    commit(&mut writer, &[b"hard"]);
    assert!(grown.is_full());
}
