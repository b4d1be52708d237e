//! The output formats of `export`.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use burstline_core::event::Id;
use burstline_directip::Imei;
use bytesize::ByteSize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::draft::Draft;
use crate::cli::describe::{items, text};

/// The CSV headings, each with the JSON pointer to its value in an event that has one `record`.
const EVENT_COLUMNS: [(&str, &str); 23] = [
    ("received_at", "/received_at"),
    ("imei", "/imei"),
    ("customer", "/customer"),
    ("type", "/type"),
    ("session_time", "/session/time"),
    ("status", "/session/status"),
    ("momsn", "/session/momsn"),
    ("mtmsn", "/session/mtmsn"),
    ("gateway_latitude", "/location/latitude"),
    ("gateway_longitude", "/location/longitude"),
    ("cep_km", "/location/cep_km"),
    ("payload", "/payload"),
    ("kind", "/record/kind"),
    ("time", "/record/time"),
    ("latitude", "/record/position/latitude"),
    ("longitude", "/record/position/longitude"),
    ("data", "/record/data"),
    ("error", "/error/code"),
    ("error_message", "/error/message"),
    ("mt_id", "/mt/id"),
    ("mt_state", "/mt/state"),
    ("id", "/id"),
    ("revision", "/revision"),
];

const USAGE_COLUMNS: [(&str, &str); 8] = [
    ("month", "/month"),
    ("customer", "/customer"),
    ("imei", "/imei"),
    ("sessions", "/sessions"),
    ("mo_messages", "/mo_messages"),
    ("mo_bytes", "/mo_bytes"),
    ("mt_messages", "/mt_messages"),
    ("mt_bytes", "/mt_bytes"),
];

type Out = Box<dyn Write>;

