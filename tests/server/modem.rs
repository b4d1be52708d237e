//! The walk through `docs/modem.md`: its config and its script, with a published modem driver.

use std::fs::{self, File};
use std::process::{Child, Command};

use burstline_loadtest::gateway::{Simulator, SimulatorConfig};
use burstline_loadtest::modem::{ModemConfig, Terminal};
use serde_json::json;

use crate::rig::*;

const IMEI: &str = "300434060000010";

/// The manual's first block of code in this language.
fn block(language: &str) -> &'static str {
    let manual = include_str!("../../docs/modem.md");
    manual.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0
}

/// Ends with its test, also a test that fails.
struct Firmware(Child);

impl Drop for Firmware {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs Python with scripts/requirements-modem.txt"]
fn a_published_driver_sends_a_reading_and_receives_a_command() {
    let gateway = Simulator::start(SimulatorConfig::default()).unwrap();
    let site = Site::new(&block("toml").replace("127.0.0.1:10801", &gateway.address().to_string()));
    let server = site.serve();
    gateway.deliver_to(server.mo).unwrap();
    let config = ModemConfig::new(IMEI.parse().unwrap());
    let _modem = Terminal::open(&gateway, config, &site.path("modem")).unwrap();

    let mut python = Command::new("python3");
    python.args(["-u", "-c", block("python")]).current_dir(site.path("."));
    let python = python.stdout(File::create(site.path("printed")).unwrap()).spawn();
    let mut firmware = Firmware(python.expect("python3 is installed"));
    let mut await_printed = |wanted: &str| {
        eventually(wanted, || {
            let ended = firmware.0.try_wait().unwrap();
            let printed = fs::read_to_string(site.path("printed")).unwrap();
            assert!(printed.contains(wanted) || ended.is_none(), "the script ended: {printed}");
            printed.contains(wanted).then_some(())
        });
    };

    await_printed("waiting for a ring");
    let event = &site.events(1)[0];
    assert_eq!(event["imei"], IMEI);
    assert_eq!(event["records"][0]["data"], json!({ "celsius": 21.5, "battery": 87 }));

    let message = site.run(&["send", IMEI, "--text", "reboot", "--wait=queued", "--json"]).json();
    await_printed("received b'reboot'");
    let path = format!("/v1/mt/{}", message["id"].as_str().unwrap());
    eventually("the delivery", || (server.get(&path)["state"] == "delivered").then_some(()));
}
