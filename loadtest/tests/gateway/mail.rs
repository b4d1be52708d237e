//! Mail on real sockets and in a real Maildir.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::time::Duration;
use std::{fs, thread};

use burstline_loadtest::gateway::{
    Destinations, EventKind, MailOutlet, Profile, Simulator, SimulatorConfig, SimulatorError,
    Trigger,
};

use super::rig::{IMEI, PATIENCE, dial, imei, read_to_close};

fn start(mail_to: MailOutlet) -> Result<Simulator, SimulatorError> {
    let mut config = SimulatorConfig::default();
    config.mail_listen = "127.0.0.1:0".parse().ok();
    config.mail_to = Some(mail_to);
    Simulator::start(config)
}

/// Sends these lines to the mail port, and returns the code of each reply.
fn converse(simulator: &Simulator, lines: &str) -> String {
    let replies = read_to_close(dial(simulator.mail_address().unwrap(), lines.as_bytes()));
    let replies = String::from_utf8(replies).unwrap();
    replies.lines().filter(|line| &line[3..4] == " ").map(|line| &line[..4]).collect()
}

#[test]
fn a_mail_is_queued_and_its_notice_lands_in_the_maildir() {
    let folder = tempfile::tempdir().unwrap();
    let simulator = start(MailOutlet::Maildir(folder.path().join("mail"))).unwrap();
    let lines = format!(
        "EHLO me\r\nDATA\r\nSTARTTLS\r\nmail from:<ops@example.org>\r\nRCPT TO:<data@example.org>\r\n\
         DATA\r\nFrom: ops@example.org\r\nSubject: {IMEI}\r\n\
         Content-Type: application/octet-stream; name=go.sbd\r\n\r\n..dot\r\n.\r\nQUIT\r\n"
    );
    simulator.skip(Duration::from_hours(24 * 3650));
    assert_eq!(converse(&simulator, &lines), "220 250 503 502 250 250 354 250 221 ");
    assert_eq!(simulator.mt_queue(imei())[0].payload, b".dot\r\n");

    simulator.wait_for(PATIENCE, |event| event.kind == EventKind::NoticeDelivered).unwrap();
    let file = fs::read_dir(folder.path().join("mail/new")).unwrap().next().unwrap().unwrap();
    let notice = fs::read_to_string(file.path()).unwrap();
    let virtual_year = &simulator.now().to_string()[..4];
    assert!(!notice.contains(&format!(" {virtual_year}")), "it is dated by the real clock");
    assert!(
        notice.contains("\nAttachment Filename: go.sbd\nAttachment Size: 6 bytes\n"),
        "{notice}"
    );
}

#[test]
fn a_mail_over_the_limit_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let simulator = start(MailOutlet::Maildir(folder.path().into())).unwrap();
    let lines = format!("MAIL FROM:<>\r\nRCPT TO:<a@b>\r\nDATA\r\n{}", "x".repeat(1 << 20));
    assert_eq!(converse(&simulator, &lines), "220 250 250 354 552 ");
}

#[test]
fn a_session_goes_by_smtp_or_lmtp_and_again_if_it_is_deferred() {
    for (protocol, hello) in [("smtp", "EHLO"), ("lmtp", "LHLO")] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let outlet = format!("{protocol}:{}", listener.local_addr().unwrap());
        let server = thread::spawn(move || {
            ["451 later", "250 taken"].map(|verdict| {
                let (mut peer, _) = listener.accept().unwrap();
                let replies = "220 hi\r\n250-me\r\n250 OK\r\n250 OK\r\n250 OK\r\n354 go\r\n";
                write!(peer, "{replies}{verdict}\r\n").unwrap();
                BufReader::new(peer).lines().map_while(Result::ok).collect::<Vec<_>>()
            })
        });
        let simulator = start(outlet.parse().unwrap()).unwrap();
        let destinations = Destinations::new(["inline-text:a@example.org".parse().unwrap()]);
        let mut profile = Profile::default();
        profile.destinations = destinations.unwrap();
        simulator.provision(imei(), profile);
        simulator.trigger(Trigger::new(imei()).payload(".")).unwrap();
        simulator.wait_for(PATIENCE, |e| matches!(e.kind, EventKind::MoFailed { .. })).unwrap();
        simulator.skip(Duration::from_secs(1));
        simulator.wait_for(PATIENCE, |e| matches!(e.kind, EventKind::MoDelivered { .. })).unwrap();

        let [first, second] = server.join().unwrap();
        assert_eq!(first, second);
        assert!(first[0].starts_with(hello));
        assert_eq!(first[1..4], ["MAIL FROM:<>", "RCPT TO:<a@example.org>", "DATA"]);
        assert_eq!(first[first.len() - 3..], ["..", ".", "QUIT"]);
    }
}
