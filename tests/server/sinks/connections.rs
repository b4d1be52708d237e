//! The sinks together keep to a quarter of the limit on open files.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use super::*;
use crate::receiver::Receiver;

/// Half of a quarter of the limit that [`serve`] sets. The other half is for idle connections.
const IN_USE: usize = 32;

fn serve(site: &Site) -> Server<'_> {
    let mut limited = Command::new("sh");
    let script = "ulimit -n 256 && exec \"$0\" serve --config burstline.toml";
    limited.args(["-c", script, env!("CARGO_BIN_EXE_burstline")]).current_dir(site.path(""));
    site.start(limited)
}

/// Each sink gets every device.
fn webhooks<'a>(receivers: impl Iterator<Item = &'a Receiver>) -> String {
    let sinks = receivers.enumerate().map(|(n, to)| {
        (format!("[sinks.s{n}]\n{}\n", to.sink("timeout = '1h'")), format!("'s{n}',"))
    });
    let (tables, names): (String, String) = sinks.unzip();
    format!("{tables}[customers.all]\ndevices = ['*']\nsinks = [{names}]\n")
}

#[test]
fn slow_sinks_leave_connections_for_a_healthy_one_and_for_ingest() {
    let held = Arc::new(AtomicUsize::new(0));
    let slow = Receiver::start({
        let held = held.clone();
        move |_| {
            held.fetch_add(1, Ordering::Relaxed);
            thread::sleep(PATIENCE * 2);
            200
        }
    });
    let healthy = Receiver::start(|_| 200);
    let site = Site::new(&webhooks([&slow; 15].into_iter().chain([&healthy])));
    let server = serve(&site);
    (0..40).for_each(|device| server.send(device, "x"));
    healthy.await_texts(40);
    eventually("the slow sinks", || (held.load(Ordering::Relaxed) >= 30).then_some(()));
    assert_eq!(held.load(Ordering::Relaxed), 15 * IN_USE / 16);
    assert!(server.log().contains("leaves the sinks 32 connections"));
}

#[test]
fn more_sinks_than_connections_take_turns_and_keep_none_idle() {
    let receiver = Receiver::start(|_| 200);
    let site = Site::new(&webhooks([&receiver; 300].into_iter()));
    let server = serve(&site);
    (0..2).for_each(|device| server.send(device, "x"));
    receiver.await_requests(600);
    eventually("the connections to close", || (server.sockets() < IN_USE / 2).then_some(()));
    assert!(!server.log().contains("cannot deliver"));
}
