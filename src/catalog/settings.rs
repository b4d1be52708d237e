//! A plugin's settings, which users write in TOML and the plugin reads as JSON.

use serde::{Deserialize, Deserializer};

/// A TOML value as JSON. Dates become their text.
pub fn to_json(value: toml::Value) -> serde_json::Value {
    match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) => number.into(),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect(),
        toml::Value::Table(table) => {
            table.into_iter().map(|(key, value)| (key, to_json(value))).collect()
        }
    }
}

/// Deserialises a table into the text of a JSON object.
pub fn json_object<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(to_json(toml::Table::deserialize(deserializer)?.into()).to_string())
}
