//! A deterministic simulation: the server's stages run against the simulated gateway, on one thread
//! and with disks in memory.
//!
//! A seed chooses which stage takes the next step. It also chooses when a write fails, the disk
//! fills, the process is killed or the power is cut, even during recovery, rotation and retention.
//! At the end the faults stop, and the promises are checked against what the gateway, the devices
//! and the sinks saw.
//!
//! The stages run their real code, without their threads. The simulation leaves out sockets,
//! plugins and the sinks' endpoints. The index, the checkpoint and the sinks' cursors are real
//! files, so a power cut does not affect them.
//!
//! `SEEDS=5000..6000 cargo test --lib simulation` runs other seeds.

mod node;
mod promises;
mod world;

use std::ops::Range;
use std::panic;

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
fn the_same_seed_gives_the_same_run() {
    assert_eq!(World::new(7, None).run().unwrap(), World::new(7, None).run().unwrap());
}

/// Shows that the checks can fail: each deliberate bug must break the promise that it endangers.
#[test]
fn each_sabotage_breaks_its_promise() {
    for (sabotage, promise) in [
        (Sabotage::NoJournalSync, "has no event"),
        (Sabotage::NoEventLogSync, "an acknowledged MT message is lost"),
        (Sabotage::EarlyConfirmation, "has no event"),
        (Sabotage::EarlyCursor, "never got"),
    ] {
        // With some seeds the server notices the bug first, and stops with an error or a failed
        // assertion. That says nothing about the checks, so it does not count.
        let breaks_promise = |seed| {
            let outcome = panic::catch_unwind(|| World::new(seed, Some(sabotage)).run());
            matches!(outcome, Ok(Err(error)) if error.to_string().contains(promise))
        };
        assert!((0..200).any(breaks_promise), "no seed with {sabotage:?} fails with `{promise}`");
    }
}
