//! Runs a plugin natively, with state carried from call to call as the server carries it.

use std::time::Duration;

use crate::state::Change;
use crate::{Command, Decoded, Message, Mt, Plugin, Problem, State, Timestamp, Value, plugin};

/// One device of a customer who uses the plugin `P`.
#[derive(Debug)]
pub struct Device<P> {
    plugin: P,
    /// What the next message carries beside its payload. Change it as a test needs.
    pub message: Message,
    /// The value, and the Unix second at which it expires.
    stored: Option<(Vec<u8>, i64)>,
}

impl<P: Plugin> Device<P> {
    /// A device with no state at the start of 2026, or why the plugin refuses `settings`.
    pub fn new(settings: Value) -> Result<Self, String> {
        let message = Message {
            imei: "300234010000000".into(),
            received_at: Timestamp::constant(1_767_225_600, 0),
            ..Message::default()
        };
        Ok(Self { plugin: plugin::configure(&settings.to_string())?, message, stored: None })
    }

    /// Decodes a message with this payload.
    pub fn decode(&mut self, payload: impl AsRef<[u8]>) -> Result<Decoded, Problem> {
        let message = Message { payload: payload.as_ref().into(), ..self.message.clone() };
        self.call(|plugin, state| plugin.decode(&message, state))
    }

    /// Encodes a command.
    pub fn encode(&mut self, command: Value) -> Result<Mt, Problem> {
        let command = Command { imei: self.message.imei.clone(), json: command.to_string() };
        self.call(|plugin, state| plugin.encode(&command, state))
    }

    /// Moves the clock on, so that state may expire.
    pub fn wait(&mut self, time: Duration) {
        self.message.received_at += time;
    }

    /// The state as the server would store it, and count it against its limit.
    pub fn state(&self) -> Option<&[u8]> {
        let (value, expires) = self.stored.as_ref()?;
        (self.message.received_at.as_second() < *expires).then_some(value)
    }

    fn call<T>(
        &mut self,
        call: impl FnOnce(&P, &mut State) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let mut state = State::new(self.state().map(Vec::from));
        let output = call(&self.plugin, &mut state)?;
        match state.0 {
            Change::Keep(_) => {}
            Change::Set { value, lifetime_seconds } => {
                let expires = self.message.received_at.as_second() + i64::from(lifetime_seconds);
                self.stored = Some((value, expires));
            }
            Change::Clear => self.stored = None,
        }
        Ok(output)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Record, json};

    const MINUTE: Duration = Duration::from_secs(60);

    #[derive(Debug, serde::Deserialize)]
    struct Counter {
        step: u8,
    }

    impl Plugin for Counter {
        fn check(&self) -> Result<(), String> {
            if self.step == 0 { Err("step is 0".into()) } else { Ok(()) }
        }

        fn decode(&self, message: &Message, state: &mut State) -> Result<Decoded, Problem> {
            let count = state.get().unwrap_or(0) + self.step;
            state.set(&count, MINUTE)?;
            match &message.payload[..] {
                b"fail" => return Err(Problem::new("failed", "as asked")),
                b"clear" => state.clear(),
                b"garble" => state.set(&"text", MINUTE)?,
                _ => {}
            }
            Ok(Record::new("count", &count)?.into())
        }
    }

    fn counter() -> Device<Counter> {
        Device::new(json!({ "step": 1 })).unwrap()
    }

    fn count(device: &mut Device<Counter>) -> Value {
        device.decode("").unwrap().records[0].data()
    }

    #[test]
    fn state_lasts_for_its_lifetime() {
        let mut device = counter();
        assert_eq!(count(&mut device), 1);
        device.wait(MINUTE / 2);
        assert_eq!(count(&mut device), 2);
        device.wait(MINUTE);
        assert_eq!(count(&mut device), 1);
    }

    #[test]
    fn an_error_leaves_state_as_it_was() {
        let mut device = counter();
        count(&mut device);
        device.decode("fail").unwrap_err();
        assert_eq!(count(&mut device), 2);
    }

    #[test]
    fn cleared_or_unreadable_state_counts_as_none() {
        for payload in ["clear", "garble"] {
            let mut device = counter();
            device.decode(payload).unwrap();
            assert_eq!(count(&mut device), 1);
        }
    }

    #[test]
    fn wrong_settings_are_refused_by_key() {
        let refusal = |settings| Device::<Counter>::new(settings).unwrap_err();
        assert_eq!(
            refusal(json!({ "step": -1 })),
            "step: invalid value: integer `-1`, expected u8"
        );
        assert_eq!(refusal(json!({ "step": 0 })), "step is 0");
    }

    #[test]
    fn commands_are_unsupported_by_default() {
        assert_eq!(counter().encode(json!({})).unwrap_err().code, "unsupported");
    }
}
