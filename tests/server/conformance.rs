//! `docs/conformance.md`, and the requirements that no other test has a place for.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener};
use std::path::Path;

use burstline_directip::{MtConfirmation, MtStatus, frame_len};
use serde_json::json;

use crate::rig::*;

/// Adds the name of each function that follows a test attribute, or is run once for each driver.
fn find_tests(path: &Path, names: &mut BTreeSet<String>) {
    if path.is_dir() {
        fs::read_dir(path).unwrap().for_each(|entry| find_tests(&entry.unwrap().path(), names));
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        let source = fs::read_to_string(path).unwrap();
        let tests = source.split("#[test").skip(1).filter_map(|rest| rest.split_once("fn "));
        names.extend(tests.filter_map(|(_, rest)| Some(rest.split_once('(')?.0.to_owned())));
        let per_driver = source.lines().filter_map(|line| line.strip_suffix("(io: &str) {"));
        names.extend(per_driver.filter_map(|line| line.strip_prefix("fn ")).map(str::to_owned));
    }
}

#[test]
fn every_test_that_the_page_cites_exists() {
    let (root, mut tests) = (Path::new(env!("CARGO_MANIFEST_DIR")), BTreeSet::new());
    for folder in ["src", "crates", "tests", "directip", "loadtest"] {
        find_tests(&root.join(folder), &mut tests);
    }
    let page = fs::read_to_string(root.join("docs/conformance.md")).unwrap();
    let tables = page.split("\n\n").filter(|block| block.contains("| Tests |\n"));
    let cells = tables.flat_map(str::lines).filter_map(|row| row.rsplit('|').nth(1));
    let cited: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(cited.len() > 100, "only {} tests are cited", cited.len());
    let missing: Vec<_> = cited.into_iter().filter(|name| !tests.contains(*name)).collect();
    assert!(missing.is_empty(), "docs/conformance.md cites tests that do not exist: {missing:?}");
}

#[test]
fn the_gateway_is_left_to_close_an_mt_connection() {
    for (io, gateway_closes) in [("auto", true), ("poll", true), ("auto", false), ("poll", false)] {
        let gateway = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = gateway.local_addr().unwrap();
        let site = Site::new(&format!("mo.io = '{io}'\nmt.gateway = '{address}'\n{ONE_CUSTOMER}"));
        let server = site.serve();
        let (_, message) = server.call("POST /v1/mt", json!({ "imei": imei(1), "text": "go" }));

        gateway.set_nonblocking(true).unwrap();
        let (mut client, _) = eventually("a connection", || gateway.accept().ok());
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut request = vec![0; 3];
        client.read_exact(&mut request).unwrap();
        request.resize(frame_len(&request).unwrap(), 0);
        client.read_exact(&mut request[3..]).unwrap();
        client
            .write_all(&MtConfirmation::refusing(&request, MtStatus::queued(1)).to_bytes())
            .unwrap();
        if gateway_closes {
            client.shutdown(Shutdown::Write).unwrap();
        }
        assert_eq!(client.read(&mut [0]).expect("a close, and no reset"), 0);

        let path = format!("/v1/mt/{}", message["id"].as_str().unwrap());
        eventually("the confirmation", || (server.get(&path)["state"] == "queued").then_some(()));
    }
}
