//! Takes the MIME off a mail, and leaves its subject, its text and its `.sbd` attachment.

use std::borrow::Cow;

use mail_parser::decoders::base64::base64_decode;
use mail_parser::decoders::quoted_printable::quoted_printable_decode;
use mail_parser::{Encoding, Message, MessageParser, MessagePart, MimeHeaders, PartType};

use super::Error;
use crate::text;
use crate::time::Time;

/// The parts of a mail that the gateway uses.
pub struct Letter {
    pub subject: String,
    pub message_id: Option<String>,
    pub date: Option<Time>,
    /// Its lines end with `\n`.
    pub text: String,
    /// The name and the content.
    pub attachment: Option<(String, Vec<u8>)>,
}

impl Letter {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = as_sent(bytes);
        let message = MessageParser::new().parse(&bytes).ok_or(Error::NoMail)?;
        if message.subject().is_none() && message.from().is_none() {
            return Err(Error::NoMail);
        }
        let is_payload = |part: &MessagePart<'_>| has_extension(part, ".sbd");
        let texts = message.text_bodies().enumerate().filter(|(_, part)| !is_payload(part));
        let texts: Vec<_> = texts.filter_map(|(index, _)| message.body_text(index)).collect();
        let attachment = message.parts.iter().find(|part| is_payload(part)).map(|part| {
            let name = part.attachment_name().unwrap_or_default().to_owned();
            Ok((name, content(&message, part).ok_or(Error::BrokenAttachment)?))
        });
        let date = message.date().filter(|date| date.is_valid());
        Ok(Self {
            subject: message.subject().unwrap_or_default().to_owned(),
            message_id: message.message_id().map(str::to_owned),
            date: date.and_then(|date| Time::from_millis(date.to_timestamp() * 1000)),
            text: texts.join("\n").replace("\r\n", "\n"),
            attachment: attachment.transpose()?,
        })
    }
}

/// The bytes of each mail that is attached to this one.
pub fn attached_mails(bytes: &[u8]) -> Vec<Vec<u8>> {
    let bytes = as_sent(bytes);
    let Some(message) = MessageParser::new().parse(&bytes) else { return Vec::new() };
    let mail = |part: &MessagePart<'_>| match &part.body {
        PartType::Message(inner) => Some(inner.raw_message().to_vec()),
        _ if has_extension(part, ".eml") => content(&message, part),
        _ => None,
    };
    message.parts.iter().filter_map(mail).collect()
}

/// Undoes what saving a mail as a text file may do: UTF-16, a byte-order mark, other line ends.
fn as_sent(bytes: &[u8]) -> Cow<'_, [u8]> {
    let is_utf16 = bytes.iter().take(4).any(|byte| *byte == 0);
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let line_end = bytes.iter().position(|byte| b"\r\n".contains(byte)).map(|at| &bytes[at..]);
    let decoded = match line_end {
        _ if is_utf16 => text::decode(bytes).0,
        Some([b'\r', b'\r', b'\n', ..]) => text::decode(bytes).0.replace("\n\n", "\n"),
        Some([b'\r', next, ..]) if *next != b'\n' => text::decode(bytes).0,
        _ => return bytes.trim_ascii_start().into(),
    };
    decoded.trim_ascii_start().as_bytes().to_vec().into()
}

fn has_extension(part: &MessagePart<'_>, extension: &str) -> bool {
    part.attachment_name().is_some_and(|name| name.trim().to_lowercase().ends_with(extension))
}

/// The exact bytes. The parser would convert those of a part that some program has labelled text.
fn content(message: &Message<'_>, part: &MessagePart<'_>) -> Option<Vec<u8>> {
    let raw = || message.raw_message.get(part.offset_body as usize..part.offset_end as usize);
    match (&part.body, part.encoding) {
        _ if part.is_encoding_problem => None,
        (PartType::Binary(bytes) | PartType::InlineBinary(bytes), _) => Some(bytes.to_vec()),
        (_, Encoding::Base64) => base64_decode(raw()?),
        (_, Encoding::QuotedPrintable) => quoted_printable_decode(raw()?),
        (_, Encoding::None) => raw().map(<[u8]>::to_vec),
    }
}
