//! The audit, against servers that lose and repeat what they confirm.

use std::time::Duration;

use burstline_loadtest::load::{Load, LoadConfig, Outcome};

use super::rig::{Answer, HONEST, SUCCESS, Server, report, wait_until};

fn writing(events: impl Fn(usize) -> usize + Send + 'static) -> Server {
    Server::start(move |number| Answer { events: events(number), reply: SUCCESS })
}

#[test]
fn a_server_that_drops_every_hundredth_message_is_caught() {
    let server = writing(|number| usize::from(number % 100 != 0));
    let options = "--devices 50 --messages 1000 --connections 8 --audit-wait 0s";
    let (status, report) = server.mo(&format!("{options} --audit events.jsonl"));
    assert_eq!(status, 1);
    assert_eq!([&report["confirmed"], &report["failed"], &report["audit"]["lost"]], [1000, 0, 10]);
}

#[test]
fn ledgers_of_several_runs_are_audited_later_and_repeats_may_be_allowed() {
    let server = writing(|number| if number == 70 { 2 } else { 1 });
    for name in ["first", "second"] {
        assert_eq!(server.mo(&format!("--devices 5 --messages 50 --ledger {name}")).0, 0);
    }
    let line = "audit events.jsonl --ledger first --ledger second --json";
    let (status, audit) = report(&server.run(line));
    assert_eq!(status, 1);
    assert_eq!([&audit["confirmed"], &audit["lost"], &audit["repeated"]], [100, 0, 1]);
    assert!(server.run(&format!("{line} --allow-repeats")).status.success());
}

#[test]
fn a_stopped_load_knows_exactly_what_was_confirmed() {
    // The server dies at frame 201, which it has stored and does not confirm.
    let server = Server::start(|number| match number {
        ..=200 => HONEST,
        _ => Answer { events: usize::from(number == 201), reply: b"" },
    });
    let mut config = LoadConfig::new(server.address);
    (config.connections, config.keep_ledger) = (8, true);
    let load = Load::start(config).unwrap();
    wait_until(|| load.progress().failed > 10);
    load.stop();
    let Outcome { report, ledger, .. } = load.wait();

    assert_eq!((report.confirmed, report.sent), (200, ledger.entries().len() as u64));
    let audit = ledger.audit_file(&server.path("events.jsonl"), Duration::ZERO).unwrap();
    assert!(audit.is_clean(), "{audit}");
    assert_eq!((audit.confirmed, audit.unconfirmed), (200, report.failed));
    assert_eq!(audit.unconfirmed_stored, 1);
}