/// A writer of one output format.
pub enum Exporter {
    Lines(Out),
    Csv(Box<csv::Writer<Out>>, &'static [(&'static str, &'static str)]),
    /// GeoJSON, with the separator that goes before the next feature.
    GeoJson(Out, &'static str),
    Payloads(PathBuf),
}

impl Exporter {
    pub fn csv(out: Out, usage: bool) -> anyhow::Result<Self> {
        let columns = if usage { &USAGE_COLUMNS[..] } else { &EVENT_COLUMNS };
        let mut writer = csv::Writer::from_writer(out);
        writer.write_record(columns.iter().map(|(heading, _)| heading))?;
        Ok(Self::Csv(Box::new(writer), columns))
    }

    pub fn geojson(mut out: Out) -> anyhow::Result<Self> {
        out.write_all(br#"{"type":"FeatureCollection","features":["#)?;
        Ok(Self::GeoJson(out, "\n"))
    }

    pub fn payloads(folder: PathBuf) -> anyhow::Result<Self> {
        fs::create_dir_all(&folder)
            .with_context(|| format!("cannot make the folder {}", folder.display()))?;
        Ok(Self::Payloads(folder))
    }

    /// Writes one item, and returns how many lines, rows, points or files that made.
    pub fn write(&mut self, item: &RawValue) -> anyhow::Result<usize> {
        let parsed = || serde_json::from_str::<Value>(item.get());
        match self {
            Self::Lines(out) => Ok(writeln!(out, "{item}").map(|()| 1)?),
            Self::Csv(writer, columns) => {
                let mut event = parsed()?;
                let mut records = items(&event["records"]).to_vec();
                records.resize(records.len().max(1), Value::Null);
                for record in &mut records {
                    event["record"] = record.take();
                    let row = columns.iter().map(|(_, pointer)| cell(event.pointer(pointer)));
                    writer.write_record(row).map_err(|error| match error.into_kind() {
                        csv::ErrorKind::Io(cause) => cause,
                        other => std::io::Error::other(format!("{other:?}")),
                    })?;
                }
                Ok(records.len())
            }
            Self::GeoJson(out, separator) => {
                let features = features(&parsed()?);
                features.iter().try_for_each(|feature| {
                    write!(out, "{}{feature}", std::mem::replace(separator, ",\n"))
                })?;
                Ok(features.len())
            }
            Self::Payloads(folder) => {
                let event = parsed()?;
                let has_one =
                    event["type"] == "mo" && event["payload"] != "" && event["revision"] == 0;
                if has_one { save_payload(folder, &event).map(|()| 1) } else { Ok(0) }
            }
        }
    }

    pub fn finish(self) -> std::io::Result<()> {
        match self {
            Self::Lines(mut out) => out.flush(),
            Self::Csv(mut writer, _) => writer.flush(),
            Self::GeoJson(mut out, _) => out.write_all(b"\n]}\n").and_then(|()| out.flush()),
            Self::Payloads(_) => Ok(()),
        }
    }
}

/// Formats a CSV cell. Text that a spreadsheet would run as a formula gets a `'` in front. A
/// spreadsheet that splits on semicolons ignores our quotes, so text after a separator gets one
/// too.
fn cell(value: Option<&Value>) -> String {
    let raw = match value {
        None | Some(Value::Null) => return String::new(),
        Some(Value::Number(number)) => return number.to_string(),
        Some(Value::String(text)) => text.clone(),
        // In JSON a semicolon occurs only inside a string, where an escape means the same.
        Some(other) => return other.to_string().replace(';', "\\u003b"),
    };
    let pieces = raw.split_inclusive([';', '\t', '\n', '\r']).map(|piece| {
        let is_formula = piece.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
        format!("{}{}", if is_formula { "'" } else { "" }, piece.replace('\0', "\u{fffd}"))
    });
    pieces.collect()
}

/// Returns a point for each record that has a position, or else one for the gateway's estimate.
fn features(event: &Value) -> Vec<Value> {
    let point = |at: &Value, mut properties: Value| {
        for key in ["imei", "customer", "received_at", "id", "revision"] {
            properties[key] = event[key].clone();
        }
        let geometry = json!({ "type": "Point", "coordinates": [at["longitude"], at["latitude"]] });
        json!({ "type": "Feature", "geometry": geometry, "properties": properties })
    };
    let fixes = items(&event["records"]).iter().filter(|record| record["position"].is_object()).map(|record| {
        point(&record["position"], json!({ "source": "plugin", "kind": record["kind"], "time": record["time"], "data": record["data"] }))
    });
    let mut features: Vec<_> = fixes.collect();
    if let (true, location @ Value::Object(_)) = (features.is_empty(), &event["location"]) {
        features.push(point(location, json!({ "source": "gateway", "time": event["session"]["time"], "cep_km": location["cep_km"] })));
    }
    features
}

/// Writes a payload to its file, and never overwrites another. If a MOMSN repeats, the name also
/// gets the event's id.
fn save_payload(folder: &std::path::Path, event: &Value) -> anyhow::Result<()> {
    let (imei, id): (Imei, Id) = (text(&event["imei"]).parse()?, text(&event["id"]).parse()?);
    let (payload, stem) = (
        hex::decode(text(&event["payload"]))?,
        format!("{imei}_{:06}", event["session"]["momsn"].as_u64().unwrap_or(0)),
    );
    let mut path = folder.join(format!("{stem}.sbd"));
    let there = crate::system::files::read_limited(&path, ByteSize(payload.len() as u64));
    if there.is_ok_and(|there| there == payload) {
        return Ok(());
    }
    if path.exists() {
        path = folder.join(format!("{stem}_{id}.sbd"));
    }
    let mut draft = Draft::create(&path)?;
    draft.file.write_all(&payload)?;
    Ok(draft.finish()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_is_a_formula_and_numbers_stay_numbers() {
        for (value, expected) in [
            (json!("=1+1"), "'=1+1"),
            (json!(" @x"), "' @x"),
            (json!("\t-1"), "\t'-1"),
            (json!("a;+b\n=c"), "a;'+b\n'=c"),
            (json!(-1.5), "-1.5"),
            (json!({ "a": ";=1" }), r#"{"a":"\u003b=1"}"#),
        ] {
            assert_eq!(cell(Some(&value)), expected);
        }
    }
}
