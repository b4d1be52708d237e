//! Which customer a device belongs to.

use std::collections::hash_map::Entry;
use std::fmt;
use std::str::FromStr;

use burstline_core::text::is_invisible;
use burstline_core::values;
use burstline_directip::Imei;
use foldhash::HashMap;
use serde::{Deserialize, Deserializer};

const DIGITS: u32 = 15;

/// One IMEI, or all that start with some digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pattern {
    digits: u32,
    prefix: u64,
}

impl Pattern {
    pub const ALL: Self = Self { digits: 0, prefix: 0 };

    /// Reads one IMEI as people type or paste it: with spaces, dashes or invisible marks.
    pub fn imei(text: &str) -> Result<Imei, PatternError> {
        let single = text.parse::<Self>()?.single().filter(|_| !text.contains('*'));
        single.ok_or(PatternError::Character('*'))
    }

    /// The number of leading digits that an IMEI must match.
    pub fn digits(self) -> u32 {
        self.digits
    }

    /// The IMEI, unless this is a prefix.
    pub fn single(self) -> Option<Imei> {
        Imei::from_u64(self.prefix).filter(|_| self.digits == DIGITS)
    }

    /// Every pattern that matches the device, longest first.
    pub fn matching(imei: Imei) -> impl Iterator<Item = Self> {
        (0..=DIGITS).rev().map(move |digits| Self::of(imei, digits))
    }

    fn of(imei: Imei, digits: u32) -> Self {
        Self { digits, prefix: imei.to_u64() / 10_u64.pow(DIGITS - digits) }
    }
}

/// Why some text is not a [`Pattern`].
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PatternError {
    #[error(
        "a spreadsheet has turned the IMEI into a rounded number; \
         format the column as text and enter the IMEIs again"
    )]
    Rounded,
    #[error("{0:?} is not a digit")]
    Character(char),
    #[error("it has {0} digits, and an IMEI has 15")]
    Length(usize),
}

impl FromStr for Pattern {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        if text.contains(['e', 'E']) && text.replace(',', ".").parse::<f64>().is_ok() {
            return Err(PatternError::Rounded);
        }
        let (text, is_prefix) = text.strip_suffix('*').map_or((text, false), |start| (start, true));
        let digits: Vec<u32> = text
            .chars()
            .filter(|c| !c.is_whitespace() && !is_invisible(*c) && !"-‐‑–".contains(*c))
            .map(|c| c.to_digit(10).ok_or(PatternError::Character(c)))
            .collect::<Result<_, _>>()?;
        if digits.len() > DIGITS as usize || (digits.len() < DIGITS as usize && !is_prefix) {
            return Err(PatternError::Length(digits.len()));
        }
        let prefix = digits.iter().fold(0, |number, digit| number * 10 + u64::from(*digit));
        Ok(Self { digits: digits.len() as u32, prefix })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.digits {
            0 => f.write_str("*"),
            DIGITS => write!(f, "{:015}", self.prefix),
            digits => write!(f, "{:01$}*", self.prefix, digits as usize),
        }
    }
}

impl serde::Serialize for Pattern {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Pattern {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        values::parsed(deserializer, "an IMEI, a prefix such as \"30023401*\", or \"*\"")
    }
}

/// A map from devices to customers, in which the longest match wins. A customer is an index into
/// the catalog's customers.
#[derive(Clone, Debug, Default)]
pub struct Claims {
    owners: HashMap<Pattern, usize>,
    /// The lengths of pattern in use, longest first.
    lengths: Vec<u32>,
    counts: HashMap<usize, (usize, usize)>,
}

impl Claims {
    /// Records a claim, or returns the other customer that has made the same one.
    pub fn insert(&mut self, pattern: Pattern, customer: usize) -> Result<(), usize> {
        match self.owners.entry(pattern) {
            Entry::Occupied(other) if *other.get() != customer => return Err(*other.get()),
            Entry::Occupied(_) => return Ok(()),
            Entry::Vacant(place) => place.insert(customer),
        };
        let (devices, prefixes) = self.counts.entry(customer).or_default();
        *if pattern.digits == DIGITS { devices } else { prefixes } += 1;
        if let Err(index) = self.lengths.binary_search_by(|other| pattern.digits.cmp(other)) {
            self.lengths.insert(index, pattern.digits);
        }
        Ok(())
    }

    /// How many single devices, and how many prefixes, a customer claims.
    pub fn count(&self, customer: usize) -> (usize, usize) {
        self.counts.get(&customer).copied().unwrap_or_default()
    }

    /// A checksum of the claims that does not depend on their order.
    pub fn digest(&self) -> u64 {
        let hash =
            |(pattern, owner)| u64::from(crc32fast::hash(format!("{pattern} {owner}").as_bytes()));
        self.owners.iter().map(hash).sum()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Pattern, usize)> {
        self.owners.iter().map(|(pattern, customer)| (*pattern, *customer))
    }

    /// The customer that claims exactly this pattern.
    pub fn get(&self, pattern: Pattern) -> Option<usize> {
        self.owners.get(&pattern).copied()
    }

    pub fn owner(&self, imei: Imei) -> Option<usize> {
        self.lengths.iter().find_map(|digits| self.owners.get(&Pattern::of(imei, *digits))).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_match_wins_in_any_order() {
        let mut claims = Claims::default();
        for (customer, pattern) in
            ["3002*", "300234010000001", "*", "30023401*", "00*"].iter().enumerate()
        {
            claims.insert(pattern.parse().unwrap(), customer).unwrap();
        }
        let owner = |imei: &str| claims.owner(imei.parse().unwrap());
        assert_eq!(owner("300234010000001"), Some(1));
        assert_eq!(owner("300234010000002"), Some(3));
        assert_eq!(owner("300234020000001"), Some(0));
        assert_eq!(owner("000234010000001"), Some(4));
        assert_eq!(owner("010234010000001"), Some(2));
    }

    #[test]
    fn a_pattern_is_read_as_people_type_it() {
        let read = |text: &str| text.parse::<Pattern>().map(|pattern| pattern.to_string());
        assert_eq!(read("30-023401 000000-1"), Ok("300234010000001".into()));
        assert_eq!(read("\u{202a}300234010000001\u{202c}"), Ok("300234010000001".into()));
        assert_eq!(Pattern::imei("0030*"), Err(PatternError::Character('*')));
        assert_eq!(read("0030*"), Ok("0030*".into()));
        assert_eq!(read("3.00234E+14"), Err(PatternError::Rounded));
        assert_eq!(read("3,00234e14"), Err(PatternError::Rounded));
        assert_eq!(read("30023401"), Err(PatternError::Length(8)));
        assert_eq!(read("3*1"), Err(PatternError::Character('*')));
    }
}
