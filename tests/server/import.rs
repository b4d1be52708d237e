//! `burstline import`

use std::collections::BTreeSet;
use std::fs;
use std::process::{Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};
use burstline_directip::{MoHeader, MoMessage, SessionStatus};
use serde_json::{Value, json};

use crate::email::{SESSION_TIME, mail, mail_of};
use crate::rig::*;

fn mbox(mails: impl IntoIterator<Item = String>) -> String {
    mails.into_iter().map(|mail| format!("From - Wed Mar  4 06:07:08 2020\n{mail}\n")).collect()
}

/// The DirectIP copy of [`mail`].
fn frame_of(device: u64, momsn: u16, payload: &str) -> Vec<u8> {
    let (imei, status, mut frame) = (imei(device), SessionStatus::COMPLETED, Vec::new());
    let header = MoHeader { cdr: 7, imei, status, momsn, mtmsn: 0, time: SESSION_TIME };
    let message = MoMessage { header, location: None, payload: Some(payload.as_bytes()) };
    message.encode(&mut frame).unwrap();
    frame
}

/// The session's lines of a [`mail`].
fn text_in(mail: &str) -> &str {
    &mail[mail.find("MOMSN").unwrap()..mail.find("\n\n--part\nContent-Type: app").unwrap()]
}

/// How many were added, and how many known.
#[track_caller]
fn import(site: &Site, path: &str) -> [u64; 2] {
    let totals = site.run(&["import", "--json", path]).json();
    ["added", "known"].map(|key| totals[key].as_u64().unwrap())
}

#[test]
fn every_kind_of_file_is_read_and_a_bad_one_is_named() {
    let site = Site::new(ONE_CUSTOMER);
    let _server = site.serve();
    for folder in ["all/box/cur", "all/box/new", "all/box/tmp"] {
        fs::create_dir_all(site.path(folder)).unwrap();
    }
    let broken = mail(1, 9, "broken").replace("MOMSN: 9", "MOMSN: x");
    site.write("all/a.eml", mail(1, 1, "eml"));
    site.write("all/b", mbox([mail(1, 2, "mbox"), broken, "Subject: Lunch\n\nNoon?\n".into()]));
    site.write("all/box/cur/1:2,S", mail(1, 3, "maildir"));
    site.write("all/box/tmp/2", mail(1, 4, "unfinished"));
    site.write("all/c.sbd", [frame_of(1, 1, "eml"), frame_of(1, 5, "frame")].concat());
    site.write("all/d.txt", "Dear diary");
    site.write(&format!("all/{}_000006.sbd", imei(1)), "From afar");

    let run = site.run(&["import", "all", "missing"]);
    run.fails("3 items could not be imported");
    assert_eq!(
        run.stdout,
        "Imported 5 messages from 6 files: 1 known already, 1 skipped, 3 errors.\n"
    );
    for named in ["all/b, message 2: the mail's `MOMSN`", "all/d.txt: it is no e-mail", "missing: "]
    {
        assert!(run.stderr.contains(&format!("error: {named}")), "{}", run.stderr);
    }
    let events = site.events(5);
    let found = events.iter().map(|event| format!("{} {}", event["source"], text_of(event)));
    assert_eq!(
        found.collect::<Vec<_>>().join(", ").replace('"', ""),
        "file From afar, email eml, email mbox, email maildir, file frame"
    );
    let nothing_but_momsn =
        json!({ "cdr": null, "status": null, "momsn": 6, "mtmsn": null, "time": null });
    assert_eq!(events[0]["session"], nothing_but_momsn);
    assert_eq!(events[1]["received_at"], "2020-03-04T06:07:08.000Z");

    let shown = site.run(&["inspect", "--json", "all"]);
    shown.fails("2 files could not be read");
    let ids = |events: &[Value]| events.iter().map(|event| event["id"].to_string()).collect();
    let inspected: Vec<Value> = shown.stdout.lines().map(|line| line.parse().unwrap()).collect();
    let [inspected, imported]: [BTreeSet<_>; 2] = [ids(&inspected), ids(&events)];
    assert_eq!(inspected, imported);
    assert!(site.run(&["inspect", "all/a.eml"]).ok().contains("text            \"eml\""));
}

