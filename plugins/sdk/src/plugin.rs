//! The trait that a plugin implements, and how its settings become an instance.

use serde::de::DeserializeOwned;

use crate::{Command, Decoded, Message, Mt, Problem, State};

/// A decoder, and perhaps an encoder, for one kind of device.
///
/// The implementing type is deserialised from the customer's `settings`. The server may
/// make a new instance between any two calls, so whatever must last goes in [`State`].
pub trait Plugin: DeserializeOwned + 'static {
    /// Says why settings that deserialised are still wrong. The server then refuses them.
    fn check(&self) -> Result<(), String> {
        Ok(())
    }

    /// Decodes one session, which may have no payload.
    ///
    /// An error discards changes to `state`. To keep them, or the records found so far,
    /// return a [warning](Decoded::warn).
    fn decode(&self, message: &Message, state: &mut State) -> Result<Decoded, Problem>;

    /// Turns a command into a message for the device.
    fn encode(&self, command: &Command, state: &mut State) -> Result<Mt, Problem> {
        let _ = (command, state);
        Err(Problem::new("unsupported", "this plugin takes no commands; send a payload instead"))
    }
}

pub(crate) fn configure<P: Plugin>(settings: &str) -> Result<P, String> {
    let plugin: P = parse(settings)?;
    plugin.check()?;
    Ok(plugin)
}

/// Parses JSON that the server made from what a user wrote. An error names the key, since a
/// line and column would point into text that the user never saw.
pub(crate) fn parse<T: DeserializeOwned>(json: &str) -> Result<T, String> {
    let mut deserializer = serde_json::Deserializer::from_str(json);
    serde_path_to_error::deserialize(&mut deserializer).map_err(|error| {
        let place = format!(" at line {} column {}", error.inner().line(), error.inner().column());
        error.to_string().trim_end_matches(&place).to_owned()
    })
}
