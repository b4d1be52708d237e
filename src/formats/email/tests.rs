//! Mails built from the specification's field tables. `tests/server/email/` has them re-encoded.

use burstline_core::event::{Id, Location, Session};
use burstline_core::time::Time;
use burstline_directip::{MoHeader, MoMessage, SessionStatus};
use rand::{RngExt, SeedableRng};

use super::*;

const HEAD: &str = "From: gateway@sbd.test\nSubject: SBD Msg From Unit: 300234990000010\n";
const FIELDS: &str = "MOMSN: 9\nMTMSN: 4\nTime of Session (UTC): Mon Jan  5 09:59:58 2026\n\
                      Session Status: 00 - Transfer OK\nMessage Size (bytes): 3\n\n\
                      Unit Location: Lat = -43.52116 Long = 172.60486\nCEPradius = 2\n";

fn inline(fields: &str, rest: &str) -> String {
    format!("{HEAD}\n{fields}{rest}")
}

fn multipart(head: &str, parts: &[&str]) -> String {
    let parts: String = parts.iter().map(|part| format!("--{}\n{part}\n", head.len())).collect();
    format!("{head}Content-Type: multipart/mixed; boundary={0}\n\n{parts}--{0}--\n", head.len())
}

fn attachment(kind: &str) -> String {
    format!(
        "Content-Type: {kind}\nContent-Disposition: attachment; filename=300234990000010_000009.sbd\n\
         Content-Transfer-Encoding: base64\n\n/wAK\n"
    )
}

fn standard() -> String {
    let text = format!("\n{FIELDS}\nMessage is Attached.\n");
    multipart(HEAD, &[&text, &attachment("application/x-zip-compressed")])
}

#[track_caller]
fn mo(mail: impl AsRef<[u8]>) -> Mo {
    match &unpack(mail.as_ref())[..] {
        [one] => match Mail::parse(one) {
            Ok(Mail::Mo(mo)) => mo,
            other => panic!("{other:?}"),
        },
        several => panic!("{} mails", several.len()),
    }
}

fn codes(mo: &Mo) -> Vec<&str> {
    mo.warnings.iter().map(|warning| &*warning.code).collect()
}

#[test]
fn a_mail_has_the_id_of_its_directip_copy() {
    let found = mo(standard());
    let (imei, status) = ("300234990000010".parse().unwrap(), SessionStatus::COMPLETED);
    let header = MoHeader { cdr: 77, imei, status, momsn: 9, mtmsn: 4, time: 1_767_607_198 };
    let frame = MoMessage { header, location: None, payload: Some(b"\xff\0\n") };
    assert_eq!(found.id, Id::of_message(&frame));
    assert_eq!(found.session, Session { cdr: None, ..header.into() });
    assert_eq!(
        found.location,
        Some(Location { latitude: -43.52116, longitude: 172.60486, cep_km: 2 })
    );
    assert!(found.warnings.is_empty());
}

#[test]
fn every_wrapping_gives_the_same_message() {
    let (payload, forward) =
        (attachment("application/octet-stream"), "From: a@b.test\nSubject: Fwd\n");
    let attached = |mail: &str| format!("Content-Type: message/rfc822\n\n{mail}");
    let once = multipart(forward, &["\nSee this.", &attached(&standard())]);
    let quoted: String = FIELDS.lines().map(|line| format!("> {line}\n")).collect();
    let html = FIELDS.replace('\n', "<br>\n").replace("  ", "&nbsp; ");
    for mail in [
        inline(FIELDS, "\n\n\n\n/wAK\n"),
        inline(FIELDS, "\n/w\n\nAK\n\nScanned\n"),
        inline(&FIELDS.to_uppercase().replace(" - ", "–").replace('\n', " \n\n"), "/wAK"),
        multipart(HEAD, &[&format!("\n{FIELDS}"), &attachment("text/plain; charset=utf-8")]),
        multipart(forward, &[&format!("\nHello\n{quoted}"), &payload]),
        multipart(forward, &[&format!("Content-Type: text/html\n\n<p>{html}</p>"), &payload]),
        multipart("From: c@d.test\nSubject: Fwd: Fwd\n", &[&attached(&once)]),
        multipart(forward, &[&format!("\n{}", standard())]).replacen("mixed", "digest", 1),
        once,
    ] {
        assert_eq!(mo(&mail), mo(standard()), "{mail}");
    }
}

