//! `[email.imap]`

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use serde_json::{Value, json};

use super::dovecot::Dovecot;
use super::{GATEWAY, mail};
use crate::rig::*;

fn await_mailbox(server: &Server<'_>, is_wanted: impl Fn(&Value) -> bool) -> Value {
    let status = || server.get("/v1/status")["mailbox"].take();
    eventually("the mailbox's status", || Some(status()).filter(&is_wanted))
}

#[test]
#[ignore = "needs dovecot"]
fn nothing_is_lost_or_doubled_when_either_side_dies_or_the_mails_are_renumbered() {
    let mut dovecot = Dovecot::start();
    let site = Site::new(&format!("{}{ONE_CUSTOMER}", dovecot.config()));
    let deliver = |dovecot: &Dovecot, numbers: std::ops::Range<u16>| {
        numbers.for_each(|n| dovecot.deliver(&mail((n % 7).into(), n, &n.to_string())));
    };
    let await_more = |dovecot: &Dovecot, than| {
        eventually("some more marks", || (dovecot.marked() > than).then_some(()));
    };
    deliver(&dovecot, 0..1000);
    let server = site.serve();
    await_more(&dovecot, 0);
    dovecot.service.kill();
    await_mailbox(&server, |mailbox| mailbox["last_error"]["message"].is_string());
    deliver(&dovecot, 1000..2000);
    dovecot.service.restart();
    await_more(&dovecot, 1000);
    drop(server);

    let server = site.serve();
    dovecot.await_marked(2000);
    let before = dovecot.uid_validity();
    dovecot.service.kill();
    dovecot.renumber();
    deliver(&dovecot, 2000..2010);
    dovecot.service.restart();
    dovecot.await_marked(2010);
    assert_ne!(dovecot.uid_validity(), before);
    assert!(server.get("/v1/status")["mailbox"]["mails"]["duplicates"].as_u64() >= Some(2000));

    server.stop();
    let payloads: BTreeSet<_> = site.events(2010).iter().map(text_of).collect();
    assert_eq!(payloads, (0..2010).map(|n| n.to_string()).collect());
}

#[test]
#[ignore = "needs dovecot"]
fn a_mail_that_cannot_be_stored_is_not_marked() {
    let dovecot = Dovecot::start();
    dovecot.deliver(&mail(1, 1, "kept"));
    let site =
        Site::new(&format!("storage.min_free = '900PiB'\n{}{ONE_CUSTOMER}", dovecot.config()));
    let server = site.serve();
    let mailbox = await_mailbox(&server, |mailbox| !mailbox["last_error"].is_null());
    assert!(mailbox["last_error"]["message"].as_str().unwrap().contains("disk is full"));
    server.stop();
    assert_eq!(dovecot.marked(), 0);

    site.configure(&format!("{}{ONE_CUSTOMER}", dovecot.config()));
    let _server = site.serve();
    assert_eq!(text_of(&site.events(1)[0]), "kept");
}

#[test]
#[ignore = "needs dovecot"]
fn a_mail_whose_file_cannot_be_read_holds_up_no_other() {
    let dovecot = Dovecot::start();
    (0..5).for_each(|n| dovecot.deliver(&mail(1, n, "before")));
    let locked = dovecot.deliver_aged(&mail(1, 5, "locked"), Duration::ZERO);
    let file = fs::File::open(locked).unwrap();
    file.set_permissions(Permissions::from_mode(0o000)).unwrap();
    (6..11).for_each(|n| dovecot.deliver(&mail(1, n, "after")));
    let site = Site::new(&format!("{}{ONE_CUSTOMER}", dovecot.config()));
    let mut server = site.serve();
    dovecot.await_marked(10);
    server.await_log("cannot fetch a mail");

    file.set_permissions(Permissions::from_mode(0o644)).unwrap();
    assert_eq!(text_of(&site.events(11)[10]), "locked");
    dovecot.await_marked(11);
}

