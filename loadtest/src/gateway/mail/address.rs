//! A mail address that is safe to put in a header and in an SMTP command.

use std::fmt;
use std::str::FromStr;

/// The longest address that SMTP allows.
const MAX_LEN: usize = 254;

/// A mail address: `name@domain`, in ASCII, with no space, quote or angle bracket.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct MailAddress(String);

/// The error for text that is not a [`MailAddress`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a mail address is name@domain, in ASCII and with no spaces")]
#[non_exhaustive]
pub struct MailAddressError;

impl MailAddress {
    /// The address as it was given.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for MailAddress {
    type Err = MailAddressError;

    fn from_str(text: &str) -> Result<Self, MailAddressError> {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"<>()\\\",;@".contains(&byte);
        let is_part = |part: &str| !part.is_empty() && part.bytes().all(is_plain);
        match text.split_once('@') {
            Some((name, domain)) if is_part(name) && is_part(domain) && text.len() <= MAX_LEN => {
                Ok(Self(text.to_owned()))
            }
            _ => Err(MailAddressError),
        }
    }
}

impl fmt::Display for MailAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