#[test]
fn what_is_missing_is_null_and_what_is_wrong_is_flagged() {
    let bare = mo(inline("MOMSN: 9\nTime of Session (UTC): Mon Jan 5 09:59:58 2026\n", "Thanks"));
    assert_eq!((bare.session.status, bare.session.mtmsn, bare.location), (None, Some(0), None));
    assert!(bare.payload.is_empty() && bare.warnings.is_empty());
    for (from, to, code) in [
        ("(bytes): 3", "(bytes): 4", "size_mismatch"),
        ("(bytes): 3", "(bytes): 0", "size_mismatch"),
        ("-43.52116", "-143.5", "bad_location"),
        ("-43.52116", "NaN", "bad_location"),
        ("00 - Transfer OK", "77 - New", "unknown_status"),
    ] {
        assert_eq!(codes(&mo(standard().replace(from, to))), [code], "{to}");
    }
}

#[test]
fn inline_text_is_told_apart_by_its_message_id() {
    let text = |id, text| mo(format!("{HEAD}Message-ID: <{id}@sbd.test>\n\n{text}\r\n"));
    let plain = text(1, " MOMSN: 5");
    assert_eq!((&plain.payload[..], codes(&plain)), (&b" MOMSN: 5"[..], vec![]));
    assert_eq!(plain.session, Session { mtmsn: Some(0), ..Session::default() });
    assert_ne!(plain.id, text(2, " MOMSN: 5").id);
    assert_eq!(text(1, "global").payload, b"global");
    assert_eq!(codes(&text(1, "t=21^C")), ["bytes_replaced"]);
}

#[test]
fn what_cannot_be_read_says_why() {
    let whole = standard();
    for (mail, why) in [
        ("Dear diary".to_owned(), Error::NoMail),
        ("Subject: Lunch\n\nAt noon?".to_owned(), Error::Unrelated),
        (whole.replace("300234990000010", "3002"), Error::NoImei),
        (whole.replace("MOMSN: 9", "MOMSN: 65536"), Error::Unreadable("MOMSN", "65536".into())),
        (whole.replace("Time of", "Hour of"), Error::Missing("Time of Session (UTC)")),
        (whole.replace("/wAK", "/w!K"), Error::Damaged),
        (format!("{}\nThanks!", HEAD.replace("SBD", "Re: SBD")), Error::QuotedText),
        (whole + &" ".repeat(MAX_MAIL.0 as usize), Error::TooLarge),
    ] {
        assert_eq!(Mail::parse(mail.as_bytes()), Err(why));
    }
}

/// Joins the lines of each paragraph, and breaks them again between words.
fn rewrapped(text: &str, width: usize, margin: &str) -> String {
    let mut wrapped = String::new();
    for paragraph in text.split("\n\n") {
        let mut line = String::new();
        for word in paragraph.split_whitespace() {
            if !line.is_empty() && line.len() + word.len() > width {
                wrapped += &format!("{margin}{}\n", std::mem::take(&mut line));
            }
            line += &format!("{word} ");
        }
        wrapped += &format!("{margin}{line}\n{margin}\n");
    }
    wrapped
}

