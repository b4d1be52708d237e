//! The `type` of a field.

use serde::Deserialize;

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Kind {
    /// With its width in bits.
    Unsigned(usize),
    /// With its width in bits.
    Signed(usize),
    F32,
    F64,
    /// A decimal number in a text payload.
    Number,
    Bool,
    Text,
    Hex,
}

impl Kind {
    pub(crate) fn is_numeric(self) -> bool {
        !matches!(self, Self::Bool | Self::Text | Self::Hex)
    }
}

impl TryFrom<String> for Kind {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let lower = name.to_ascii_lowercase();
        let width = |sign| lower.strip_prefix(sign)?.parse().ok().filter(|w| (1..=64).contains(w));
        match lower.as_str() {
            "f32" => Some(Self::F32),
            "f64" => Some(Self::F64),
            "number" => Some(Self::Number),
            "bool" => Some(Self::Bool),
            "text" => Some(Self::Text),
            "hex" => Some(Self::Hex),
            _ => width('u').map(Self::Unsigned).or(width('i').map(Self::Signed)),
        }
        .ok_or_else(|| {
            format!(
                "no type `{name}`; give u1 to u64, i1 to i64, f32, f64, number, bool, text or hex"
            )
        })
    }
}