#[test]
fn history_sends_nothing_and_replaces_nothing() {
    let gateway = format!("mt.gateway = '127.0.0.1:{}'\n", steady_port());
    let site = Site::new(&(gateway + &with_probe("token = 'customer'")));
    let server = site.serve();
    ["count", "position 1 2"].into_iter().for_each(|payload| server.send(1, payload));
    site.events(2);
    let before = server.get(&format!("/v1/devices/{}", imei(1)));

    let payloads = ["count", "count", "count", "mt", "position 3 4", "echo"].into_iter();
    site.write("old", mbox(payloads.zip(1..).map(|(payload, n)| mail(1, 5000 * n, payload))));
    let attachment = format!("{}_000001.sbd", imei(1));
    site.write(&attachment, "position 5 6");
    site.run(&["import", "old", "--token", "customer"]).fails("operator's token");
    site.run(&["import", "old", &attachment]).ok();
    let data = |event: &Value| event["records"][0]["data"].clone();
    let events = site.events(9);
    assert_eq!(
        (&data(&events[4])["count"], &data(&events[7])["mode"]),
        (&json!(3), &json!("import"))
    );

    server.send(1, "count");
    assert_eq!(data(&site.events(10)[9])["count"], 2);
    server.stop();
    let server = site.serve();
    server.send(1, "count");
    assert_eq!(data(&site.events(11)[10])["count"], 3);
    assert_eq!(server.get("/v1/mt")["items"], json!([]));

    let after = server.get(&format!("/v1/devices/{}", imei(1)));
    assert_eq!(after["position"], before["position"]);
    assert!(after["momsn_gaps"].as_u64() < Some(5000), "{after}");
    assert_eq!(after["first_seen"], "2020-03-04T06:07:08.000Z");
    // The live ones lie behind the imported ones in the device's chain.
    assert_eq!(server.list(&format!("/v1/events?imei={}&since=2026-01-01", imei(1))).len(), 5);
}

#[test]
fn importing_again_adds_nothing_also_after_retention_and_without_the_index() {
    let config =
        format!("storage.segment_size = '64KiB'\nretention.max_size = '256KiB'\n{ONE_CUSTOMER}");
    let site = Site::new(&config);
    let server = site.serve();
    assert_eq!(server.exchange(&frame_of(1, 0, "same")), SUCCESS);
    site.write("old", mbox((0..3).map(|n| mail(1, n, "same"))));
    assert_eq!(import(&site, "old"), [2, 1]);
    assert_eq!(import(&site, "old"), [0, 3]);

    // The live window has not seen what was imported.
    assert_eq!(server.exchange(&frame_of(1, 1, "same")), SUCCESS);
    site.events(4);
    let first_segment =
        || fs::read_dir(site.path("data/journal")).unwrap().map(|file| file.unwrap().path()).min();
    let device = format!("/v1/events?imei={}", imei(1));
    let oldest = first_segment();
    eventually("retention", || {
        server.send(2, "filler");
        (first_segment() != oldest && server.list(&device).is_empty()).then_some(())
    });
    drop(server);
    site.delete_index();
    let _server = site.serve();
    assert_eq!(import(&site, "old"), [0, 3]);
}

#[test]
fn an_import_that_a_crash_cut_short_is_completed_by_the_next() {
    let site = Site::new(ONE_CUSTOMER);
    let time = SESSION_TIME.into();
    site.write("old", mbox((0..3000).map(|n| mail_of((n % 9).into(), n, 0, time, &n.to_string()))));
    for progress in [1, 1000] {
        let server = site.serve();
        let mut command = site.command(&["import", "old"]);
        let mut client = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        eventually("some events", || (site.lines("events.jsonl").len() >= progress).then_some(()));
        drop(server);
        client.wait().unwrap();
        site.delete_index();
    }
    let server = site.serve();
    assert_eq!(import(&site, "old").iter().sum::<u64>(), 3000);
    server.stop();
    assert_eq!(site.events(3000).iter().map(text_of).collect::<BTreeSet<_>>().len(), 3000);
}

#[test]
fn a_mail_nested_as_deep_as_it_can_be_is_only_skipped() {
    let site = Site::new(ONE_CUSTOMER);
    let _server = site.serve();
    let nested = |depth| "Content-Type:message/rfc822\n\n".repeat(depth) + "Subject: a\n\nb";
    let encoded = "Content-Type: message/rfc822\nContent-Transfer-Encoding: base64\n\n";
    site.write("plain", format!("Subject: a\n{}", nested(9000)));
    site.write("encoded", format!("Subject: a\n{encoded}{}", BASE64_STANDARD.encode(nested(6700))));
    site.write("good", mail(1, 1, "good"));
    assert_eq!(site.run(&["import", "--json", "plain", "encoded", "good"]).json()["skipped"], 2);
}

