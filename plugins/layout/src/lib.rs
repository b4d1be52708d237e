//! Decodes a fixed binary or delimited text payload from a list of fields in the settings.
//!
//! `fields` are read once. If there is a `repeat` list, it is then read until the payload
//! ends, and each round is a record that also holds the values of `fields`.

mod field;
mod input;
mod kind;

use burstline_plugin::{Decoded, Level, Message, Plugin, Problem, Record, State, Value, log};
use serde::Deserialize;

use crate::field::Field;
use crate::input::{ByteOrder, Format, Input};

/// Values by field name.
type Values = serde_json::Map<String, Value>;

/// Half of the server's default limit.
const MOST_RECORDS: usize = 500;

/// The decoder, which is all settings.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Layout {
    format: Format,
    byte_order: ByteOrder,
    delimiter: char,
    kind: String,
    fields: Vec<Field>,
    repeat: Vec<Field>,
}

impl Default for Layout {
    fn default() -> Self {
        Self {
            format: Format::Binary,
            byte_order: ByteOrder::Big,
            delimiter: ',',
            kind: "reading".into(),
            fields: Vec::new(),
            repeat: Vec::new(),
        }
    }
}

burstline_plugin::export!(Layout);

impl Plugin for Layout {
    fn check(&self) -> Result<(), String> {
        if self.fields.is_empty() && self.repeat.is_empty() {
            return Err(r#"give fields, as in fields = [{ name = "depth", type = "u16" }]"#.into());
        }
        let mut names = Vec::new();
        for (key, field) in self.fields_by_key() {
            field.check(self.format).map_err(|why| format!("{key}: {why}"))?;
            if let Some(name) = field.name.as_ref().filter(|name| names.contains(name)) {
                return Err(format!("{key}: the name `{name}` is already in use"));
            }
            names.extend(&field.name);
        }
        if names.iter().filter(|name| matches!(name.as_str(), "latitude" | "longitude")).count()
            == 1
        {
            return Err("a position needs both `latitude` and `longitude`".into());
        }
        self.warnings().iter().for_each(|warning| log(Level::Warn, warning));
        Ok(())
    }

    fn decode(&self, message: &Message, _: &mut State) -> Result<Decoded, Problem> {
        let mut decoded = Decoded::default();
        if message.payload.is_empty() {
            return Ok(decoded);
        }
        let mut input = match self.format {
            Format::Binary => Input::binary(&message.payload, self.byte_order),
            Format::Text => Input::text(&message.payload, self.delimiter),
        };
        let once = read(&self.fields, &mut input, Values::new())?;
        if self.repeat.is_empty() {
            self.add_record(once, &mut decoded)?;
        } else {
            let bits = self.repeat.iter().map(Field::bits).sum();
            let mut misaligned = false;
            while input.has_more(bits) && decoded.records.len() < MOST_RECORDS {
                input.skip_line_ends();
                // The first round may start on the line of `fields`.
                let round = decoded.records.len() + 1;
                if round > 1 && !misaligned && input.straddles_lines(self.repeat.len()) {
                    misaligned = true;
                    let why = format!(
                        "round {round} starts within a line and goes on in the next, so values \
                         may be in the wrong fields; give `repeat` a field for each column"
                    );
                    decoded.warn("misaligned", why);
                }
                match read(&self.repeat, &mut input, once.clone()) {
                    Ok(values) => self.add_record(values, &mut decoded)?,
                    Err(problem) if decoded.records.is_empty() => return Err(problem),
                    Err(problem) => {
                        decoded.warnings.push(problem);
                        return Ok(decoded);
                    }
                }
            }
        }
        if input.has_more(u8::BITS as usize) {
            decoded.warn("surplus", "the payload goes on after the last field that was read");
        }
        Ok(decoded)
    }
}

impl Layout {
    /// Names each `missing` and `equals` that no payload can match. Loading logs these.
    pub fn warnings(&self) -> Vec<String> {
        let fields = self.fields_by_key();
        fields
            .flat_map(|(key, field)| field.warnings().map(move |why| format!("{key}: {why}")))
            .collect()
    }

    /// Every field, with its place in the settings: `repeat[0]`.
    fn fields_by_key(&self) -> impl Iterator<Item = (String, &Field)> {
        [("fields", &self.fields), ("repeat", &self.repeat)].into_iter().flat_map(
            |(list, fields)| {
                fields
                    .iter()
                    .enumerate()
                    .map(move |(index, field)| (format!("{list}[{index}]"), field))
            },
        )
    }

    /// Moves `time`, `latitude` and `longitude` out of the data, to their places in a record.
    fn add_record(&self, mut values: Values, decoded: &mut Decoded) -> Result<(), Problem> {
        let mut take = |name| values.remove(name).filter(|value| !value.is_null());
        let mut degrees = |name| take(name)?.as_f64();
        // A receiver with no fix gives zero for both.
        let coordinates =
            degrees("latitude").zip(degrees("longitude")).filter(|&at| at != (0.0, 0.0));
        let position = coordinates.and_then(|(north, east)| decoded.position_or_warn(north, east));

        let field = self.fields.iter().chain(&self.repeat).find(|field| field.is_named("time"));
        let time = take("time").zip(field).and_then(|(value, field)| {
            let warn = |why: &_| decoded.warn("bad_time", format!("{value} is no time: {why}"));
            field.time(&value).inspect_err(warn).ok()
        });
        let record = Record::new(&self.kind, &values)?;
        decoded.records.push(record.with_time(time).with_position(position));
        Ok(())
    }
}

fn read(fields: &[Field], input: &mut Input, mut values: Values) -> Result<Values, Problem> {
    for field in fields {
        let value = field.read(input)?;
        if let Some(name) = &field.name {
            values.insert(name.clone(), value);
        }
    }
    Ok(values)
}
