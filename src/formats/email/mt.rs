//! The mail that carries an MT message, and the gateway's notice of what it did with it.
//!
//! The attachment is named after the message's id. A notice repeats that name, and is matched to
//! the message by it. Nobody who has not seen the message can guess the name.

use base64::prelude::{BASE64_STANDARD, Engine};
use burstline_core::event::Id;
use burstline_core::text;
use burstline_core::time::Time;
use burstline_directip::Imei;
use jiff::fmt::rfc2822::DateTimePrinter;
use serde::{Deserialize, Serialize};

use super::Error;
use super::address::MailAddress;
use super::body::{self, Body};
use super::mime::MailParts;

const FILE_NAME: &str = "Attachment Filename";

/// What fills a line of 76 characters in Base64.
const BYTES_A_LINE: usize = 57;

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

/// The mail for one message, without a last line end. Nothing in it needs escaping.
pub fn compose(
    from: &MailAddress,
    to: &MailAddress,
    imei: Imei,
    id: Id,
    payload: &[u8],
    now: Time,
) -> Vec<u8> {
    let date = DateTimePrinter::new().timestamp_to_string(&now.timestamp());
    let date = date.expect("a time is in the years 0 to 9999").replace("-0000", "+0000");
    let lines = payload.chunks(BYTES_A_LINE).map(|line| BASE64_STANDARD.encode(line));
    // Each attempt has a Message-ID of its own, or a server might drop a wanted copy.
    let mail = format!(
        "From: {from}\n\
         To: {to}\n\
         Subject: {imei}\n\
         Date: {date}\n\
         Message-ID: <{id}.{millis}@{domain}>\n\
         MIME-Version: 1.0\n\
         Content-Type: multipart/mixed; boundary=\"=_part\"\n\
         \n\
         --=_part\n\
         Content-Type: text/plain; charset=us-ascii\n\
         \n\
         \n\
         --=_part\n\
         Content-Type: application/octet-stream; name=\"{id}.sbd\"\n\
         Content-Disposition: attachment; filename=\"{id}.sbd\"\n\
         Content-Transfer-Encoding: base64\n\
         \n\
         {content}\n\
         --=_part--",
        millis = now.millis(),
        domain = from.domain(),
        content = lines.collect::<Vec<_>>().join("\n"),
    );
    mail.replace('\n', "\r\n").into_bytes()
}
