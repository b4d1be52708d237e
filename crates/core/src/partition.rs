//! How devices are divided among the nodes of a cluster.
//!
//! An IMEI always hashes to the same one of 64 slots. A partition is a range of slots, and a server
//! that runs alone has all the slots.

use burstline_directip::Imei;
use serde::{Deserialize, Serialize};

/// The number of hash slots.
pub const SLOTS: usize = 64;

/// Hashes an IMEI to one of 256 values, and `None` to 0. Stored records depend on this function, so
/// it must never change.
pub fn hash(imei: Option<Imei>) -> usize {
    // Fibonacci hashing: the top bits depend on every digit.
    (imei.map_or(0, Imei::to_u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize
}

/// The slot of a device.
pub fn slot(imei: Option<Imei>) -> usize {
    hash(imei) * SLOTS / 256
}

/// A set of slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SlotSet(u64);

impl SlotSet {
    pub const ALL: Self = Self(u64::MAX);

    pub fn has(self, imei: Option<Imei>) -> bool {
        self.has_slot(slot(imei))
    }

    /// Whether this set has slot 0. The owner of that slot also does the work that belongs to no
    /// device.
    pub fn is_leader(self) -> bool {
        self.has(None)
    }

    /// Every slot that is not in this set.
    pub fn others(self) -> Self {
        Self(!self.0)
    }

    pub fn has_slot(self, slot: usize) -> bool {
        self.0 >> slot & 1 == 1
    }
}

impl FromIterator<SlotSet> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Self>>(slot_sets: I) -> Self {
        Self(slot_sets.into_iter().fold(0, |all, slots| all | slots.0))
    }
}

/// How many partitions a cluster has: 1 to [`SLOTS`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Partitions(pub usize);

impl Partitions {
    pub fn of(self, imei: Option<Imei>) -> usize {
        slot(imei) * self.0 / SLOTS
    }

    pub fn slots(self, partition: usize) -> SlotSet {
        let slots = (0..SLOTS).filter(|slot| slot * self.0 / SLOTS == partition);
        slots.map(|slot| SlotSet(1 << slot)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn imeis() -> impl Iterator<Item = Imei> {
        (0..6400).map(|serial| Imei::from_u64(300_234_010_000_000 + serial * 10).unwrap())
    }

    #[test]
    fn the_hash_never_changes() {
        let hashes: Vec<_> = imeis().take(4).map(|imei| hash(Some(imei))).collect();
        assert_eq!(hashes, [209, 255, 45, 91]);
    }

    #[test]
    fn every_device_is_in_one_partition_and_the_partitions_are_balanced() {
        for partitions in [1, 3, 16, 64].map(Partitions) {
            let slot_sets: Vec<_> = (0..partitions.0).map(|one| partitions.slots(one)).collect();
            assert_eq!(slot_sets.iter().copied().collect::<SlotSet>(), SlotSet::ALL);
            for (partition, slots) in slot_sets.iter().enumerate() {
                let inside: Vec<_> = imeis().filter(|imei| slots.has(Some(*imei))).collect();
                assert!(inside.iter().all(|imei| partitions.of(Some(*imei)) == partition));
                assert!(inside.len() * partitions.0 > 5000, "{}", inside.len());
            }
        }
    }
}
