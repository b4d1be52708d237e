//! An independent DirectIP server takes what the generator sends.

use std::collections::HashSet;
use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;

use burstline_directip::MoFrame;

use super::rig::{Process, Server, binary, wait_until};

fn files_under(path: &Path) -> Vec<Vec<u8>> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![fs::read(path).unwrap()],
    }
}

/// The parsed messages of these frames. Bytes cannot be compared, because `sbd` re-encodes a frame.
fn contents(frames: &[Vec<u8>]) -> HashSet<String> {
    frames.iter().map(|frame| format!("{:?}", MoFrame::parse(frame).unwrap().message())).collect()
}

#[test]
#[ignore = "needs sbd"]
fn the_sbd_server_stores_what_we_send() {
    let folder = tempfile::tempdir().unwrap();
    let store = folder.path().join("store");
    fs::create_dir(&store).unwrap();
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut serve = Command::new("sbd");
    serve.args(["serve", &address.to_string(), "store", "--logfile=log"]).current_dir(&folder);
    let _sbd = Process(serve.spawn().expect("`cargo install sbd --version 0.3.4` provides sbd"));
    wait_until(|| TcpStream::connect(address).is_ok());

    // `sbd` names a file by IMEI and second, so the sessions of a device must be seconds apart.
    let options = "--no-confirm --devices 20 --messages 100 --connections 4 --seed 3 \
                   --start-time 2026-01-05T10:00:00Z --payload openmetbuoy-mix --split 20%";
    let output = binary(&format!("mo --target {address} {options}")).output().unwrap();
    assert!(output.status.success(), "{output:?}");

    let witness = Server::honest();
    assert_eq!(witness.mo(options).0, 0);
    let stored = files_under(&store);
    assert_eq!(stored.len(), 100);
    assert_eq!(contents(&stored), contents(&witness.seen().frames));
}