#[test]
fn a_file_whose_mails_cannot_all_be_read_is_an_error_that_says_what_to_do() {
    let site = Site::new(ONE_CUSTOMER);
    let _server = site.serve();
    let mails = [1, 2, 3].map(|momsn| mail(1, momsn, "hello"));
    fs::create_dir(site.path("mails")).unwrap();
    (0..).zip(&mails).for_each(|(n, mail)| site.write(&format!("mails/{n}.eml"), mail));
    for (flags, name) in [("-cf", "all.tar"), ("-czf", "all.tgz")] {
        Output::of(Command::new("tar").args([flags, name, "mails"]).current_dir(site.path("")))
            .ok();
    }
    site.write("all.zip", format!("PK\x03\x04\n\0\0\0mails/0.eml\n{}", mails.concat()));
    site.write("all.eml", mails.concat());
    site.write("all.sbd", "hello");
    let frames = format!("{}_000001.sbd", imei(1));
    site.write(&frames, [frame_of(1, 1, "a"), frame_of(1, 2, "b")].concat());
    for (name, why) in [
        ("all.tar", "a tar archive; unpack it"),
        ("all.tgz", "gzip; unpack it"),
        ("all.zip", "a zip archive; unpack it"),
        ("all.eml", "several messages in one mail"),
        (&frames, "several frames"),
    ] {
        let run = site.run(&["import", name]);
        run.fails("1 item could not be imported");
        assert!(run.stderr.contains(why), "{}", run.stderr);
    }
    assert_eq!(import(&site, "mails"), [3, 0]);
}

#[test]
fn a_reply_and_a_mail_programs_own_files_are_skipped() {
    let site = Site::new(ONE_CUSTOMER);
    let _server = site.serve();
    let original = mail(1, 1, "hello");
    let quoted = text_in(&original).replace('\n', "\n> ");
    let reply = format!("Subject: Re: SBD Msg From Unit: {}\n\nOdd?\n> {quoted}", imei(1));
    fs::create_dir(site.path("Mail")).unwrap();
    site.write("Mail/Inbox", mbox([original, reply]));
    site.write("Mail/Inbox.msf", "// <!-- <mdb:mork:z v=\"1.4\"/> -->\n");
    site.write("Mail/Trash", "");
    assert_eq!(
        site.run(&["import", "--json", "Mail"]).json(),
        json!({ "files": 3, "added": 1, "known": 0, "skipped": 3, "errors": 0 })
    );
    assert_eq!(site.run(&["inspect", "--json", "Mail"]).json()["payload"], hex::encode("hello"));
}

#[test]
fn a_bare_payload_gets_its_device_from_its_name_or_from_the_operator() {
    let site = Site::new(ONE_CUSTOMER);
    let _server = site.serve();
    fs::create_dir(site.path("old")).unwrap();
    site.write(&format!("old/co_20200304T060708Z_{}_000412_000003_77.sbd", imei(1)), "hello");
    // It starts as a frame does.
    let payload = "\x01\0\x01hello";
    ["04", "05"].iter().for_each(|day| site.write(&format!("old/north-{day}Mar.sbd"), payload));

    let run = site.run(&["import", "old"]);
    run.fails("2 items could not be imported");
    assert!(run.stderr.contains("name its device with `--imei`"), "{}", run.stderr);
    let named = site.events(1).remove(0);
    assert_eq!((&named["imei"], &named["session"]["momsn"]), (&json!(imei(1)), &json!(412)));
    assert_eq!(named["received_at"], "2020-03-04T06:07:08.000Z");

    for added in [2, 0] {
        let totals = site.run(&["import", "--json", "--imei", imei(2).as_str(), "old"]).json();
        assert_eq!(totals["added"], added);
    }
    for event in &site.events(3)[1..] {
        assert_eq!((&event["imei"], &*text_of(event)), (&json!(imei(2)), payload));
    }
}

#[test]
fn a_mail_and_the_attachment_saved_beside_it_are_one_message() {
    let site = Site::new(ONE_CUSTOMER);
    let _server = site.serve();
    fs::create_dir(site.path("saved")).unwrap();
    let mails = [1, 2, 3].map(|momsn| mail(1, momsn, "hello"));
    let path = |momsn: u16, extension| format!("saved/{}_{momsn:06}.{extension}", imei(1));
    let subject = format!("Subject: SBD Msg From Unit: {}", imei(1));
    site.write(&path(1, "txt"), format!("{subject}\n\n{}", text_in(&mails[0])));
    site.write(&path(2, "txt"), text_in(&mails[1]));
    site.write(&path(3, "eml"), &mails[2]);
    (1..=3).for_each(|momsn| site.write(&path(momsn, "sbd"), "hello"));
    assert_eq!(import(&site, "saved"), [3, 0]);
    assert_eq!(site.run(&["inspect", "--json", "saved"]).ok().lines().count(), 3);
    assert!(site.events(3).iter().all(|event| text_of(event) == "hello"));

    site.write("originals", mbox(mails));
    assert_eq!(import(&site, "originals"), [0, 3]);
    assert_eq!(import(&site, &path(1, "txt")), [0, 1]);

    // A payload of another size belongs to another session.
    site.write(&path(1, "sbd"), "other one");
    site.run(&["import", &path(1, "txt")]).fails("1 item could not be imported");
}
