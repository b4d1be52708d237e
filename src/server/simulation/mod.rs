//! The server's stages against the simulated gateway, on one thread and a disk in memory.
//!
//! A seed chooses which stage moves next, and when a write fails, the disk fills, the process is
//! killed or the power goes, also during recovery, rotation and retention. At the end all faults
//! cease, and the promises are checked against what the gateway, the devices and the sinks saw.
//!
//! The stages' own code runs, without their threads. Not simulated: sockets, plugins, the sinks'
//! endpoints, and power cuts within the index, the checkpoint and the bookmarks, which are real files.
//!
//! `SEEDS=5000..6000 cargo test --lib simulation` runs others.

mod node;
mod promises;
mod world;

use std::ops::Range;

use world::{Sabotage, World};

fn seeds() -> Range<u64> {
    let given = std::env::var("SEEDS").unwrap_or("0..200".into());
    let (first, end) = given.split_once("..").expect("SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn the_promises_hold() {
    for seed in seeds() {
        if let Err(broken) = World::new(seed, None).run() {
            panic!("SEEDS={seed}..{}: {broken:#}", seed + 1);
        }
    }
}

#[test]
fn a_seed_replays() {
    assert_eq!(World::new(7, None).run().unwrap(), World::new(7, None).run().unwrap());
}

#[test]
fn each_kind_of_mistake_is_caught() {
    for (sabotage, symptom) in [
        (Sabotage::NoSync, ""),
        (Sabotage::EarlyConfirmation, "has no event"),
        (Sabotage::EarlyCursor, "never got"),
    ] {
        let mut outcomes = (0..200).filter_map(|seed| World::new(seed, Some(sabotage)).run().err());
        assert!(outcomes.any(|broken| format!("{broken:#}").contains(symptom)), "{sabotage:?}");
    }
}
