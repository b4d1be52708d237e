//! Writes the gateway's mails: the report of a session, and the disposition notice for an MT mail.
//!
//! Invariant: a sender's text appears in a header only as a checked address or IMEI. In a body, it
//! cannot start a new line.

use base64::prelude::{BASE64_STANDARD, Engine};
use burstline_directip::{Imei, MAX_MT_QUEUE, MoHeader, MoLocation, SessionStatus};
use mail_builder::MessageBuilder;
use mail_builder::headers::content_type::ContentType;
use mail_builder::headers::raw::Raw;
use mail_builder::mime::MimePart;

use super::{Attachment, MAX_IMEIS, MAX_NAME, MailAddress};
use crate::fleet::Session;
use crate::gateway::{MtRefusal, Time};

/// The real gateway's sender address, so that a receiver's allow-list needs no change.
const SENDER: &str = "sbdservice@sbd.iridium.com";
/// The number of bytes that make a line of 76 characters in Base64.
const BYTES_PER_LINE: usize = 57;

/// How a mail carries a payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MailFormat {
    /// The payload is an attachment.
    Standard,
    /// The payload is in Base64, below the session's fields.
    InlineBinary,
    /// The payload is the whole body, with `^` for each byte that is not printable ASCII. The mail
    /// has no session fields.
    InlineText,
}

/// The contents of a disposition notice: the result for one attachment and one word of the subject.
pub(in crate::gateway) struct Notice<'a> {
    /// The word of the subject, or `None` if the subject is empty.
    pub unit: Option<&'a str>,
    pub attachment: Option<&'a Attachment>,
    /// The MTMSN and the queue position, or the reason for the refusal.
    pub verdict: Result<(u16, usize), MtRefusal>,
}

/// The writer of mails. It gives each a date and a unique Message-ID.
#[derive(Clone, Debug, Default)]
pub(in crate::gateway) struct Composer {
    written: u64,
    /// The time that mails are to show, in place of the virtual one.
    pub stamp: Option<Time>,
}

impl Composer {
    pub(in crate::gateway) fn session(
        &mut self,
        now: Time,
        to: &MailAddress,
        format: MailFormat,
        session: &Session,
    ) -> Vec<u8> {
        let Session { header, payload, .. } = session;
        let body = match format {
            MailFormat::InlineText => text(payload.iter().copied().map(printable).collect()),
            _ if payload.is_empty() => text(fields(session)),
            MailFormat::InlineBinary => {
                let lines =
                    payload.chunks(BYTES_PER_LINE).map(|l| BASE64_STANDARD.encode(l) + "\n");
                text(fields(session) + "\n\n\n\n" + &lines.collect::<String>())
            }
            MailFormat::Standard => {
                // The real gateway declares this type, though it compresses nothing.
                let kind = ContentType::new("application/x-zip-compressed");
                let file = MimePart::new(kind.attribute("name", "SBMmessage.sbd"), &payload[..])
                    .attachment(format!("{}_{:06}.sbd", header.imei, header.momsn));
                let boundary = format!("SBD.Boundary.{}", header.cdr);
                let mixed = ContentType::new("multipart/mixed").attribute("boundary", boundary);
                let report = text(fields(session) + "\nMessage is Attached.\n").inline();
                MimePart::new(mixed, vec![report, file])
            }
        };
        self.mail(now, to, &format!("SBD Msg From Unit: {}", header.imei), body)
    }

    pub(in crate::gateway) fn notice(
        &mut self,
        now: Time,
        to: &MailAddress,
        Notice { unit, attachment, verdict }: Notice<'_>,
    ) -> Vec<u8> {
        let named = match unit {
            None => "(No IMEI specified)",
            Some(word) if word.parse::<Imei>().is_err() => "(Invalid IMEI specified)",
            Some(imei) => imei,
        };
        let unit = unit.unwrap_or("(none specified)");
        let (subject, was, ending) = match verdict {
            Ok((mtmsn, place)) => (
                format!("SBD Mobile-Terminated Message Queued for Unit: {named}"),
                "was",
                format!("The MTMSN is {mtmsn}, and the message is number {place} in the queue"),
            ),
            Err(refusal) => (
                format!("Error: SBD Mobile-Terminated Message Not Queued for Unit: {named}"),
                "was not",
                format!("\nReason: {}", reason(refusal, unit)),
            ),
        };
        let file = attachment.map_or_else(String::new, |Attachment { name, payload }| {
            format!("Attachment Filename: {name}\nAttachment Size: {} bytes\n", payload.len())
        });
        let body = format!(
            "The following mobile-terminated message {was} queued for delivery:\n\n\
             IMEI: {unit}\nTime: {}\n{file}{ending}\n",
            date(self.stamp.unwrap_or(now)),
        );
        self.mail(now, to, &subject, text(body))
    }

