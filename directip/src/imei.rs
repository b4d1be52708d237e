//! A device's identity, kept as the 15 ASCII digits that go on the wire.

use std::fmt;
use std::str::FromStr;

use crate::{Element, Error, ErrorKind};

/// An IMEI: the 15 digits that identify a device. IMEIs sort in numeric order.
///
/// The last digit is not checked: most Iridium IMEIs end in 0, not in a Luhn digit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Imei([u8; Imei::LEN]);

impl Imei {
    /// The number of digits.
    pub const LEN: usize = 15;

    /// Reads 15 ASCII digits.
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ImeiError> {
        if let Some(index) = bytes.iter().position(|byte| !byte.is_ascii_digit()) {
            return Err(ImeiError::NotADigit { index, byte: bytes[index] });
        }
        bytes.try_into().map(Self).map_err(|_| ImeiError::Length(bytes.len()))
    }

    /// The IMEI with this value, padded with leading zeros; `None` if it has more than 15 digits.
    pub fn from_u64(mut number: u64) -> Option<Self> {
        let mut digits = [b'0'; Self::LEN];
        for digit in digits.iter_mut().rev() {
            *digit += (number % 10) as u8;
            number /= 10;
        }
        (number == 0).then_some(Self(digits))
    }

    /// The digits as a number.
    #[inline]
    pub fn to_u64(self) -> u64 {
        self.0.iter().fold(0, |number, digit| number * 10 + u64::from(digit - b'0'))
    }

    /// The digits as text.
    #[inline]
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("an IMEI holds only ASCII digits")
    }

    /// The digits as they go on the wire.
    #[inline]
    pub fn as_bytes(&self) -> &[u8; Self::LEN] {
        &self.0
    }

    /// Reads the IMEI of an MO or MT header, whose length the caller has checked. In both, it
    /// follows a four-byte reference.
    #[inline]
    pub(crate) fn of_header(header: &Element<'_>) -> Result<Self, Error> {
        const AT: usize = 4;
        Self::from_bytes(&header.body[AT..AT + Self::LEN]).map_err(|error| {
            let index = match error {
                ImeiError::NotADigit { index, .. } => index,
                ImeiError::Length(_) => 0,
            };
            header.error_at(AT + index, ErrorKind::InvalidImei(error))
        })
    }
}

impl FromStr for Imei {
    type Err = ImeiError;

    fn from_str(text: &str) -> Result<Self, ImeiError> {
        Self::from_bytes(text.as_bytes())
    }
}

impl fmt::Display for Imei {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Imei {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Imei({self})")
    }
}

/// Why text is not an [`Imei`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ImeiError {
    /// The text is all digits, but not 15 of them.
    #[error("an IMEI has 15 digits, but this has {0}")]
    Length(usize),
    /// The text has a character that is not a digit.
    #[error("an IMEI has only digits, but character {} is '{}'", index + 1, byte.escape_ascii())]
    NotADigit {
        /// The index of the first such byte, from 0.
        index: usize,
        /// That byte.
        byte: u8,
    },
}

#[cfg(feature = "serde")]
mod as_string {
    use std::fmt;

    use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

    use super::Imei;

    impl Serialize for Imei {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.serialize_str(self.as_str())
        }
    }

    impl<'de> Deserialize<'de> for Imei {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            deserializer.deserialize_str(Visitor)
        }
    }

    struct Visitor;

    impl de::Visitor<'_> for Visitor {
        type Value = Imei;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an IMEI as a string of 15 digits")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Imei, E> {
            text.parse().map_err(E::custom)
        }
    }
}
