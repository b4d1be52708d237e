//! Events on standard output, and the choice of types.

use std::fs::File;
use std::io;

use burstline_loadtest::load::Until;
use serde_json::json;

use super::*;

fn serve(site: &Site, out: impl Into<std::process::Stdio>) -> Server<'_> {
    let mut command = site.command(&["serve", "--config", "burstline.toml"]);
    command.stdout(out);
    site.start(command)
}

#[test]
fn standard_output_has_events_and_nothing_else() {
    let site = Site::new(&decoded("type = 'stdout'"));
    let server = serve(&site, File::create(site.path("out")).unwrap());
    send_hostile(&server);
    server.stop();
    assert_hostile(&site.lines("out"));
}

#[test]
fn a_pipe_that_nobody_reads_loses_nothing_and_does_not_hold_up_a_stop() {
    let site = Site::new(&config("type = 'stdout'"));
    let (pipe, into_pipe) = io::pipe().unwrap();
    let server = serve(&site, into_pipe);
    let ledger = server.load(|load| load.until = Until::Messages(1000)).wait().ledger;
    server.stop();
    let mut lines = io::read_to_string(pipe).unwrap();
    lines.truncate(lines.rfind('\n').unwrap() + 1);
    assert!(lines.lines().count() < 1000);

    site.write("out", lines);
    serve(&site, File::options().append(true).open(site.path("out")).unwrap()).stop();
    audit(&site, &ledger, || site.lines("out"));
}

#[test]
fn a_sink_gets_only_the_types_that_it_chooses() {
    let sinks = ["mo", "mt"].map(|kind| {
        format!("[sinks.{kind}]\ntype = 'file'\npath = '{kind}.jsonl'\ntypes = ['{kind}']\n")
    });
    let customer = "[customers.all]\ndevices = ['*']\nsinks = ['mo', 'mt']";
    let gateway = format!("mt.gateway = '127.0.0.1:{}'\n", steady_port());
    let site = Site::new(&(gateway + &sinks.concat() + customer));
    let server = site.serve();
    server.send(1, "a");
    assert_eq!(server.call("POST /v1/mt", json!({ "imei": imei(1), "text": "b" })).0, 202);
    server.stop();
    for kind in ["mo", "mt"] {
        let events = site.lines(&format!("{kind}.jsonl"));
        assert!(!events.is_empty() && events.iter().all(|event| event["type"] == kind));
    }
}
