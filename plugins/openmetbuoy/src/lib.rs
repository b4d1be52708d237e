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

/// How far a buoy's clock may be ahead of the gateway's and the server's.
const CLOCK_TOLERANCE_SECONDS: i64 = 24 * 3600;

/// The decoder. It has no settings.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OpenMetBuoy {}

burstline_plugin::export!(OpenMetBuoy);

impl Plugin for OpenMetBuoy {
    fn decode(&self, message: &Message, _: &mut State) -> Result<Decoded, Problem> {
        let mut decoded = match &message.payload[..] {
            [] => Ok(Decoded::default()),
            [b'G', body @ .., b'E'] => fixes(body),
            [b'Y', body @ .., b'E'] => spectrum::decode(body),
            [b'T', body @ .., b'E'] => temperature::build_of_t(body)?.decode(body),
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
        }?;
        clear_future_records(message, &mut decoded);
        Ok(decoded)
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
        // A receiver with no fix gives zero for both.
        let coordinates = Some((latitude, longitude)).filter(|&place| place != (0.0, 0.0));
        let position = coordinates.and_then(|(north, east)| decoded.position_or_warn(north, east));
        let record = Record::new("fix", &Fix { counter })?;
        decoded.records.push(record.with_time(time).with_position(position));
    }
    Ok(decoded)
}

/// An entry that is dated after its message is garbled, so its position is not trusted either.
fn clear_future_records(message: &Message, decoded: &mut Decoded) {
    // The later of the two clocks counts, so that one wrong clock cannot cost good fixes.
    let sent = message.received_at.max(message.session.time.unwrap_or_default());
    let latest = sent.as_second() + CLOCK_TOLERANCE_SECONDS;
    for record in &mut decoded.records {
        if let Some(time) = record.time.take_if(|time| time.as_second() > latest) {
            record.position = None;
            let why = format!("a {} is dated {time}, which is in the future", record.kind);
            decoded.warnings.push(Problem::new("bad_time", why));
        }
    }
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
