//! E-mail addresses, as a config writes them.

use std::fmt;
use std::str::FromStr;

use burstline_core::values;
use serde::{Deserialize, Deserializer};

/// `name@domain`, in characters that are safe in a header and in an SMTP command.
#[derive(Clone, Debug, PartialEq)]
pub struct MailAddress(String);

impl MailAddress {
    pub fn domain(&self) -> &str {
        self.0.rsplit('@').next().unwrap_or_default()
    }
}

impl FromStr for MailAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_made_of = |part: &str, others: &str| {
            !part.is_empty()
                && part.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
        };
        match text.split_once('@') {
            Some((name, domain)) if is_made_of(name, ".-_+='*") && is_made_of(domain, ".-") => {
                Ok(Self(text.to_owned()))
            }
            _ => Err("that is not a bare address"),
        }
    }
}

impl fmt::Display for MailAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for MailAddress {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        values::parsed(deserializer, "a mail address such as \"fleet@example.org\"")
    }
}

/// An allowed sender: one address, or every address of a domain if it starts with `*@`.
#[derive(Clone, Debug, PartialEq)]
pub struct Sender(MailAddress);

impl Sender {
    pub fn matches(&self, address: &str) -> bool {
        match self.0.0.strip_prefix("*@") {
            Some(domain) => {
                address.split_once('@').is_some_and(|(_, its)| its.eq_ignore_ascii_case(domain))
            }
            None => self.0.0.eq_ignore_ascii_case(address),
        }
    }
}

impl<'de> Deserialize<'de> for Sender {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let expected = "a sender such as \"gateway@example.org\" or \"*@example.org\"";
        values::parsed(deserializer, expected).map(Self)
    }
}
