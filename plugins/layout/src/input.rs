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
    Text(VecDeque<Item>),
}

/// What stands between two delimiters or line breaks.
pub(crate) struct Item {
    text: String,
    /// Counted from 0, among the items of its line.
    column: usize,
    ends_line: bool,
}

impl<'a> Input<'a> {
    pub(crate) fn binary(payload: &'a [u8], order: ByteOrder) -> Self {
        Self::Binary(BitReader::new(payload), order)
    }

    /// A line break also separates items, and a run of spaces counts as one delimiter.
    pub(crate) fn text(payload: &[u8], delimiter: char) -> Self {
        let text = text(payload);
        let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']);
        let mut items = VecDeque::new();
        for line in lines.filter(|line| !line.is_empty()) {
            let texts = line.split(delimiter).map(str::trim);
            let texts = texts.filter(|text| delimiter != ' ' || !text.is_empty());
            for (column, text) in texts.enumerate() {
                items.push_back(Item { text: text.into(), column, ends_line: false });
            }
            if let Some(last) = items.back_mut() {
                last.ends_line = true;
            }
        }
        Self::Text(items)
    }

    /// Skips the empty items that delimiters at the ends of lines leave between two rounds.
    /// Within a round, such an item is a field with no reading.
    pub(crate) fn skip_line_ends(&mut self) {
        if let Self::Text(items) = self {
            while items.pop_front_if(|item| item.ends_line && item.text.is_empty()).is_some() {}
        }
    }

    /// Whether the next `count` items start within one line and go on in another.
    pub(crate) fn straddles_lines(&self, count: usize) -> bool {
        let Self::Text(items) = self else { return false };
        items.front().is_some_and(|first| first.column > 0)
            && items.iter().take(count).skip(1).any(|item| item.column == 0)
    }

    /// Whether more than padding is left, when what would be read next is `bits` wide.
    pub(crate) fn has_more(&self, bits: usize) -> bool {
        match self {
            Self::Binary(reader, _) => reader.remaining() >= bits.min(8),
            Self::Text(items) => items.iter().any(|item| !item.text.is_empty()),
        }
    }

    /// The next raw value. An item that is not of its kind comes back as a string.
    pub(crate) fn read(&mut self, kind: Kind, bits: usize) -> Result<Value, Problem> {
        match self {
            Self::Binary(reader, order) => Ok(read_binary(reader, *order, kind, bits)?),
            Self::Text(items) => match items.pop_front() {
                Some(Item { text, .. }) => Ok(parse(kind, &text).unwrap_or_else(|| text.into())),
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
    let mut word = reader.unsigned(bits)?;
    if order == ByteOrder::Little && bits.is_multiple_of(8) {
        word = word.swap_bytes() >> (64 - bits);
    }
    Ok(match kind {
        Kind::Signed(_) => sign_extend(word, bits).into(),
        Kind::F32 => shortest(f32::from_bits(word as u32)),
        Kind::F64 => f64::from_bits(word).into(),
        Kind::Bool => (word == 1).into(),
        _ => word.into(),
    })
}

/// The low `bits` of `word`, as two's complement.
pub(crate) fn sign_extend(word: u64, bits: usize) -> i64 {
    let spare = 64 - bits;
    (word << spare).cast_signed() >> spare
}

/// The decimal that the device meant: 0.1, where widening would give 0.10000000149011612.
fn shortest(single: f32) -> Value {
    single.to_string().parse::<f64>().ok().into()
}

/// The value of a text item, unless it stays a string.
pub(crate) fn parse(kind: Kind, item: &str) -> Option<Value> {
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
