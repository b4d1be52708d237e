//! A fraction of all messages.

use std::str::FromStr;

use rand::{Rng, RngExt};

/// A probability, written `0.05` or `5%`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Share(f64);

/// The error for a value that is not a valid [`Share`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a share is a fraction from 0 to 1, such as 0.05, or a percentage, such as 5%")]
#[non_exhaustive]
pub struct ShareError;

impl Share {
    /// A probability of 0: never.
    pub const NONE: Self = Self(0.0);
    /// A probability of 1: always.
    pub const ALL: Self = Self(1.0);

    /// Creates a share from a fraction of 0 to 1.
    pub fn new(fraction: f64) -> Result<Self, ShareError> {
        if (0.0..=1.0).contains(&fraction) { Ok(Self(fraction)) } else { Err(ShareError) }
    }

    /// The share from 0 to 1.
    pub fn fraction(self) -> f64 {
        self.0
    }

    /// Returns true with this probability. It always takes one number from `rng`, so that changing
    /// one share does not change later draws.
    pub(crate) fn draw(self, rng: &mut impl Rng) -> bool {
        rng.random::<f64>() < self.0
    }
}

impl FromStr for Share {
    type Err = ShareError;

    fn from_str(text: &str) -> Result<Self, ShareError> {
        let text = text.trim();
        let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
        Self::new(number.trim_end().parse::<f64>().map_err(|_| ShareError)? / whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_fractions_and_percentages() {
        for text in ["0.25", "25%", " 25 % "] {
            assert_eq!(text.parse(), Ok(Share(0.25)));
        }
        for text in ["25", "101%", "-0.1", "NaN", "", "%"] {
            assert_eq!(text.parse::<Share>(), Err(ShareError), "{text}");
        }
    }
}
