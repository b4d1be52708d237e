//! Parses the MIME structure of a mail into its subject, its text and its `.sbd` attachment.

use std::borrow::Cow;

use burstline_core::text;
use burstline_core::time::Time;
use mail_parser::decoders::base64::base64_decode;
use mail_parser::decoders::charsets::map::charset_decoder;
use mail_parser::decoders::html::html_to_text;
use mail_parser::decoders::quoted_printable::quoted_printable_decode;
use mail_parser::{Encoding, MessageParser, MessagePart, MimeHeaders};

use super::Error;

/// The parts of a mail that the gateway uses.
pub struct MailParts {
    pub subject: String,
    pub message_id: Option<String>,
    pub date: Option<Time>,
    /// The text, with `\n` as its line end.
    pub text: String,
    /// The name and the content of the first `.sbd` attachment.
    pub attachment: Option<(String, Vec<u8>)>,
    /// Whether another `.sbd` attachment has different content.
    pub has_more_payloads: bool,
    /// The text after the last MIME part.
    pub epilogue: String,
    /// Whether a part was left out because it is cut short or wrongly encoded.
    pub is_damaged: bool,
}

impl MailParts {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = as_sent(bytes);
        let flat = flattened(&bytes);
        let message = MessageParser::new().parse(&flat).ok_or(Error::NoMail)?;
        if message.subject().is_none() && message.from().is_none() {
            return Err(Error::NoMail);
        }
        let is_payload = |part: &MessagePart<'_>| has_extension(part, ".sbd");
        let texts = message.text_bodies().filter(|part| part.is_text() && !is_payload(part));
        let texts: Vec<_> = texts.filter_map(|part| plain_text(&bytes, part)).collect();
        let attachment = message.parts.iter().find(|part| is_payload(part)).and_then(|part| {
            let name = part.attachment_name().unwrap_or_default().to_owned();
            Some((name, content(&bytes, part)?))
        });
        let first = attachment.as_ref().map(|(_, content)| content);
        let mut others = message.parts.iter().filter(|part| is_payload(part)).skip(1);
        let has_more_payloads = others.any(|part| content(&bytes, part).as_ref() != first);
        let end = message.parts.last().map_or(bytes.len(), |part| part.offset_end as usize);
        let date = message.date().filter(|date| date.is_valid());
        Ok(Self {
            subject: message.subject().unwrap_or_default().to_owned(),
            message_id: message.message_id().map(str::to_owned),
            date: date.and_then(|date| Time::from_millis(date.to_timestamp() * 1000)),
            text: texts.join("\n").replace("\r\n", "\n"),
            attachment,
            has_more_payloads,
            epilogue: String::from_utf8_lossy(bytes.get(end..).unwrap_or_default()).into_owned(),
            is_damaged: message.parts.iter().any(|part| part.is_encoding_problem),
        })
    }

    /// Whether the subject has "Re:", "Fwd:" or their like in any language, before its own colon.
    pub fn is_reply_or_forward(&self) -> bool {
        self.subject.matches(':').count() > 1
    }
}

/// The bytes of each mail that is attached to this one.
pub fn attached_mails(bytes: &[u8]) -> Vec<Vec<u8>> {
    let bytes = as_sent(bytes);
    let flat = flattened(&bytes);
    let Some(message) = MessageParser::new().parse(&flat) else { return Vec::new() };
    let is_digest = message.parts.iter().any(|part| part.is_content_type("multipart", "digesx"));
    let is_mail = |part: &&MessagePart<'_>| match part.content_type() {
        _ if part.offset_header == 0 => false,
        Some(kind) => kind.ctype() == "message" || has_extension(part, ".eml"),
        None => is_digest,
    };
    message.parts.iter().filter(is_mail).filter_map(|part| content(&bytes, part)).collect()
}

/// A copy in which the subtypes that hold mails end in `x`, so that the parser does not enter them.
/// It would follow them to any depth, and overflow the stack. Content is never taken from the copy.
fn flattened(bytes: &[u8]) -> Vec<u8> {
    let mut flat = bytes.to_vec();
    for (start, word) in bytes.windows(6).enumerate() {
        if [b"rfc822", b"global", b"digest"].iter().any(|kind| word.eq_ignore_ascii_case(*kind)) {
            flat[start + 5] = b'x';
        }
    }
    flat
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

/// The exact bytes of a part, even of a payload that some program has labelled as text.
fn content(mail: &[u8], part: &MessagePart<'_>) -> Option<Vec<u8>> {
    let raw = mail.get(part.offset_body as usize..part.offset_end as usize)?;
    match part.encoding {
        _ if part.is_encoding_problem => None,
        Encoding::Base64 => base64_decode(raw),
        Encoding::QuotedPrintable => quoted_printable_decode(raw),
        Encoding::None => Some(raw.to_vec()),
    }
}

fn plain_text(mail: &[u8], part: &MessagePart<'_>) -> Option<String> {
    let bytes = content(mail, part)?;
    let charset = part.content_type().and_then(|kind| kind.attribute("charset"));
    // Mail that claims to be ASCII has UTF-8 in it once someone has edited it.
    let charset = charset.filter(|name| !name.eq_ignore_ascii_case("us-ascii"));
    let text = match charset.and_then(|name| charset_decoder(name.as_bytes())) {
        Some(decode) => decode(&bytes),
        None => String::from_utf8_lossy(&bytes).into_owned(),
    };
    Some(if part.is_text_html() { html_to_text(&text) } else { text })
}