#[test]
#[ignore = "needs dovecot"]
fn strangers_wait_old_mail_is_history_and_junk_is_rejected() {
    let dovecot = Dovecot::start();
    let config = dovecot.config().replace(
        &format!("imaps://127.0.0.1:{}", dovecot.service.port),
        &format!("imap://127.0.0.1:{}", dovecot.plain_port),
    );
    // Only IDLE can bring a mail in time.
    let config = format!("{config}poll_interval = '1h'\n{}", with_probe(""));
    let site = Site::new(&config);
    dovecot.deliver_aged(&mail(1, 1, "old"), Duration::from_secs(4 * 86_400));
    let mut server = site.serve();
    server.await_log("reading INBOX");

    dovecot.deliver(&mail(1, 2, "forwarded").replace(GATEWAY, "stranger@other.test"));
    dovecot.deliver(&format!("From: {GATEWAY}\nSubject: Maintenance\n\nTonight."));
    dovecot.deliver(&(mail(1, 3, "huge") + &"padding\n".repeat(100_000)));
    dovecot.deliver(&mail(1, 5, "removed").replace(".sbd", ".txt"));
    dovecot.deliver(&mail(1, 4, "new"));
    dovecot.await_marked(5);
    let modes = site.events(2).into_iter().map(|event| event["records"][0]["data"]["mode"].clone());
    assert_eq!(modes.collect::<Vec<_>>(), ["import", "live"]);
    assert_eq!(
        await_mailbox(&server, |mailbox| mailbox["connected"] == true)["mails"],
        json!({ "stored": 2, "duplicates": 0, "notices": 0, "rejected": 3, "refused": 1,
            "unreadable": 0 })
    );
    assert!(server.request("GET /metrics", &[], "").1.contains("burstline_mailbox_connected 1"));
    let rejected = || json!(server.list("/v1/events?type=rejected")).to_string();
    eventually("the reasons", || {
        ["not about an SBD", "larger than", "holds none"]
            .iter()
            .all(|why| rejected().contains(why))
            .then_some(())
    });

    site.configure(&config.replace("allow = [", "allow = ['*@other.test', "));
    server.reload();
    assert_eq!(text_of(&site.events(3)[2]), "forwarded");
}

#[test]
#[ignore = "needs dovecot"]
fn check_says_what_keeps_it_from_the_mailbox() {
    let (dovecot, site) = (Dovecot::start(), Site::empty());
    dovecot.deliver(&mail(1, 1, "waiting"));
    let check = |from: &str, to: &str| {
        site.configure(&dovecot.config().replace(from, to));
        site.run(&["check", "--connect"])
    };
    assert!(check("", "").ok().contains("has 1 mail to read in INBOX"));
    check("'secret'", "'wrong'").fails("check `username` and `password`");
    check(&dovecot.service.ca_file(), "").fails("certificate");
    check("127.0.0.1", "localhost").fails("certificate");
    check("allow", "folder = 'Nowhere'\nallow").fails("cannot open `Nowhere`");
    dovecot.service.run("chmod", "a-w mail/cur");
    let read_only = check("", "");
    dovecot.service.run("chmod", "u+w mail/cur");
    read_only.fails("`INBOX` is read-only");
    assert_eq!(dovecot.marked(), 0);
}

#[test]
fn a_mistake_in_the_mail_keys_is_named() {
    let site = Site::empty();
    let imap = "[email.imap]\nurl = 'imaps://u:p@127.0.0.1'\nallow = ['a@b.test']\n";
    let smtp = "[email.smtp]\nurl = 'smtp://127.0.0.1'\nfrom = 'a@b.test'\n";
    for (config, why) in [
        (imap.replace("imaps", "pop3"), "email.imap.url: start it with imaps://"),
        (imap.replace(":p@", "@"), "email.imap.password"),
        (imap.replace("'a@b.test'", ""), "this lets nobody in"),
        (format!("{imap}mark = 'a) b'"), "email.imap.mark"),
        (format!("{imap}ca_file = 'none.pem'"), "email.imap.ca_file: cannot read"),
        (smtp.to_owned(), "add the key `to`"),
        (format!("{smtp}to = 'Gateway <c@d.test>'"), "not a bare address"),
        (format!("{ONE_CUSTOMER}mt.transport = 'Email'"), "add [email.smtp]"),
    ] {
        site.configure(&config);
        site.run(&["check"]).fails(why);
    }
}
