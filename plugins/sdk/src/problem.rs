//! Errors and warnings, as an event shows them.

use crate::Truncated;

/// An error or a warning.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {message}")]
#[non_exhaustive]
pub struct Problem {
    /// Short and stable, for programs: `bad_checksum`.
    pub code: &'static str,
    /// For people.
    pub message: String,
}

impl Problem {
    /// A problem with this code and message.
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }
}

impl From<Truncated> for Problem {
    fn from(error: Truncated) -> Self {
        Self::new("truncated", error.to_string())
    }
}

impl From<serde_json::Error> for Problem {
    fn from(error: serde_json::Error) -> Self {
        Self::new("bad_json", error.to_string())
    }
}