#[test]
fn text_that_is_wrapped_again_at_any_width_gives_the_same_message() {
    let base64 = format!("{0}\n{0}\nAAAA\n\nSent from afar", "/wAK".repeat(19));
    let binary = format!("{}\n{base64}", FIELDS.replace("(bytes): 3", "(bytes): 117"));
    assert_eq!(mo(inline(&binary, "")).payload.len(), 117);
    for (width, margin) in (1..200).flat_map(|width| [(width, ""), (width, "> ")]) {
        let text = format!("\n{}", rewrapped(FIELDS, width, margin));
        let mail = multipart(HEAD, &[&text, &attachment("application/octet-stream")]);
        assert_eq!(mo(mail), mo(standard()), "{text}");
        let text = rewrapped(&binary, width, margin);
        assert_eq!(mo(inline(&text, "")), mo(inline(&binary, "")), "{text}");
    }
}

#[test]
fn a_forward_may_put_the_subject_in_brackets_and_repeat_the_headers() {
    let check = FIELDS.replace("(bytes): 3", "(bytes): 0");
    let subject = "SBD Msg From Unit: 300234990000010";
    for subject in [format!("[Fwd: {subject}]"), format!("({subject})"), format!("{subject} (fwd)")]
    {
        let mail = format!("Subject: {subject}\n\n{HEAD}\n{check}\nEarlier:\n{HEAD}\n{check}");
        assert_eq!(mo(mail), mo(inline(&check, "")), "{subject}");
    }
}

#[test]
fn a_mail_without_its_payload_is_refused_unless_it_is_stored_already() {
    let reply = |text: &str| format!("{}\n{text}", HEAD.replace("SBD", "Re: SBD"));
    let quoted = rewrapped(FIELDS, 50, "> ");
    for (mail, why) in [
        (standard().replace(".sbd", ".txt"), Error::NoPayload(3)),
        (reply(&format!("Look at this.\n{quoted}")), Error::Quotation),
        (reply(&format!("{quoted}Whatever\n")), Error::Quotation),
        (reply(&FIELDS[..FIELDS.find("Session Status").unwrap()]), Error::Quotation),
    ] {
        assert_eq!(Mail::parse(mail.as_bytes()), Err(why));
        assert_eq!(read_stored(mail.as_bytes()).unwrap().momsn(), Some(9));
    }
    let failed = mo(inline(&FIELDS.replace("00 - Transfer OK", "13 - Incomplete"), ""));
    assert_eq!(codes(&failed), ["size_mismatch"]);
}

#[test]
fn several_messages_in_one_mail_are_refused_unless_it_is_stored_already() {
    let forward = |mail: &str| {
        multipart("Subject: Fwd\n", &[&format!("Content-Type: message/rfc822\n\n{mail}")])
    };
    let notice = "Subject: SBD Mobile Terminated Message Queued\n\nThe MTMSN is 7.\n";
    let forms = [standard(), inline(FIELDS, "\n/wAK\n"), inline("t=21\n", "")];
    let other = |text: &str| text.replace("990000010", "990000020").replace("MOMSN: 9", "MOMSN: 8");
    let is_refused = |mail: &str| {
        let read: Vec<_> = unpack(mail.as_bytes()).iter().map(|mail| Mail::parse(mail)).collect();
        assert_eq!(read, [Err(Error::Several)], "{mail}");
    };
    for second in &forms {
        for first in forms.iter().chain(&[forward(&standard()), notice.to_owned()]) {
            is_refused(&format!("{first}{}", other(second)));
        }
    }
    is_refused(&forms[2].repeat(2));

    let (text, payload) = (format!("\n{FIELDS}"), attachment("application/octet-stream"));
    for more in [other(&text), text.replace(":58", ":59"), payload.replace("/wAK", "AAAA")] {
        let mail = multipart(HEAD, &[&text, &payload, &more]);
        is_refused(&mail);
        assert_eq!(read_stored(mail.as_bytes()), Ok(mo(standard())));
    }
}

