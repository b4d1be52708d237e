//! `init`, `check`, `inspect`, `demo`, the manuals, and how `serve` starts or cannot.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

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
    assert!(!server.log().contains(fs::read_to_string(site.path("data/token")).unwrap().trim()));
    server.stop();
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o7777
}

#[test]
fn the_data_directory_is_private_whether_it_is_new_or_was_open() {
    let site = Site::empty();
    site.write("burstline.toml", "mo.listen = '127.0.0.1:0'\nhttp.listen = '127.0.0.1:0'");
    let data = site.path("data");
    let assert_private = |names: &[&str]| {
        assert_eq!(mode(&data), 0o700);
        names.iter().for_each(|name| assert_eq!(mode(&data.join(name)) & 0o077, 0, "{name}"));
    };
    let mut lax = Command::new("sh");
    lax.args(["-c", "umask 0 && exec \"$0\" \"$@\"", env!("CARGO_BIN_EXE_burstline")]);
    lax.args(SERVE).current_dir(site.path(""));
    let server = site.start(lax);
    server.send(1, "hello");
    let entries = fs::read_dir(&data).unwrap().map(Result::unwrap);
    for (name, found) in entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?))) {
        assert_eq!(found.permissions().mode() & 0o077, 0, "{}", name.display());
    }
    assert_private(&["token", "journal/0000000000.log", "event-log/0000000000.log"]);
    server.stop();

    // As a backup may be restored.
    Output::of(Command::new("chmod").args(["-R", "go+rX"]).arg(&data)).ok();
    site.run(&["verify"]).ok();
    assert_eq!(mode(&data), 0o755);
    site.serve().await_log("to other users; its mode was 755");
    assert_private(&["token", "index.db", "journal", "event-log", "plugin-cache"]);
}

#[test]
fn a_shared_folder_is_not_taken_from_its_other_users() {
    let site = Site::new("");
    fs::set_permissions(site.path("data"), fs::Permissions::from_mode(0o1777)).unwrap();
    site.serve().await_log("stays open to other users");
    assert_eq!([mode(&site.path("data")), mode(&site.path("data/journal"))], [0o1777, 0o700]);
}

#[test]
fn completions_and_man_pages_know_the_commands_and_their_options() {
    let site = Site::empty();
    for shell in ["bash", "zsh", "fish"] {
        let script = site.run(&["completions", shell]).ok();
        assert!(script.contains("dead-letters") && script.contains("idempotency-key"), "{shell}");
    }
    assert_eq!(site.run(&["completions", "csh"]).code, Some(2));

    assert!(site.run(&["man"]).ok().contains(".TH burstline 1"));
    Output::of(site.command(&["man", "--dir", "man/man1"]).env("BURSTLINE_TOKEN", "hush")).ok();
    let page = |name| fs::read_to_string(site.path(&format!("man/man1/{name}.1"))).unwrap();
    assert!(page("burstline-plugin-new").contains("lang"));
    assert!(page("burstline-send").contains("BURSTLINE_TOKEN"));
    assert!(!page("burstline-send").contains("hush"));
    site.run(&["man", "--dir", "man/man1/burstline.1"]).fails("cannot write");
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
