//! Legacy DirectIP, beside the MO port.

use std::io::Write;
use std::net::{Shutdown, SocketAddr, TcpStream};

use burstline_directip::{ByteOrder, MoFrame};
use burstline_loadtest::load::Until;

use crate::rig::*;

on_both_drivers!(both_byte_orders_are_stored_once_and_never_answered, load_loses_nothing);

fn start(site: &Site) -> (Server<'_>, SocketAddr) {
    let mut server = site.serve();
    let address = server.await_log("Legacy DirectIP on ").rsplit(' ').next().unwrap().parse();
    (server, address.unwrap())
}

fn site(more: &str) -> Site {
    Site::new(&format!("{more}mo.legacy_listen = '127.0.0.1:0'\n{ONE_CUSTOMER}"))
}

fn legacy(frame: &[u8], order: ByteOrder) -> Vec<u8> {
    let mut bytes = Vec::new();
    MoFrame::parse(frame).unwrap().message().encode_legacy(order, &mut bytes).unwrap();
    bytes
}

/// In pieces. Returns once the server has closed.
fn deliver(address: SocketAddr, bytes: &[u8]) {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    let _ = bytes.chunks(25).try_for_each(|piece| stream.write_all(piece));
    let _ = stream.shutdown(Shutdown::Write);
    assert_eq!(reply(stream), b"");
}

fn both_byte_orders_are_stored_once_and_never_answered(io: &str) {
    let site = site(io);
    let ((server, address), frames) = (start(&site), [frame(1, "big"), frame(1, "little")]);
    deliver(address, &legacy(&frames[0], ByteOrder::Big));
    deliver(address, &legacy(&frames[1], ByteOrder::Little));
    deliver(address, &legacy(&frames[1], ByteOrder::Big));
    assert_eq!(server.exchange(&frames[0]), SUCCESS);
    deliver(address, &legacy(&frames[0], ByteOrder::Big)[..61]);
    deliver(address, &[0xff; 60]);

    let events = site.events(2);
    assert_eq!(events.iter().map(text_of).collect::<Vec<_>>(), ["big", "little"]);
    assert!(events.iter().all(|event| event["source"] == "legacy" && event["session"]["cdr"] == 7));
    let rejected = || server.list("/v1/events?type=rejected&order=asc");
    let rejected = eventually("both rejections", || Some(rejected()).filter(|all| all.len() == 2));
    assert_eq!([0, 1].map(|at| rejected[at]["error"]["code"].clone()), ["cut_short", "oversized"]);
    assert_eq!(server.get("/v1/status")["mo"]["duplicates"], 2);
}

fn load_loses_nothing(io: &str) {
    let site = site(io);
    let (server, address) = start(&site);
    let load = server.load(|load| {
        (load.target, load.legacy, load.until) =
            (address, Some(ByteOrder::Little), Until::Messages(1000));
    });
    let audit = load.wait().ledger.audit_file(&site.path("events.jsonl"), PATIENCE).unwrap();
    assert!(audit.is_clean() && audit.confirmed == 1000, "{audit}");
}

#[test]
fn a_byte_order_that_is_given_is_not_guessed() {
    let site = site("mo.legacy_byte_order = 'Little'\n");
    let (server, address) = start(&site);
    deliver(address, &legacy(&frame(1, "big"), ByteOrder::Big));
    deliver(address, &legacy(&frame(1, "little"), ByteOrder::Little));
    assert_eq!(text_of(&site.events(1)[0]), "little");
    assert_eq!(server.get("/v1/status")["mo"]["rejected"], 1);
}
