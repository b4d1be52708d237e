//! What a plugin remembers about one device between messages, stored as JSON.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Level, Problem, log};

/// One device's state. It stays as it is, expiry included, unless set or cleared.
#[derive(Debug)]
pub struct State(pub(crate) Change);

#[derive(Debug)]
pub(crate) enum Change {
    Keep(Option<Vec<u8>>),
    Set { value: Vec<u8>, lifetime_seconds: u32 },
    Clear,
}

impl State {
    pub(crate) fn new(stored: Option<Vec<u8>>) -> Self {
        Self(Change::Keep(stored))
    }

    /// The value last set, unless it has expired.
    ///
    /// A value that does not fit `T`, as an older version of the plugin may have left, is
    /// logged and counts as none: an error would fail each message until the value expired.
    pub fn get<T: DeserializeOwned>(&self) -> Option<T> {
        let (Change::Keep(Some(value)) | Change::Set { value, .. }) = &self.0 else { return None };
        serde_json::from_slice(value)
            .inspect_err(|why| log(Level::Warn, &format!("ignoring unreadable state: {why}")))
            .ok()
    }

    /// Keeps `value` until `lifetime` after the message was received.
    pub fn set(&mut self, value: &impl Serialize, lifetime: Duration) -> Result<(), Problem> {
        let lifetime_seconds = lifetime.as_secs().try_into().unwrap_or(u32::MAX);
        self.0 = Change::Set { value: serde_json::to_vec(value)?, lifetime_seconds };
        Ok(())
    }

    /// Forgets the value.
    pub fn clear(&mut self) {
        self.0 = Change::Clear;
    }
}
