//! Decodes the thermometer described in README.md.

use std::num::NonZeroU16;
use std::time::Duration;

use burstline_plugin::{Command, Decoded, Message, Mt, Plugin, Problem};
use burstline_plugin::{Reader, Record, State, Timestamp};
use serde::{Deserialize, Serialize};

const SET_INTERVAL: u8 = 0x01;
/// A device that is silent for this long starts counting again.
const STATE_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// The plugin. Its fields are the customer's settings.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Thermometer {
    #[serde(default)]
    offset: f64,
}

#[derive(Serialize)]
struct Reading {
    celsius: f64,
    count: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SetInterval {
    interval_minutes: NonZeroU16,
}

impl Plugin for Thermometer {
    fn decode(&self, message: &Message, state: &mut State) -> Result<Decoded, Problem> {
        let mut decoded = Decoded::default();
        // A mailbox check or a failed session has no payload.
        if message.payload.is_empty() {
            return Ok(decoded);
        }

        let mut reader = Reader::new(&message.payload);
        let time = Timestamp::from_second(reader.be::<u32>()?.into()).ok();
        let latitude = f64::from(reader.be::<i32>()?) / 1e7;
        let longitude = f64::from(reader.be::<i32>()?) / 1e7;
        let celsius = f64::from(reader.be::<i16>()?) / 10.0 + self.offset;

        let count = state.get().unwrap_or(0) + 1;
        state.set(&count, STATE_LIFETIME)?;

        let record = Record::new("reading", &Reading { celsius, count })?
            .with_time(time)
            .with_position(decoded.position_or_warn(latitude, longitude));
        decoded.records.push(record);
        Ok(decoded)
    }

    fn encode(&self, command: &Command, _: &mut State) -> Result<Mt, Problem> {
        let SetInterval { interval_minutes } = command.parse()?;
        let [high, low] = interval_minutes.get().to_be_bytes();
        Ok(Mt::new([SET_INTERVAL, high, low]))
    }
}

burstline_plugin::export!(Thermometer);

#[cfg(test)]
mod tests {
    use burstline_plugin::json;
    use burstline_plugin::testing::Device;

    use super::*;

    #[test]
    fn counts_again_after_a_long_silence() {
        let mut device = Device::<Thermometer>::new(json!({})).unwrap();
        let count = |decoded: Decoded| decoded.records[0].data()["count"].clone();
        assert_eq!(count(device.decode([0; 14]).unwrap()), 1);
        assert_eq!(count(device.decode([0; 14]).unwrap()), 2);
        device.wait(STATE_LIFETIME);
        assert_eq!(count(device.decode([0; 14]).unwrap()), 1);
    }
}
