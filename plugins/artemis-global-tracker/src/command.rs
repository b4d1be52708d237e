//! Commands: new values by field name, in the units of a report.

use burstline_plugin::Value;
use serde::Deserialize;

use crate::field::{Access, Field, Type};
use crate::selection::Selection;
use crate::{Report, binary};

/// The maker's own tool sends these first. Doing the same gives identical bytes.
const LEADING: [&str; 3] = ["FLAGS1", "FLAGS2", "MOFIELDS"];

pub(crate) fn encode(command: &Report) -> Result<Vec<u8>, String> {
    if command.is_empty() {
        return Err(r#"give at least one setting, such as {"TXINT": 10}"#.into());
    }
    let changes = command.iter().map(|(name, value)| Ok((Field::by_name(name)?, value)));
    let mut changes = changes.collect::<Result<Vec<_>, String>>()?;
    changes.sort_by_key(|(field, _)| {
        (LEADING.iter().position(|&name| name == field.name).unwrap_or(LEADING.len()), field.id)
    });

    let mut bytes = Vec::new();
    for (field, value) in changes {
        bytes.push(field.id);
        write(&field, value, &mut bytes).map_err(|why| format!("{}: {why}", field.name))?;
    }
    Ok(binary::frame(&bytes))
}

fn write(field: &Field, value: &Value, bytes: &mut Vec<u8>) -> Result<(), String> {
    let size = match field.kind {
        Type::U8 | Type::Nibbles => 1,
        Type::U16 | Type::I16 => 2,
        _ => 4,
    };
    let (least, most) = match field.access {
        Access::Reading => return Err("this is a reading, and cannot be set".into()),
        Access::Setting(least, most) => (least, most),
        Access::Action => (0, (1 << (8 * size)) - 1),
    };
    match field.kind {
        Type::Unit if *value == true => {}
        Type::Unit => return Err("give true, or leave it out".into()),
        Type::Selection => {
            let Selection(words) = Selection::deserialize(value).map_err(|why| why.to_string())?;
            bytes.extend(words.into_iter().flat_map(u32::to_le_bytes));
        }
        _ => bytes.extend(&raw(field, value, least, most)?.to_le_bytes()[..size]),
    }
    Ok(())
}

fn raw(field: &Field, value: &Value, least: i64, most: i64) -> Result<i64, String> {
    let raw = value
        .as_f64()
        .filter(|number| field.decimals > 0 || number.fract() == 0.0)
        .map(|number| (number * field.divisor()).round() as i64)
        .filter(|raw| (least..=most).contains(raw));
    match (field.name, raw) {
        ("GEOFNUM", Some(raw)) if raw % 16 > 4 => Err("the low nibble must be 0 to 4".into()),
        ("DYNMODEL", Some(1)) => Err("there is no model 1; give 0, or 2 to 10".into()),
        (_, Some(raw)) => Ok(raw),
        (_, None) => {
            let number = if field.decimals == 0 { "a whole number" } else { "a number" };
            Err(format!("give {number} from {} to {}", field.value(least), field.value(most)))
        }
    }
}
