//! Each line once, whatever happens to the file or the server.

use std::fs;
use std::io::Write;

use crate::rig::*;

fn texts(site: &Site, name: &str, count: usize) -> Vec<String> {
    site.await_lines(name, count).iter().map(text_of).collect()
}

#[test]
fn the_file_may_be_rotated_truncated_or_deleted() {
    let site = Site::new(ONE_CUSTOMER);
    let (server, path) = (site.serve(), site.path("events.jsonl"));
    let changes: [&dyn Fn(); 4] = [
        &|| {},
        &|| fs::rename(&path, site.path("events.1")).unwrap(),
        &|| fs::write(&path, "").unwrap(),
        &|| fs::remove_file(&path).unwrap(),
    ];
    for (number, change) in changes.iter().enumerate() {
        change();
        server.send(1, number.to_string());
        assert_eq!(texts(&site, "events.jsonl", 1), [number.to_string()]);
    }
    drop(server);
    site.serve().stop();
    assert_eq!([texts(&site, "events.1", 1), texts(&site, "events.jsonl", 1)], [["0"], ["3"]]);
}

#[test]
fn after_a_crash_no_line_is_partial_or_there_twice() {
    for rotated in [false, true] {
        let site = Site::new(ONE_CUSTOMER);
        let server = site.serve();
        server.send(1, "a");
        server.stop();
        let old_cursors = fs::read(site.path("data/sinks.json")).unwrap();
        let server = site.serve();
        ["b", "c", "d"].into_iter().for_each(|payload| server.send(1, payload));
        server.stop();

        // As a power cut may leave it: the cursor behind, a line torn, and zeros after it.
        site.write("data/sinks.json", old_cursors);
        let mut file = fs::OpenOptions::new().append(true).open(site.path("events.jsonl")).unwrap();
        file.set_len(file.metadata().unwrap().len() - 50).unwrap();
        file.write_all(&[0; 600]).unwrap();
        if rotated {
            fs::rename(site.path("events.jsonl"), site.path("events.1")).unwrap();
        }
        site.serve().stop();
        let all: Vec<_> =
            ["events.1", "events.jsonl"].iter().flat_map(|name| site.lines(name)).collect();
        assert_eq!(all.iter().map(text_of).collect::<Vec<_>>(), ["a", "b", "c", "d"]);
    }
}

#[test]
fn a_sink_that_cannot_write_holds_up_no_other_and_catches_up_from_disk() {
    let blocked = "[sinks.blocked]\ntype = 'file'\npath = 'in-the-way/events.jsonl'\n";
    let site = Site::new(&format!(
        "{blocked}{}",
        ONE_CUSTOMER.replace("['events']", "['events', 'blocked']")
    ));
    site.write("in-the-way", "");
    let mut server = site.serve();
    assert!(server.await_log("cannot deliver: cannot open").ends_with("sink=blocked"));
    let ledger = server
        .load(|load| load.until = burstline_loadtest::load::Until::Messages(20_000))
        .wait()
        .ledger;
    assert!(ledger.audit_file(&site.path("events.jsonl"), PATIENCE).unwrap().is_clean());

    fs::remove_file(site.path("in-the-way")).unwrap();
    assert!(ledger.audit_file(&site.path("in-the-way/events.jsonl"), PATIENCE).unwrap().is_clean());
}

#[test]
fn what_a_file_held_before_is_left_alone() {
    let site = Site::new(ONE_CUSTOMER);
    site.write("events.jsonl", "{\"mine\":1}");
    let server = site.serve();
    server.send(1, "a");
    assert_eq!(site.events(2)[0]["mine"], 1);
}
