//! A payload as a source of raw values, in either format.

use std::collections::VecDeque;

use burstline_plugin::{BitReader, Problem, Truncated, Value};
use serde::Deserialize;

use crate::kind::Kind;

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    Binary,
    Text,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ByteOrder {
    Big,
    Little,
}

pub(crate) enum Input<'a> {
    Binary(BitReader<'a>, ByteOrder),
    Text(VecDeque<String>),
}

impl<'a> Input<'a> {
    pub(crate) fn binary(payload: &'a [u8], order: ByteOrder) -> Self {
        Self::Binary(BitReader::new(payload), order)
    }

    /// A line break also separates items, and a run of spaces counts as one delimiter.
    pub(crate) fn text(payload: &[u8], delimiter: char) -> Self {
        let text = text(payload);
        let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']);
        let items = lines
            .filter(|line| !line.is_empty())
            .flat_map(|line| line.split(delimiter))
            .map(|item| item.trim().to_owned())
            .filter(|item| delimiter != ' ' || !item.is_empty());
        Self::Text(items.collect())
    }

    /// Whether more than padding is left, when what would be read next is `bits` wide.
    pub(crate) fn has_more(&self, bits: usize) -> bool {
        match self {
            Self::Binary(reader, _) => reader.remaining() >= bits.min(8),
            Self::Text(items) => items.iter().any(|item| !item.is_empty()),
        }
    }

    /// The next raw value. An item that is not of its kind comes back as a string.
    pub(crate) fn read(&mut self, kind: Kind, bits: usize) -> Result<Value, Problem> {
        match self {
            Self::Binary(reader, order) => Ok(read_binary(reader, *order, kind, bits)?),
            Self::Text(items) => match items.pop_front() {
                Some(item) => Ok(parse(kind, &item).unwrap_or_else(|| item.into())),
                None => Err(Problem::new("truncated", "the payload has too few values")),
            },
        }
    }
}

fn read_binary(
    reader: &mut BitReader,
    order: ByteOrder,
    kind: Kind,
    bits: usize,
) -> Result<Value, Truncated> {
    if matches!(kind, Kind::Text | Kind::Hex) {
        let bytes = (0..bits / 8).map(|_| reader.unsigned(8).map(|byte| byte as u8));
        let bytes = bytes.collect::<Result<Vec<_>, _>>()?;
        return Ok(if kind == Kind::Hex { hex::encode(bytes) } else { text(&bytes) }.into());
    }
    let spare = 64 - bits;
    let mut word = reader.unsigned(bits)?;
    if order == ByteOrder::Little && bits.is_multiple_of(8) {
        word = word.swap_bytes() >> spare;
    }
    Ok(match kind {
        Kind::Signed(_) => ((word << spare).cast_signed() >> spare).into(),
        Kind::F32 => shortest(f32::from_bits(word as u32)),
        Kind::F64 => f64::from_bits(word).into(),
        Kind::Bool => (word == 1).into(),
        _ => word.into(),
    })
}

/// The decimal that the device meant: 0.1, where widening would give 0.10000000149011612.
fn shortest(single: f32) -> Value {
    single.to_string().parse::<f64>().ok().into()
}

fn parse(kind: Kind, item: &str) -> Option<Value> {
    match (kind, item.to_ascii_lowercase().as_str()) {
        (Kind::Text, _) => None,
        (_, "") => Some(Value::Null),
        (Kind::Bool, "1" | "true") => Some(true.into()),
        (Kind::Bool, "0" | "false") => Some(false.into()),
        (Kind::Bool, _) => None,
        _ => item.parse::<i64>().map(Value::from).or(item.parse::<f64>().map(Value::from)).ok(),
    }
}

/// The text before the first zero byte: UTF-8 if it is valid as that, or else Latin-1.
fn text(bytes: &[u8]) -> String {
    let bytes = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
    str::from_utf8(bytes)
        .map_or_else(|_| bytes.iter().map(|&b| char::from(b)).collect(), Into::into)
}
