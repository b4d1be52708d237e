//! Parses an MT mail: its sender, the words of its subject, and its attachments.

use mail_parser::decoders::base64::base64_decode;
use mail_parser::{Encoding, MessageParser, MessagePart, MimeHeaders};

use super::MailAddress;
use crate::gateway::MtRefusal;

/// The most devices that one mail may name.
pub(in crate::gateway) const MAX_IMEIS: usize = 4;
/// The most characters in an attachment's name.
pub(in crate::gateway) const MAX_NAME: usize = 80;
/// The most characters of a name or a word that are kept for quoting.
const QUOTED: usize = 200;

pub(in crate::gateway) struct Request {
    pub sender: MailAddress,
    /// The words of the subject, each of which should be an IMEI.
    pub units: Vec<String>,
    pub attachments: Vec<Attachment>,
}

pub(in crate::gateway) struct Attachment {
    pub name: String,
    pub payload: Vec<u8>,
}

impl Request {
    /// Parses a mail. Returns `None` if it has no usable `From` address.
    pub(in crate::gateway) fn parse(mail: &[u8]) -> Option<Self> {
        let message = MessageParser::default().parse(mail)?;
        let words = message.subject().unwrap_or_default().split([' ', '\t', ',']);
        let attachments = message.parts.iter().filter_map(|part| {
            Some(Attachment { name: quote(part.attachment_name()?), payload: payload(part, mail) })
        });
        Some(Self {
            sender: message.from()?.first()?.address()?.parse().ok()?,
            units: words.filter(|word| !word.is_empty()).map(quote).collect(),
            attachments: attachments.collect(),
        })
    }
}

impl Attachment {
    /// The payload, if the attachment's name is valid.
    pub(in crate::gateway) fn checked(&self) -> Result<&[u8], MtRefusal> {
        if self.name.chars().count() > MAX_NAME {
            Err(MtRefusal::LongName)
        } else if !self.name.to_ascii_lowercase().ends_with(".sbd") {
            Err(MtRefusal::NoAttachment)
        } else {
            Ok(&self.payload)
        }
    }
}

/// The bytes of an attachment. A Base64 text part is decoded here, because the parser would convert
/// it to UTF-8 and so change its bytes.
fn payload(part: &MessagePart<'_>, mail: &[u8]) -> Vec<u8> {
    let raw = mail.get(part.raw_body_offset() as usize..part.raw_end_offset() as usize);
    let raw = raw.filter(|_| part.is_text() && part.encoding == Encoding::Base64);
    raw.and_then(base64_decode).unwrap_or_else(|| part.contents().to_vec())
}

/// Limits a sender's text to one line of bounded length.
fn quote(text: &str) -> String {
    text.chars().take(QUOTED).map(|c| if c.is_control() { '?' } else { c }).collect()
}
