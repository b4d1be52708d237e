//! `init`, `check`, `inspect`, `demo`, and a `serve` that cannot start.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::rig::*;

const SERVE: [&str; 3] = ["serve", "--config", "burstline.toml"];

#[test]
fn with_no_config_every_device_goes_to_a_file_and_commands_find_the_server() {
    let site = Site::empty();
    let server = site.start(site.command(&["serve", "--listen", "localhost:0"]));
    server.send(1, "hello");
    assert_eq!(text_of(&site.await_lines("data/events.jsonl", 1)[0]), "hello");
    assert!(site.run(&["replay", "--all"]).ok().starts_with("Replayed 1 messages"));
    site.run(&["send", imei(1).as_str(), "--text", "x"]).fails("`mt.gateway`");
    for name in ["data", "data/token", "data/index.db", "data/journal/0000000000.log"] {
        assert_eq!(
            fs::metadata(site.path(name)).unwrap().permissions().mode() & 0o077,
            0,
            "{name}"
        );
    }
    assert!(!server.log().contains(fs::read_to_string(site.path("data/token")).unwrap().trim()));
    server.stop();
}

#[test]
fn init_writes_what_check_accepts_and_overwrites_nothing() {
    let site = Site::empty();
    site.run(&["check"]).fails("burstline.toml: cannot read it");
    site.run(&["init"]).ok();
    assert!(site.run(&["check"]).ok().ends_with("burstline.toml is valid\n"));
    site.run(&["init"]).fails("exists");
    assert!(!site.path("data").exists());

    site.configure(&format!("{ONE_CUSTOMER}plugin = 'layout'"));
    site.run(&["check"]).fails("customers.all.plugin: layout refuses its settings");
    site.configure(&ONE_CUSTOMER.replace("events.jsonl", "burstline.toml/x"));
    site.run(&["check"]).fails("is not a folder");
    assert_eq!(site.run(&["check", "--nonsense"]).code, Some(2));
}

#[test]
fn what_keeps_the_server_from_starting_is_one_line() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    for (config, expected) in [
        (
            format!("mo.listen = '{address}'"),
            "stop the program that has the port, or change `mo.listen`",
        ),
        (format!("http.listen = '{address}'"), "or change `http.listen`"),
        (
            "mo.lisen = 'x'".to_owned(),
            "line 5: mo.lisen: unknown key `lisen`; did you mean `listen`?",
        ),
        // Nobody can write here, root included.
        ("data_dir = '/proc/self'".to_owned(), "cannot write to the data directory /proc/self"),
    ] {
        let output = Site::new(&format!("{config}\n{ONE_CUSTOMER}")).run(&SERVE);
        output.fails(expected);
        assert_eq!(
            output.stderr.lines().filter(|line| !line.contains("WARN")).count(),
            1,
            "{}",
            output.stderr
        );
    }

    let site = Site::new(ONE_CUSTOMER);
    let server = site.serve();
    site.run(&SERVE).fails("locked by another burstline");
    server.send(1, "unharmed");
}

#[test]
fn inspect_reads_a_frame_in_any_form() {
    let (site, frame) = (Site::empty(), frame(1, "hello"));
    let spaced = frame.iter().map(|byte| format!("0x{byte:02X}")).collect::<Vec<_>>();
    site.write("bytes.sbd", &frame);
    site.write(
        "hex.txt",
        format!("\u{feff}{}\r\n", hex::encode(&frame))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    let expected = site.run(&["inspect", "bytes.sbd"]).ok();
    assert!(
        expected.contains("MO payload (0x02), 5 bytes") && expected.contains("\"hello\""),
        "{expected}"
    );
    for input in [
        vec!["hex.txt"],
        vec![&hex::encode_upper(&frame)],
        vec![&spaced.join(" ")],
        spaced.iter().map(String::as_str).collect(),
    ] {
        assert_eq!(site.run(&[&["inspect"], &input[..]].concat()).ok(), expected);
    }

    let event = site
        .run(&[
            "inspect",
            "bytes.sbd",
            "--json",
            "--plugin",
            PROBE,
            "--settings",
            "{\"tag\":\"t\"}",
        ])
        .json();
    assert_eq!(
        (&event["plugin"], &event["records"][0]["data"]["tag"]),
        (&"probe".into(), &"t".into())
    );
    site.run(&["inspect", &hex::encode(&frame[..20])]).fails("byte 20");
    site.run(&["inspect", "missing.sbd"]).fails("neither a file nor hex");
    site.run(&["inspect", "/dev/zero"]).fails("larger than the limit");
}

#[test]
fn the_demo_decodes_traffic_answers_some_of_it_and_leaves_nothing_behind() {
    let site = Site::empty();
    let mut command = site.command(&["demo", "--speed", "3000", "--json"]);
    command.env("TMPDIR", site.path("")).stdout(fs::File::create(site.path("out")).unwrap());
    let demo = site.start(command);
    let has = |wanted: fn(&Value) -> bool| site.lines("out").iter().any(wanted);
    eventually("a fix and a delivery", || {
        (has(|event| event["records"][0]["kind"] == "fix")
            && has(|event| event["mt"]["state"] == "delivered"))
        .then_some(())
    });
    demo.stop();
    assert_eq!(fs::read_dir(site.path("")).unwrap().count(), 2);
}

#[test]
fn the_manual_names_every_config_key() {
    let site = Site::empty();
    let sink = |kind| (format!("[sinks.s]\ntype = '{kind}'"), "sinks");
    let tables = [
        ("[mo]", "configuration"),
        ("[mt]", "configuration"),
        ("[http]", "configuration"),
        ("[storage]", "configuration"),
        ("[retention]", "configuration"),
        ("[decode]", "configuration"),
        ("[tokens.t]", "configuration"),
        ("[customers.c]", "configuration"),
        ("[customers.c.limits]", "plugins"),
        ("[customers.c.mt]", "sending"),
    ];
    let tables = tables.map(|(table, page)| (table.to_owned(), page));
    for (table, page) in
        tables.into_iter().chain(["file", "webhook", "mqtt", "nats", "postgres"].map(sink))
    {
        site.write("burstline.toml", format!("{table}\nzzz = 1"));
        let error = site.run(&["check"]).stderr;
        let manual =
            fs::read_to_string(format!("{}/docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
        for key in
            error.split_once("expected one of").expect(&error).1.split('`').skip(1).step_by(2)
        {
            assert!(manual.contains(&format!("{key}`")), "docs/{page}.md lacks `{key}` of {table}");
        }
    }
}
