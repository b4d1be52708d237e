//! The gateway's e-mail, read and written. It has no I/O.
//!
//! Reading gives the same result for a mail however it was wrapped, encoded or forwarded, because
//! an event's id is made from that result.

mod address;
mod attachment;
mod body;
mod message;
mod mime;
mod mo;
mod mt;
mod saved;
mod several;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub use address::{MailAddress, Sender};
pub use attachment::Attachment;
use bytesize::ByteSize;
pub use message::Mo;
use mime::MailParts;
pub use mt::{Disposition, Notice, compose};
pub use saved::rebuild;

/// The size limit for one mail. The gateway's longest has about 4 KiB, and the rest is room for
/// what forwarding adds.
pub const MAX_MAIL: ByteSize = ByteSize::kib(256);

/// How often a mail may have been forwarded as an attachment.
const MAX_FORWARDS: usize = 4;

/// A mail from the gateway.
#[derive(Debug, PartialEq)]
pub enum Mail {
    Mo(Mo),
    Notice(Notice),
}

/// Why some bytes are not a [`Mail`].
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("it is not an e-mail: it has neither a subject nor a sender")]
    NoMail,
    #[error("it is larger than the limit of {MAX_MAIL} for one mail")]
    TooLarge,
    #[error("the mail is not about an SBD session")]
    Unrelated,
    #[error("the mail names no IMEI of 15 digits, in its subject or as its attachment's name")]
    NoImei,
    #[error("the mail has no line `{0}`; it may be cut short")]
    Missing(&'static str),
    #[error("the mail's `{0}` cannot be read: `{1}`")]
    Unreadable(&'static str, String),
    #[error("the mail is cut short, or wrongly encoded")]
    Damaged,
    #[error(
        "a reply or an inline forward does not show where the device's text starts and ends; \
         forward the mail as an attachment"
    )]
    QuotedText,
    #[error("the mail is a reply or a forward that quotes a session without its payload")]
    Quotation,
    #[error(
        "the mail states a payload of {0} bytes, and holds none; a mail filter may have removed \
         the attachment"
    )]
    NoPayload(usize),
    #[error(
        "it holds several messages in one mail; save each mail as its own file or all as an \
         mbox, or forward them as attachments"
    )]
    Several,
}

impl Mail {
    /// Reads one of the mails that [`unpack`] gives. It must hold one message, and all of it.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.len() as u64 > MAX_MAIL.0 {
            return Err(Error::TooLarge);
        }
        let mail_parts = MailParts::parse(bytes)?;
        if several::holds_several_messages(&mail_parts) {
            return Err(Error::Several);
        }
        match Notice::read(&mail_parts)? {
            Some(notice) => Ok(Self::Notice(notice)),
            None => {
                let mo = Mo::read(&mail_parts)?;
                mo.check_payload(&mail_parts)?;
                Ok(Self::Mo(mo))
            }
        }
    }
}

/// Reads a mail that the journal has stored as an MO message. It skips the checks of
/// [`Mail::parse`], because a mail that an earlier release accepted must still yield its event.
pub fn read_stored(bytes: &[u8]) -> Result<Mo, Error> {
    Mo::read(&MailParts::parse(bytes)?)
}

/// The gateway's mails that are attached to this one, or else the mail itself.
pub fn unpack(bytes: &[u8]) -> Vec<Cow<'_, [u8]>> {
    let fits = bytes.len() as u64 <= MAX_MAIL.0;
    match forwarded(bytes, if fits { MAX_FORWARDS } else { 0 }) {
        none if none.is_empty() => vec![bytes.into()],
        _ if MailParts::parse(bytes)
            .is_ok_and(|mail_parts| several::has_trailing_message(&mail_parts)) =>
        {
            vec![bytes.into()]
        }
        mails => mails.into_iter().map(Cow::Owned).collect(),
    }
}

fn forwarded(bytes: &[u8], depth: usize) -> Vec<Vec<u8>> {
    let Some(depth) = depth.checked_sub(1) else { return Vec::new() };
    let innermost = |mail: Vec<u8>| match forwarded(&mail, depth) {
        deeper if !deeper.is_empty() => deeper,
        _ if matches!(Mail::parse(&mail), Err(Error::NoMail | Error::Unrelated)) => Vec::new(),
        _ => vec![mail],
    };
    mime::attached_mails(bytes).into_iter().flat_map(innermost).collect()
}
