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
            // The crash may come during recovery or rotation as well.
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
        bytes[8] = 2;
        let checksum = crc32fast::hash(&bytes[..16]);
        bytes[16..20].copy_from_slice(&checksum.to_le_bytes());
    });
    assert!(matches!(open(&disk), Err(Error::Newer { version: 2, .. })));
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
