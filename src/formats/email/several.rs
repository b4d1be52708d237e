//! Detects a mail that holds several messages. Reading it would give the first and lose the others.

use std::collections::BTreeSet;

use super::body::{self, Body};
use super::mime::MailParts;
use super::mo::{MOMSN, SUBJECT, TIME};

/// Whether other mails follow this one in its file, or it quotes several different ones.
pub fn holds_several_messages(mail_parts: &MailParts) -> bool {
    let (subject, body) = (Body::new(&mail_parts.subject), Body::new(&mail_parts.text));
    let differ = |values: &[String]| {
        values
            .iter()
            .map(|value| value.trim_end_matches(|c: char| !c.is_ascii_digit()))
            .collect::<BTreeSet<_>>()
            .len()
            > 1
    };
    let (own, quoted) = (subject.all(SUBJECT, 1), body.all(&format!("Subject: {SUBJECT}"), 1));
    let (momsns, times) = (body.all(MOMSN, 1), body.all(TIME, 5));

    // Inline text and notices have no session fields, so only their subjects show where they start.
    let is_notice = body::after(&mail_parts.subject, "Terminated Message").is_some();
    let is_text = !own.is_empty() && !mail_parts.is_reply_or_forward();
    let mails = usize::from(is_text) + quoted.len();
    has_trailing_message(mail_parts)
        || mail_parts.has_more_payloads
        || (times.is_empty() && mails > 1)
        || (is_notice && !quoted.is_empty())
        || differ(&times)
        || (times.len() > 1 && differ(&momsns))
        || (!quoted.is_empty() && differ(&[own, quoted].concat()))
}

/// Whether a message lies after the last MIME part, as when files are joined end to end.
pub fn has_trailing_message(mail_parts: &MailParts) -> bool {
    [SUBJECT, TIME].iter().any(|phrase| body::after(&mail_parts.epilogue, phrase).is_some())
}
