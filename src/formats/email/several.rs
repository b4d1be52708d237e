//! Tells a mail that holds several messages. Reading it would give the first, and lose the rest.

use std::collections::BTreeSet;

use super::body::{self, Body};
use super::mime::Letter;
use super::mo::{MOMSN, SUBJECT, TIME};

/// Whether other mails follow this one in its file, or it quotes several different ones.
pub fn holds_several(letter: &Letter) -> bool {
    let (subject, body) = (Body::new(&letter.subject), Body::new(&letter.text));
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

    // Inline text and notices have no session's lines, so only their subjects show where they start.
    let is_notice = body::after(&letter.subject, "Terminated Message").is_some();
    let is_text = !own.is_empty() && !letter.is_reply_or_forward();
    let mails = usize::from(is_text) + quoted.len();
    is_followed(letter)
        || letter.has_more_payloads
        || (times.is_empty() && mails > 1)
        || (is_notice && !quoted.is_empty())
        || differ(&times)
        || (times.len() > 1 && differ(&momsns))
        || (!quoted.is_empty() && differ(&[own, quoted].concat()))
}

/// Whether a message lies after the last MIME part, as when files are joined end to end.
pub fn is_followed(letter: &Letter) -> bool {
    [SUBJECT, TIME].iter().any(|phrase| body::after(&letter.epilogue, phrase).is_some())
}
