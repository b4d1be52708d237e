//! What the log says about sinks and MT attempts.

use burstline_loadtest::gateway::{Simulator, SimulatorConfig};
use serde_json::json;

use crate::receiver::Receiver;
use crate::rig::*;

#[test]
fn giving_up_on_an_event_is_not_logged_as_a_recovery() {
    let receiver = Receiver::start(|request| if request.has("bad") { 500_u16 } else { 200 });
    let sink = receiver.sink("max_attempts = 2");
    let site = Site::new(&format!(
        "[sinks.out]\n{sink}\n[customers.all]\ndevices = ['*']\nsinks = ['out']"
    ));
    let mut server = site.start(site.command(&["serve", "burstline.toml", "--log-level", "debug"]));
    server.send(1, "bad");
    server.await_log("gave up after 2 attempts");
    eventually("the end of the retries", || {
        (server.get("/v1/status")["sinks"][0]["failing"] == false).then_some(())
    });
    server.send(2, "other");
    server.await_log(" delivered imei=");
    assert!(!server.log().contains("the sink works again"));
    server.send(1, "good");
    server.await_log("the sink works again");
}

#[test]
fn each_debug_line_about_an_mt_message_names_it_and_its_customer() {
    let gateway = Simulator::start(SimulatorConfig::default()).unwrap();
    let site = Site::new(&format!("mt.gateway = '{}'\n{ONE_CUSTOMER}", gateway.address()));
    let mut server = site.start(site.command(&["serve", "burstline.toml", "--log-level", "debug"]));
    let (_, message) = server.call("POST /v1/mt", json!({"imei": imei(1), "text": "hi"}));
    let fields = format!("customer=all mt={}", message["id"].as_str().unwrap());
    for step in ["an MT request", "sending the MT", "attempt has ended: ", "message is queued"] {
        let line = server.await_log(step);
        assert!(line.contains(&fields) && !line.contains('{'), "{line}");
    }
}
