//! One mail in all the forms that servers, clients and editors give it.

use std::fs;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use mail_parser::{MessageParser, MimeHeaders};
use serde_json::{Value, json};

use super::mail;
use crate::rig::*;

fn encoded(encoding: &str, bytes: &[u8]) -> Vec<u8> {
    let escaped = |byte: &u8| match byte.is_ascii_alphanumeric() {
        true => char::from(*byte).to_string(),
        false => format!("={byte:02X}"),
    };
    let lines = |width, end, line: &dyn Fn(&[u8]) -> String| {
        bytes.chunks(width).map(line).collect::<Vec<_>>().join(end).into_bytes()
    };
    let body = match encoding {
        "base64" => lines(57, "\r\n", &|line| BASE64_STANDARD.encode(line)),
        "quoted-printable" => lines(25, "=\r\n", &|line| line.iter().map(escaped).collect()),
        _ => bytes.to_vec(),
    };
    [format!("Content-Transfer-Encoding: {encoding}\r\n\r\n").into_bytes(), body].concat()
}

/// `parts` are each a content type and a content.
fn multipart(subject: &str, encoding: &str, parts: &[(String, Vec<u8>)]) -> Vec<u8> {
    let boundary = format!("=_{}", subject.len());
    let kind = format!("multipart/mixed;\r\n boundary=\"{boundary}\"");
    let mut mail = format!("Subject: {subject}\r\nContent-Type: {kind}\r\n").into_bytes();
    for (kind, content) in parts {
        mail.extend(format!("\r\n--{boundary}\r\nContent-Type: {kind}\r\n").bytes());
        mail.extend(encoded(encoding, content));
    }
    mail.extend(format!("\r\n--{boundary}--\r\n").bytes());
    mail
}

fn forms(original: &str) -> Vec<Vec<u8>> {
    let unix = original.replace("\r\n", "\n");
    let mut forms = Vec::from(["\n", "\r\n", "\r"].map(|end| unix.replace('\n', end).into_bytes()));
    forms.push(format!("\u{feff}{unix}").into());
    forms.push(format!("\u{feff}{unix}").encode_utf16().flat_map(u16::to_le_bytes).collect());

    let parsed = MessageParser::new().parse(original).unwrap();
    let mut parts = vec![("text/plain".to_owned(), parsed.body_text(0).unwrap().as_bytes().into())];
    parts.extend(parsed.attachments().map(|part| {
        let name = part.attachment_name().unwrap();
        (format!("application/octet-stream; name={name}"), part.contents().into())
    }));
    for encoding in ["base64", "quoted-printable", "binary"] {
        forms.push(multipart(parsed.subject().unwrap(), encoding, &parts));
        forms.push(multipart("Fwd", encoding, &[("message/rfc822".into(), original.into())]));
    }
    forms
}

/// Through `inspect`, and through `import`, to which they are all one message.
fn assert_every_form_gives(mails: &[(String, Value)]) {
    let site = Site::new(ONE_CUSTOMER);
    let _server = site.serve();
    for (number, (original, expected)) in mails.iter().enumerate() {
        let (folder, forms) = (number.to_string(), forms(original));
        fs::create_dir(site.path(&folder)).unwrap();
        for (index, form) in forms.iter().enumerate() {
            site.write(&format!("{folder}/{index:02}.eml"), form);
        }
        let totals = site.run(&["import", "--json", &folder]).json();
        assert_eq!((&totals["added"], &totals["known"]), (&json!(1), &json!(forms.len() - 1)));

        let shown = site.run(&["inspect", "--json", &folder]).ok();
        let mut events: Vec<Value> = shown.lines().map(|line| line.parse().unwrap()).collect();
        assert_eq!(events.len(), forms.len());
        events.extend(site.events(number + 1).pop());
        for (index, event) in events.iter().enumerate() {
            for (key, value) in expected.as_object().unwrap() {
                assert_eq!(&event[key], value, "form {index} of {original}");
            }
            assert_eq!((&event["source"], &event["warnings"]), (&json!("email"), &json!([])));
        }
    }
}

#[test]
fn a_mail_gives_the_same_event_in_every_form() {
    let time = "2020-03-04T06:07:08Z";
    let expected = json!({
        "imei": imei(1),
        "session": { "cdr": null, "status": 0, "momsn": 7, "mtmsn": 0, "time": time },
        "location": { "latitude": 10.5, "longitude": -20.25, "cep_km": 4 },
        "payload": "0d000ac3a90d0a",
    });
    let text = format!("Subject: SBD Msg From Unit: {}\n\nt=21.5\n", imei(2));
    assert_every_form_gives(&[
        (mail(1, 7, "\r\0\né\r\n"), expected),
        (text, json!({ "imei": imei(2), "location": null, "payload": hex::encode("t=21.5") })),
    ]);
}

#[test]
#[ignore = "needs the reference material"]
fn every_reference_mail_gives_its_values_in_every_form() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/email");
    let read = |name: &str| fs::read_to_string(folder.join(name)).unwrap();
    let expected: Value = read("expected.json").parse().unwrap();
    let mails = expected.as_object().unwrap().iter();
    let mails: Vec<_> = mails.map(|(name, values)| (read(name), values.clone())).collect();
    assert!(mails.len() >= 5);
    assert_every_form_gives(&mails);
}
