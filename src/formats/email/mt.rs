//! The mail that carries an MT message, and the gateway's notice of what it did with it.
//!
//! The attachment is named after the message's id. A notice repeats that name, and is matched to
//! the message by it. Nobody who has not seen the message can guess the name.

use burstline_core::event::Id;
use burstline_core::text;
use burstline_core::time::Time;
use burstline_directip::Imei;
use mail_builder::MessageBuilder;
use mail_builder::headers::content_type::ContentType;
use mail_builder::headers::raw::Raw;
use mail_builder::mime::MimePart;
use serde::{Deserialize, Serialize};

use super::Error;
use super::address::MailAddress;
use super::body::{self, Body};
use super::mime::MailParts;

const FILE_NAME: &str = "Attachment Filename";

/// A disposition notice.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    /// The device and the message, if the attachment has a name that [`compose`] gives.
    pub about: Option<(Imei, Id)>,
    pub disposition: Disposition,
}

/// What the gateway did with an MT message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Disposition {
    Queued { mtmsn: u16, position: Option<u16> },
    Refused { reason: String },
}

impl Notice {
    /// Reads a notice, or returns `None` if the mail is not one. Only the subject decides that,
    /// because a device cannot write the subject.
    pub(super) fn read(mail_parts: &MailParts) -> Result<Option<Self>, Error> {
        let subject = Body::new(&mail_parts.subject).unwrapped();
        let Some(verdict) = body::after(&subject, "Terminated Message") else { return Ok(None) };
        let body = Body::new(&mail_parts.text);
        let text = body.unwrapped();
        let number = |phrase| body::first_word(body::after(&text, phrase)?).parse().ok();
        let disposition = if body::after(verdict, "Not Queued").is_some() {
            let reason = body::after(&text, "Reason:").unwrap_or("it gives no reason");
            Disposition::Refused { reason: text::one_line(&text::shorten(reason.trim(), 200)) }
        } else if body::after(verdict, "Queued").is_some() {
            let mtmsn = number("MTMSN is").ok_or(Error::Missing("The MTMSN is"))?;
            Disposition::Queued { mtmsn, position: number("is number") }
        } else {
            return Ok(None);
        };
        let about = || {
            let name = body::first_word(body::after(&text, FILE_NAME)?.strip_prefix(':')?.trim());
            Some((body.number("IMEI").ok()??, name.split('.').next()?.parse().ok()?))
        };
        Ok(Some(Self { about: about(), disposition }))
    }
}

/// Writes the mail for one MT message. It has no final line end, because the SMTP client adds one.
pub fn compose(
    from: &MailAddress,
    to: &MailAddress,
    imei: Imei,
    id: Id,
    payload: &[u8],
    now: Time,
) -> Vec<u8> {
    let name = format!("{id}.sbd");
    let text = ContentType::new("text/plain").attribute("charset", "us-ascii");
    let binary = ContentType::new("application/octet-stream").attribute("name", &name);
    let parts = vec![MimePart::new(text, ""), MimePart::new(binary, payload).attachment(&name)];
    // The default boundary is made from the clock. This one cannot occur in Base64.
    let mixed = ContentType::new("multipart/mixed").attribute("boundary", "=_part");

    let mut mail = Vec::new();
    MessageBuilder::new()
        // A `MailAddress` needs no escaping, so it is written bare.
        .header("From", Raw::new(from.to_string()))
        .header("To", Raw::new(to.to_string()))
        .subject(imei.as_str())
        .date(now.timestamp().as_second())
        // Each attempt has its own Message-ID, or a server might drop a retry as a duplicate.
        .message_id(format!("{id}.{}@{}", now.millis(), from.domain()))
        .body(MimePart::new(mixed, parts))
        .serialize(&mut mail);
    mail.truncate(mail.trim_ascii_end().len());
    mail
}
