//! What the API and the commands show of a device and its dead letters.

use serde_json::json;

use crate::moves::config;
use crate::receiver::Receiver;
use crate::rig::*;

#[test]
fn the_operator_sees_a_moved_device_without_its_former_customers_history() {
    let site = Site::new(&config("a", PROBE));
    let server = site.serve();
    server.send(10, "position 60 5");
    site.await_lines("a.jsonl", 1);
    site.configure(&config("b", PROBE));
    server.reload();

    let shown = || {
        let device = server.get(&format!("/v1/devices/{}", imei(10)));
        json!([device["customer"], device["sessions"], device["position"]])
    };
    assert_eq!(shown(), json!(["b", 0, null]));
    assert_eq!(server.get("/v1/map")["cells"], json!([]));
    server.send(10, "new");
    site.await_lines("b.jsonl", 1);
    assert_eq!(shown(), json!(["b", 1, null]));
}

#[test]
fn the_list_of_dead_letters_has_a_heading_that_names_its_ids() {
    let receiver = Receiver::start(|_| 400_u16);
    let customer = "[customers.all]\ndevices = ['*']\nsinks = ['out']\n";
    let site = Site::new(&format!("[sinks.out]\n{}\n{customer}", receiver.sink("")));
    let server = site.serve();
    server.send(1, "refused");
    let listing = eventually("a dead letter", || {
        Some(site.run(&["dead-letters", "list"])).filter(|output| !output.stdout.is_empty())
    });
    assert!(listing.stderr.starts_with("DEAD LETTER ID"), "{}", listing.stderr);
}