#[test]
fn an_attachment_comes_out_of_the_journal_as_it_went_in() {
    let named = |name| Attachment::named(name).unwrap();
    let plain = named("300234990000010_000009 (1).SBD");
    assert_eq!(plain.pack(b"a"), b"300234990000010_000009.sbd\na");
    for attachment in [
        named("co_20260105T095958Z_300234990000010_000009_000004_77.sbd"),
        named("20260105T095958Z_300234990000010_9.sbd"),
        Attachment::of_device(plain.imei, "a/b\n.sbd"),
        plain,
    ] {
        assert_eq!(Attachment::unpack(&attachment.pack(b"\n")), Some(attachment.with(b"\n")));
    }
}

#[test]
fn a_notice_names_its_message_also_when_it_is_wrapped() {
    let (id, imei) = (Id::random(), "300234990000010".parse().unwrap());
    let notice = |subject, verdict| {
        let name = id.to_string().to_uppercase();
        let mail = format!(
            "Subject: {subject} for Unit:\n {imei}\n\nIMEI: {imei}\nAttachment Filename:\n{name}.SBD\n\
             Attachment Size: 2 bytes\n\n{verdict}"
        );
        match Mail::parse(mail.as_bytes()) {
            Ok(Mail::Notice(notice)) if notice.about == Some((imei, id)) => notice.disposition,
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(
        notice(
            "SBD Mobile Terminated Message Queued",
            "The MTMSN is 71, and it is\nnumber 3 there."
        ),
        Disposition::Queued { mtmsn: 71, position: Some(3) }
    );
    assert_eq!(
        notice("Error: SBD Mobile-Terminated Message Not Queued", "Reason: no\nroom.\n"),
        Disposition::Refused { reason: "no room.".into() }
    );
}

#[test]
fn an_mt_mail_has_its_headers_and_the_exact_payload() {
    let (from, to) = ("fleet@a.test".parse().unwrap(), "data@b.test".parse().unwrap());
    let (id, imei) = (Id::random(), "300234990000010".parse().unwrap());
    let now = Time::from_seconds(1_767_607_198);
    for payload in [b"plain text\n".to_vec(), (0..=255).cycle().take(1890).collect()] {
        let mail = String::from_utf8(compose(&from, &to, imei, id, &payload, now)).unwrap();
        let unfolded = mail.replace("\r\n\t", " ").replace("\r\n ", " ").replace("  ", " ");
        for line in [
            "From: fleet@a.test",
            "To: data@b.test",
            "Subject: 300234990000010",
            "Date: Mon, 5 Jan 2026 09:59:58 +0000",
            &format!("Message-ID: <{id}.1767607198000@a.test>"),
            "MIME-Version: 1.0",
            &format!("Content-Type: application/octet-stream; name=\"{id}.sbd\""),
            &format!("Content-Disposition: attachment; filename=\"{id}.sbd\""),
            "Content-Transfer-Encoding: base64",
        ] {
            assert!(unfolded.split("\r\n").any(|found| found == line), "{line}:\n{mail}");
        }
        assert!(mail.ends_with("--=_part--"), "{mail}");
        let parts = MailParts::parse(mail.as_bytes()).unwrap();
        assert_eq!(parts.attachment, Some((format!("{id}.sbd"), payload)));
    }
}

#[test]
fn no_damage_makes_reading_panic() {
    let attached = format!("Content-Type: message/rfc822\n\n{}", standard());
    let mails = [standard(), multipart("Subject: Fwd\n", &[&attached]), inline(FIELDS, "/wAK")];
    let (mut random, mut readable) = (rand::rngs::StdRng::seed_from_u64(1), 0);
    for mail in mails.iter().cycle().take(3000) {
        let mut bytes = mail.clone().into_bytes();
        let at = random.random_range(0..bytes.len());
        match random.random_range(0..3) {
            0 => bytes.truncate(at),
            1 => bytes[at] = random.random(),
            _ => drop(bytes.splice(at..=at, "İ\n".bytes())),
        }
        readable += unpack(&bytes).iter().filter(|mail| Mail::parse(mail).is_ok()).count();
    }
    assert!((1000..3000).contains(&readable), "{readable}");
}
