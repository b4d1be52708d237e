//! The connections on virtual time and a disk in memory. `tests/server/ingest.rs` has the drivers.

use std::time::Duration;

use burstline_directip::{MoConfirmation, MoHeader, MoMessage, SessionStatus};
use burstline_log::memory::MemoryDisk;
use burstline_log::{Log, Offset};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::connections::{Action, Key, Reply};
use super::*;
use crate::sources::intake::Clocks;
use crate::storage::journal;
use crate::storage::journal::{Kind, Rejection};

struct Rig {
    connections: Connections<u32>,
    journal: Log,
    now: Clocks,
}

impl Rig {
    fn new(disk: &Arc<MemoryDisk>, config: Mo) -> Self {
        let writer = Log::open(disk.clone(), 64 << 10, Offset::START).unwrap();
        let (journal, metrics) = (writer.log().clone(), Arc::<Metrics>::default());
        let intake = Intake::open(writer, config.duplicate_window, metrics.clone()).unwrap();
        Self {
            connections: Connections::new(config, intake, metrics),
            journal,
            now: Clocks::read(),
        }
    }

    fn open(&mut self, socket: u32) -> Key {
        self.connections.open(socket, "127.0.0.1:9".parse().unwrap(), self.now).unwrap()
    }

    fn send(&mut self, bytes: &[u8]) -> Action {
        let key = self.open(0);
        self.connections.received(key, bytes, self.now)
    }

    fn commit(&mut self) -> Result<Vec<MoConfirmation>, burstline_log::Error> {
        let mut actions = Vec::new();
        self.connections.commit(&mut actions)?;
        let confirmations = actions.into_iter().map(|(key, action)| {
            self.connections.closed(key);
            let Action::Close(Some(Reply { confirmation, .. })) = action else {
                panic!("{action:?}")
            };
            confirmation
        });
        Ok(confirmations.collect())
    }

    fn stored(&self) -> Vec<journal::Entry> {
        let mut reader = self.journal.reader(Offset::START);
        std::iter::from_fn(|| journal::read_before(&mut reader, self.journal.end()).unwrap())
            .collect()
    }
}

fn frame(momsn: u16) -> Vec<u8> {
    let imei = "300234010000010".parse().unwrap();
    let header =
        MoHeader { cdr: 1, imei, status: SessionStatus::COMPLETED, momsn, mtmsn: 0, time: 9 };
    let mut frame = Vec::new();
    MoMessage { header, location: None, payload: Some(b"hi") }.encode(&mut frame).unwrap();
    frame
}

#[test]
fn a_frame_split_anywhere_is_stored_whole() {
    let mut rig = Rig::new(&MemoryDisk::new(), Mo::default());
    for cut in 1..frame(0).len() {
        let (frame, key) = (frame(cut as u16), rig.open(0));
        assert_eq!(rig.connections.received(key, &frame[..cut], rig.now), Action::Read);
        assert_eq!(rig.connections.received(key, &frame[cut..], rig.now), Action::Wait);
        assert_eq!(rig.commit().unwrap(), [MoConfirmation::Success]);
        assert_eq!(rig.stored().last().unwrap().frame, frame);
    }
}

#[test]
fn whatever_was_confirmed_survives_a_power_cut_at_any_sync() {
    for syncs in 0..40 {
        let disk = MemoryDisk::new();
        let mut rig = Rig::new(&disk, Mo::default());
        disk.allow_syncs(syncs);
        let confirmed = (0..).take_while(|momsn| {
            rig.send(&frame(*momsn));
            rig.commit().is_ok()
        });
        let confirmed: Vec<_> = confirmed.map(frame).collect();
        disk.cut_power(&mut StdRng::seed_from_u64(syncs as u64));
        let stored: Vec<_> = Rig::new(&disk, Mo::default())
            .stored()
            .into_iter()
            .map(|entry| entry.frame.to_vec())
            .collect();
        assert!(stored.starts_with(&confirmed), "after {syncs} syncs");
    }
}

#[test]
fn a_retry_during_the_sync_waits_for_it_and_is_stored_once() {
    let disk = MemoryDisk::new();
    let mut rig = Rig::new(&disk, Mo::default());
    assert_eq!([rig.send(&frame(1)), rig.send(&frame(1))], [Action::Wait; 2]);
    assert_eq!(rig.commit().unwrap(), [MoConfirmation::Success; 2]);
    assert_eq!(rig.stored().len(), 1);

    disk.allow_syncs(0);
    rig.send(&frame(2));
    assert!(rig.commit().is_err());
    disk.allow_syncs(usize::MAX);
    rig.send(&frame(2));
    assert!(rig.commit().is_err(), "the first copy never reached the disk");
}

#[test]
fn the_whole_window_is_recalled_from_many_segments_after_a_restart() {
    let (disk, config) = (MemoryDisk::new(), Mo { duplicate_window: 50, ..Mo::default() });
    let mut rig = Rig::new(&disk, config.clone());
    for momsn in 0..80 {
        rig.send(&frame(momsn));
        rig.commit().unwrap();
    }
    let mut rig = Rig::new(&disk, config);
    (30..80).for_each(|momsn| _ = rig.send(&frame(momsn)));
    assert_eq!(rig.commit().unwrap(), [MoConfirmation::Success; 50]);
    assert_eq!(rig.stored().len(), 80);
}

#[test]
fn the_timeout_covers_the_whole_frame() {
    let mut rig = Rig::new(&MemoryDisk::new(), Mo::default());
    let (key, start) = (rig.open(7), rig.now.instant);
    for (second, byte) in (0..10).zip(frame(1)) {
        rig.now.instant = start + Duration::from_secs(second);
        assert_eq!(rig.connections.evict(rig.now.instant), None);
        rig.connections.received(key, &[byte], rig.now);
    }
    assert_eq!(rig.connections.evict(start + Duration::from_secs(10)), Some(&7));
    rig.connections.received(key, &[], rig.now);
    assert_eq!(rig.commit().unwrap(), [MoConfirmation::Failure]);
    assert_eq!(rig.stored()[0].header.kind, Kind::Rejected(Rejection::TooSlow));
}

#[test]
fn the_oldest_idle_connection_makes_room_and_never_one_that_is_being_stored() {
    let mut rig = Rig::new(&MemoryDisk::new(), Mo { max_connections: 3, ..Mo::default() });
    rig.send(&frame(1));
    (1..=3).for_each(|socket| _ = rig.open(socket));
    assert_eq!(rig.connections.evict(rig.now.instant), Some(&1));
    assert_eq!(rig.connections.evict(rig.now.instant), None);
}

#[test]
fn fragments_are_capped_in_size_and_rate() {
    let mut rig = Rig::new(&MemoryDisk::new(), Mo::default());
    (0..1000).for_each(|_| _ = rig.send(&[0xff; 3000]));
    assert_eq!(rig.commit().unwrap(), [MoConfirmation::Failure; 1000]);
    let stored = rig.stored();
    assert_eq!((stored.len(), stored[0].frame.len()), (600, 2048));
}

#[test]
fn each_refusal_of_a_ring_names_its_own_fix() {
    for (code, fix) in [
        (libc::EPERM, "seccomp"),
        (libc::ENOSYS, "gVisor"),
        (libc::ENOMEM, "ulimit -l"),
        (libc::EINVAL, "6.1"),
    ] {
        assert!(uring::explain(&std::io::Error::from_raw_os_error(code)).contains(fix));
    }
}
