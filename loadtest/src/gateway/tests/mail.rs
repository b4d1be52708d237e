//! Mail in both directions.

use base64::prelude::{BASE64_STANDARD, Engine};
use burstline_directip::{Coordinates, MoLocation, SessionStatus};
use mail_parser::{Message, MessageParser, MimeHeaders};

use super::*;

/// Takes every mail that is due.
fn mails(network: &mut Network) -> Vec<Message<'static>> {
    let (now, gateway) = (network.now(), network.gateway_mut());
    let next = || {
        let mail = gateway.begin_attempt_on(now, Route::Mail)?.frame;
        gateway.finish_attempt_on(now, Route::Mail, Ok(&[]));
        Some(MessageParser::default().parse(&mail).unwrap().into_owned())
    };
    std::iter::from_fn(next).collect()
}

fn body(mail: &Message<'_>) -> String {
    mail.body_text(0).unwrap().replace("\r\n", "\n")
}

fn request(subject: &str, files: &[(&str, &[u8])]) -> Vec<u8> {
    let part = |(name, bytes): &(&str, &[u8])| {
        format!(
            "--b\r\nContent-Type: text/plain\r\nContent-Transfer-Encoding: base64\r\n\
             Content-Disposition: attachment; filename=\"{name}\"\r\n\r\n{}\r\n",
            BASE64_STANDARD.encode(bytes)
        )
    };
    format!(
        "From: Ops <ops@example.org>\r\nSubject: {subject}\r\n\
         Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\n\r\nignored\r\n{}--b--\r\n",
        files.iter().map(part).collect::<String>()
    )
    .into()
}

#[test]
fn a_session_is_mailed_in_each_format() {
    let formats =
        "to=mail:a@example.org to=inline-binary:b@example.org to=inline-text:c@example.org";
    let mut network = provisioned(&format!("{} {formats}", imei(1)));
    let coordinates = Coordinates::from_degrees(-54.5, 68.25).unwrap();
    let trigger = Trigger::new(imei(1)).momsn(412).location(MoLocation { coordinates, cep_km: 4 });
    network.trigger(trigger.payload(b"ok\xff\n")).unwrap();
    let fields = "MOMSN: 412\nMTMSN: 0\nTime of Session (UTC): Fri Oct  4 00:00:00 2024\n\
                  Session Status: 00 - Transfer OK\nMessage Size (bytes): 4\n\n\
                  Unit Location: Lat = -54.500000 Long = 68.250000\nCEPradius = 4\n";

    let [standard, binary, text] = &mails(&mut network)[..] else { panic!() };
    assert_eq!(standard.subject(), Some("SBD Msg From Unit: 300234010000010"));
    assert_eq!(body(standard), format!("{fields}\nMessage is Attached.\n"));
    let file = standard.attachment(0).unwrap();
    assert_eq!(file.attachment_name(), Some("300234010000010_000412.sbd"));
    assert_eq!(file.contents(), b"ok\xff\n");
    assert_eq!(body(binary), format!("{fields}\n\n\n\nb2v/Cg==\n"));
    assert_eq!(body(text), "ok^^");
    assert_ne!(binary.message_id(), text.message_id());

    network
        .trigger(Trigger::new(imei(1)).payload("lost").status(SessionStatus::LINK_LOST))
        .unwrap();
    let failed = &mails(&mut network)[0];
    assert!(body(failed).ends_with("13 - Incomplete Transfer\nMessage Size (bytes): 0\n"));
    assert_eq!(failed.attachment_count(), 0);
}

#[test]
fn every_attachment_is_queued_for_every_imei_and_gets_a_notice() {
    let mut network = network(GatewayConfig::default());
    let files: [(_, &[u8]); 2] = [("a.sbd", b"\xff\r\n\0"), ("B.SBD", b"b")];
    network.receive_mail(&request(&format!("{} {}", imei(1), imei(2)), &files));
    for device in [imei(1), imei(2)] {
        assert!(network.gateway().mt_queue(device).map(|mt| &mt.payload).eq(files.map(|f| f.1)));
    }
    let [_, _, _, last] = &mails(&mut network)[..] else { panic!() };
    assert_eq!(last.to().unwrap().first().unwrap().address(), Some("ops@example.org"));
    let subject = "SBD Mobile-Terminated Message Queued for Unit: 300234010000020";
    assert_eq!(last.subject(), Some(subject));
    assert!(body(last).ends_with(
        "IMEI: 300234010000020\nTime: Fri Oct  4 00:00:00 2024\nAttachment Filename: B.SBD\n\
         Attachment Size: 1 bytes\nThe MTMSN is 2, and the message is number 2 in the queue\n"
    ));
}

#[test]
fn a_refused_mail_queues_nothing_and_its_notice_says_why() {
    let mut network = provisioned(&format!("{} max-mt=3", imei(1)));
    let (known, unknown) = (&imei(1).to_string()[..], &imei(2).to_string()[..]);
    let (five, long_name) = ([known; 5].join(" "), format!("{}.sbd", "n".repeat(77)));
    for (subject, file, unit, reason) in [
        ("", Some(("a.sbd", "x")), "(No IMEI specified)", "names no IMEI"),
        ("3002", Some(("a.sbd", "x")), "(Invalid IMEI specified)", "length (4) is invalid"),
        (&five, Some(("a.sbd", "x")), known, "more than 4"),
        (unknown, Some(("a.sbd", "x")), unknown, "is not provisioned"),
        (known, None, known, "No attachment"),
        (known, Some(("a.txt", "x")), known, "No attachment"),
        (known, Some((&long_name, "x")), known, "over 80"),
        (known, Some(("a.sbd", "")), known, "is empty"),
        (known, Some(("a.sbd", "four")), known, "max size allowed is 3 bytes"),
    ] {
        let file = file.map(|(name, text)| (name, text.as_bytes()));
        network.receive_mail(&request(subject, file.as_slice()));
        let notice = &mails(&mut network)[0];
        let error = format!("Error: SBD Mobile-Terminated Message Not Queued for Unit: {unit}");
        assert_eq!(notice.subject(), Some(&error[..]));
        assert!(body(notice).split_once("\n\nReason: ").unwrap().1.contains(reason), "{reason}");
    }
    network.receive_mail(format!("Subject: {known}\r\n\r\nfrom nobody").as_bytes());
    assert_eq!((network.gateway().events().totals().mt_queued, mails(&mut network).len()), (0, 0));
}

#[test]
fn a_deferred_mail_is_sent_again_and_a_bounced_one_is_not() {
    let mut network = provisioned(&format!("{} to=mail:a@example.org", imei(1)));
    network.check_mailbox(imei(1));
    let gateway = network.gateway_mut();
    for (now, reply, backlog) in [(START, "451 later", 1), (at(1), "550 never", 0)] {
        assert!(gateway.begin_attempt_on(now, Route::Mail).is_some());
        gateway.finish_attempt_on(now, Route::Mail, Ok(reply.as_bytes()));
        assert_eq!(gateway.mo_backlog(), backlog);
    }
    assert_eq!(gateway.events().totals().mo_dropped, 1);
}
