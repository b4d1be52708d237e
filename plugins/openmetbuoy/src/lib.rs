//! The OpenMetBuoy v2021a drifter: position fixes, wave spectra and temperatures.
//!
//! A payload is one message: a letter for its kind, a body, and `E`. There is no checksum,
//! so lengths and markers are held to exactly. Numbers are little-endian.

mod command;
mod spectrum;
mod temperature;

use burstline_plugin::{
    Command, Decoded, Message, Mt, Plugin, Problem, Reader, Record, State, Timestamp, Truncated,
};
use serde::{Deserialize, Serialize};

/// The decoder. It has no settings.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OpenMetBuoy {}

burstline_plugin::export!(OpenMetBuoy);

impl Plugin for OpenMetBuoy {
    fn decode(&self, message: &Message, _: &mut State) -> Result<Decoded, Problem> {
        match &message.payload[..] {
            [] => Ok(Decoded::default()),
            [b'G', body @ .., b'E'] => fixes(body),
            [b'Y', body @ .., b'E'] => spectrum::decode(body),
            [b'T', body @ .., b'E'] => temperature::T.decode(body),
            [b'U', body @ .., b'E'] => temperature::U.decode(body),
            [b'V', body @ .., b'E'] => temperature::V.decode(body),
            [b'W', body @ .., b'E'] => temperature::W.decode(body),
            [b'G' | b'Y' | b'T'..=b'W', ..] => {
                Err(Problem::new("truncated", "the payload does not end with `E`"))
            }
            [kind, ..] => Err(Problem::new(
                "unknown_message",
                format!("the first byte is {kind:#04x}, not G, Y, T, U, V or W"),
            )),
        }
    }

    fn encode(&self, command: &Command, _: &mut State) -> Result<Mt, Problem> {
        command.parse::<command::Schedule>()?.encode().map(Mt::new)
    }
}

#[derive(Serialize)]
struct Fix {
    counter: u8,
}

fn fixes(body: &[u8]) -> Result<Decoded, Problem> {
    let (counter, entries) = entries(body, b'F', 13)?;
    let mut decoded = Decoded::default();
    decoded.records.reserve_exact(entries.len());
    for mut entry in entries {
        let time = time(&mut entry)?;
        let latitude = f64::from(entry.le::<i32>()?) / 1e7;
        let longitude = f64::from(entry.le::<i32>()?) / 1e7;
        let position = decoded.position_or_warn(latitude, longitude);
        let record = Record::new("fix", &Fix { counter })?;
        decoded.records.push(record.with_time(time).with_position(position));
    }
    Ok(decoded)
}

/// Splits a body into its counter and its entries of `size` bytes, each read past its marker.
fn entries(
    body: &[u8],
    marker: u8,
    size: usize,
) -> Result<(u8, impl ExactSizeIterator<Item = Reader<'_>>), Problem> {
    let whole = |entries: &[u8]| !entries.is_empty() && entries.len().is_multiple_of(size);
    let Some((&counter, entries)) = body.split_first().filter(|(_, entries)| whole(entries)) else {
        let why = format!("this kind has 3 bytes and entries of {size}, not {}", body.len() + 2);
        return Err(Problem::new("bad_length", why));
    };
    let entries = entries.chunks_exact(size);
    if let Some(index) = entries.clone().position(|entry| entry[0] != marker) {
        let why = format!("byte {} is not `{}`", 2 + index * size, char::from(marker));
        return Err(Problem::new("bad_marker", why));
    }
    Ok((counter, entries.map(|entry| Reader::new(&entry[1..]))))
}

fn time(reader: &mut Reader) -> Result<Option<Timestamp>, Truncated> {
    Ok(Timestamp::from_second(reader.le::<i32>()?.into()).ok())
}
