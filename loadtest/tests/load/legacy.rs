//! Tests of the generator with a Legacy DirectIP server, which never answers.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;

use burstline_directip::{ByteOrder, LegacyFrame};
use tempfile::NamedTempFile;

use super::rig::{binary, event, report};

#[test]
fn legacy_frames_in_either_order_pass_the_audit() {
    for (option, order) in [("--legacy", ByteOrder::Big), ("--legacy=little", ByteOrder::Little)] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let (mut events, path) = NamedTempFile::new().unwrap().into_parts();
        let server = thread::spawn(move || {
            for mut peer in listener.incoming().flatten().take(40) {
                let mut frame = Vec::new();
                peer.read_to_end(&mut frame).unwrap();
                let message = LegacyFrame::parse(&frame, Some(order)).unwrap().message();
                events.write_all(event(message).as_bytes()).unwrap();
            }
        });
        let line = format!(
            "mo --target {address} {option} --messages 40 --split 50% --mailbox-checks 20% --json"
        );
        let (status, report) = report(&binary(&line).arg("--audit").arg(&path).output().unwrap());
        assert_eq!((status, report["audit"]["confirmed"].as_u64()), (0, Some(40)), "{report}");
        server.join().unwrap();
    }
}
