//! The microSWIFT wave buoy, sensor types 50, 51 and 52.
//!
//! A measurement is one body. It comes bare, behind a text header, or in fragments that wait
//! in the device's state until all are there.

mod body;
mod fragment;
mod reassembly;

use std::time::Duration;

use burstline_plugin::{Decoded, Message, Plugin, Problem, State};
use serde::Deserialize;

use crate::fragment::Fragment;
use crate::reassembly::Fragments;

/// State expires by the time of receipt, and an outage can put hours between the receipt of
/// fragments that were sent together. The gateway retries for 12 hours.
const DELIVERY_DELAY: Duration = Duration::from_secs(24 * 3600);

/// The decoder, and its settings.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MicroSwift {
    /// Report the buoy's markers for a failed measurement as null, not as sent.
    null_missing: bool,
    /// How long a fragment waits for the rest. Bodies have no checksum, so only this keeps
    /// the remains of one from completing a later one that has the same id.
    fragment_seconds: u32,
}

impl Default for MicroSwift {
    fn default() -> Self {
        Self { null_missing: false, fragment_seconds: 1800 }
    }
}

burstline_plugin::export!(MicroSwift);

impl Plugin for MicroSwift {
    fn decode(&self, message: &Message, state: &mut State) -> Result<Decoded, Problem> {
        let mut decoded = Decoded::default();
        let sent = message.session.time.unwrap_or(message.received_at).as_second();
        let body = match message.payload.first() {
            None => None,
            Some(b'0') => Some(Fragment::parse(&message.payload, sent)?.into_whole_body()?),
            Some(b'1') => {
                let mut fragments: Fragments = state.get().unwrap_or_default();
                fragments.expire(sent, self.fragment_seconds, &mut decoded);
                let body = fragments.add(Fragment::parse(&message.payload, sent)?, &mut decoded);
                let wait = Duration::from_secs(self.fragment_seconds.into());
                state.set(&fragments, wait + DELIVERY_DELAY)?;
                body
            }
            Some(_) => Some(message.payload.clone()),
        };
        if let Some(body) = body {
            body::decode(&body, self.null_missing, &mut decoded)?;
        }
        Ok(decoded)
    }
}