    fn mail(&mut self, now: Time, to: &MailAddress, subject: &str, body: MimePart<'_>) -> Vec<u8> {
        self.written += 1;
        let micros = now.since(Time::default()).as_micros();
        let mut mail = Vec::new();
        MessageBuilder::new()
            .from(SENDER)
            .to(to.as_str())
            .date(self.stamp.unwrap_or(now).timestamp().as_second())
            .message_id(format!("{micros}.{}@gateway.invalid", self.written))
            // As text, a long subject would be turned into encoded words.
            .header("Subject", Raw::new(subject))
            .body(body)
            .serialize(&mut mail);
        mail
    }
}

fn text(body: String) -> MimePart<'static> {
    let charset = if body.is_ascii() { "US-ASCII" } else { "UTF-8" };
    MimePart::new(ContentType::new("text/plain").attribute("charset", charset), body)
}

fn printable(byte: u8) -> char {
    if byte == b' ' || byte.is_ascii_graphic() { byte.into() } else { '^' }
}

fn date(time: Time) -> String {
    time.timestamp().strftime("%a %b %e %H:%M:%S %Y").to_string()
}

fn fields(session: &Session) -> String {
    let MoHeader { status, momsn, mtmsn, time, .. } = session.header;
    let place = session.location.map_or_else(String::new, |MoLocation { coordinates, cep_km }| {
        let (latitude, longitude) = (coordinates.latitude(), coordinates.longitude());
        format!(
            "\nUnit Location: Lat = {latitude:.6} Long = {longitude:.6}\nCEPradius = {cep_km}\n"
        )
    });
    format!(
        "MOMSN: {momsn}\nMTMSN: {mtmsn}\nTime of Session (UTC): {}\n\
         Session Status: {:02} - {}\nMessage Size (bytes): {}\n{place}",
        date(Time::from_unix(time.into())),
        u8::from(status),
        status_text(status),
        session.payload.len(),
    )
}

fn status_text(status: SessionStatus) -> &'static str {
    match status {
        SessionStatus::COMPLETED => "Transfer OK",
        SessionStatus::MT_TOO_LARGE => "MT Message Too Large",
        SessionStatus::POOR_LOCATION => "Transfer OK Bad Location",
        SessionStatus::TIMEOUT => "SBD Timeout",
        SessionStatus::MO_TOO_LARGE => "MO Message Too Large",
        SessionStatus::LINK_LOST => "Incomplete Transfer",
        SessionStatus::PROTOCOL_ANOMALY => "SBD Protocol Error",
        SessionStatus::PROHIBITED => "SBD Denial",
        _ => "Unknown",
    }
}

/// The text that a notice gives for a refusal. Receivers match on it, so it has the real gateway's
/// words wherever those are known.
fn reason(refusal: MtRefusal, unit: &str) -> String {
    match refusal {
        MtRefusal::InvalidImei if unit.len() != Imei::LEN => {
            format!("IMEI length ({}) is invalid - must be 15 characters.", unit.len())
        }
        MtRefusal::InvalidImei => "The IMEI must be all digits.".to_owned(),
        MtRefusal::NoImei => "The subject names no IMEI.".to_owned(),
        MtRefusal::TooManyImeis => format!("The subject names more than {MAX_IMEIS} IMEIs."),
        MtRefusal::NotProvisioned => {
            format!("The IMEI ({unit}) is not provisioned on the SBD system.")
        }
        MtRefusal::NoAttachment => {
            "No attachment with a '.sbd' file extension was found".to_owned()
        }
        MtRefusal::LongName => format!("The file name is over {MAX_NAME} characters."),
        MtRefusal::Empty => "The attachment is empty.".to_owned(),
        MtRefusal::TooLarge { max } => {
            format!("Payload size is too large (max size allowed is {max} bytes).")
        }
        MtRefusal::QueueFull => format!(
            "Mobile-termination message queue for the IMEI is full (max of {MAX_MT_QUEUE} allowed)."
        ),
        MtRefusal::NoRoom => "The gateway has no room for more messages.".to_owned(),
    }
}
