//! Nothing that was confirmed is lost, repeated or reordered. A killed process leaves the page
//! cache intact, so the syncs themselves are tested in `crates/log/src` and `src/sources/directip`.

use std::fs;
use std::os::unix::fs::FileExt;

use burstline_loadtest::audit::Ledger;
use burstline_loadtest::load::Until;

use crate::rig::*;

on_both_drivers!(kill_9_under_load_loses_repeats_and_reorders_nothing);

fn kill_9_under_load_loses_repeats_and_reorders_nothing(io: &str) {
    let site = Site::new("");
    let (mut ledger, port) = (Ledger::default(), steady_port());
    for round in 0..8 {
        // The number of rings and workers may change between runs, and the index may be lost.
        let workers = 1 + round % 3;
        let plugin = with_probe("settings.always = 'count'");
        site.configure(&format!(
            "{io}mo.listen = '127.0.0.1:{port}'\ndecode.workers = {workers}\nmo.rings = {workers}\n{plugin}"
        ));
        if round == 5 {
            site.delete_index();
        }
        let server = site.serve();
        let load = server.load(|_| {});
        let enough = rand::random_range(300..3000);
        eventually("some load", || (load.progress().confirmed > enough).then_some(()));
        drop(server);
        load.stop();
        ledger.append(load.wait().ledger);
    }

    let server = site.serve();
    let audit = ledger.audit_file(&site.path("events.jsonl"), PATIENCE).unwrap();
    assert!(audit.is_clean() && audit.confirmed > 2400, "{audit:?}");
    server.stop();
    let mut counts = std::collections::HashMap::new();
    for event in site.lines("events.jsonl") {
        let count = counts.entry(event["imei"].to_string()).or_insert(0);
        *count += 1;
        assert_eq!(event["records"][0]["data"]["count"], *count, "state and event commit together");
    }
}

#[test]
fn a_retry_is_known_after_100_000_other_messages_and_a_restart() {
    let site = Site::new("");
    let (server, first) = (site.serve(), frame(1, "first"));
    assert_eq!(server.exchange(&first), SUCCESS);
    let load = server.load(|load| (load.until, load.connections) = (Until::Messages(99_999), 128));
    assert!(load.wait().report.is_clean());
    drop(server);

    let server = site.serve();
    assert_eq!(server.exchange(&first), SUCCESS);
    assert_eq!(server.get("/v1/status")["mo"]["duplicates"], 1);
}

#[test]
fn damage_in_the_middle_stops_the_start_and_a_torn_end_does_not() {
    let site = Site::new(ONE_CUSTOMER);
    let server = site.serve();
    (0..5).for_each(|_| server.send(1, "a"));
    server.stop();

    let journal = fs::OpenOptions::new()
        .write(true)
        .read(true)
        .open(site.path("data/journal/0000000000.log"))
        .unwrap();
    journal.write_all_at(b"half a batch", 6 * 4096).unwrap();
    let server = site.serve();
    server.send(1, "b");
    site.events(6);
    server.stop();

    journal.write_all_at(b"rot", 2 * 4096 + 40).unwrap();
    site.run(&["serve", "--config", "burstline.toml"])
        .fails("journal/0000000000.log is damaged at byte 8208");
}

#[test]
fn a_ruined_index_is_rebuilt() {
    let site = Site::new(&with_probe(""));
    let server = site.serve();
    server.send(1, "count");
    server.stop();
    site.write("data/index.db", [0x55; 8192]);

    let server = site.serve();
    server.send(1, "count");
    assert_eq!(site.events(2)[1]["records"][0]["data"]["count"], 2);
    assert!(server.log().contains("rebuilding"));
}
