//! The text report: values between commas, with no names and no check.

use burstline_plugin::{Problem, Reader, Value};

use crate::Report;
use crate::field::{Field, Type, date_time};
use crate::selection::Selection;

/// What the example programs SimpleTracker and BetterTracker send, before a count of their reports.
const SIMPLE_FIELDS: [&str; 11] =
    ["DATETIME", "LAT", "LON", "ALT", "SPEED", "HEAD", "PDOP", "SATS", "PRESS", "TEMP", "BATTV"];

/// The serial number to forward to, if the report starts with one, and the report.
pub(crate) fn decode(line: &[u8], selection: Selection) -> Result<(Option<u32>, Report), Problem> {
    let line = str::from_utf8(line)
        .map_err(|_| Problem::new("unknown_message", "neither a binary frame nor text"))?;
    let mut items = line.trim_end_matches('\0').split(',').map(str::trim).peekable();
    let forward_to = items.peek().and_then(|item| serial_number(item));
    let items: Vec<_> = items.skip(forward_to.is_some().into()).collect();

    if selection == Selection::FACTORY
        && let Some(report) = simple_report(&items)
    {
        return Ok((forward_to, report));
    }
    if items.len() != selection.fields().count() {
        let names = selection.fields().map(|field| field.name).collect::<Vec<_>>().join(", ");
        let why = format!(
            "expected {names}, but the count of values is {}; set `mofields` as on the tracker",
            items.len()
        );
        return Err(Problem::new("bad_length", why));
    }
    let report = selection.fields().zip(items).map(|(field, item)| match parse(field, item) {
        Some(value) => Ok((field.name.to_owned(), value)),
        None => Err(Problem::new("bad_value", format!("{item:?} is no value for {}", field.name))),
    });
    Ok((forward_to, report.collect::<Result<_, _>>()?))
}

fn serial_number(item: &str) -> Option<u32> {
    item.strip_prefix("RB")?.parse().ok()
}

/// The report of an example program, or `None` if the items do not have its form.
fn simple_report(items: &[&str]) -> Option<Report> {
    let (values, rest) = items.split_at_checked(SIMPLE_FIELDS.len())?;
    let mut report = Report::new();
    for (name, item) in SIMPLE_FIELDS.into_iter().zip(values) {
        let value = match name {
            // The full firmware gives `HEAD` and `PDOP` decimals, which tells its reports apart.
            "HEAD" | "PDOP" | "SATS" if item.contains('.') => return None,
            // In Pa here, but hPa in other reports.
            "PRESS" => (item.parse::<f64>().ok()? / 100.0).into(),
            _ => parse(&Field::by_name(name).ok()?, item)?,
        };
        report.insert(name.into(), value);
    }
    let count = match rest {
        [count] => count,
        // A report for forwarding ends with the tracker's own serial number.
        [count, source] => {
            report.insert("SOURCE".into(), serial_number(source)?.into());
            count
        }
        _ => return None,
    };
    report.insert("count".into(), count.parse::<u32>().ok()?.into());
    Some(report)
}

fn parse(field: &Field, item: &str) -> Option<Value> {
    let scaled = |counts: f64| {
        let number = item.parse::<f64>().ok().filter(|number| number.abs() < 1e10)?;
        Some(field.value((number * counts).round() as i64))
    };
    match (field.kind, field.name) {
        (Type::Nibbles, _) => {
            let (high, low) = item.split_once('.')?;
            let nibble = |text: &str| text.parse::<u8>().ok().filter(|&nibble| nibble < 16);
            Some((nibble(high)? << 4 | nibble(low)?).into())
        }
        (Type::DateTime, _) => parse_date_time(item),
        (Type::Fences | Type::Selection, _) | (_, "FLAGS1" | "FLAGS2") => {
            let bytes = hex::decode(item).ok()?;
            let mut reader = Reader::new(&bytes);
            field.read(&mut reader).ok().filter(|_| reader.is_empty())
        }
        (Type::F32, _) => item.parse::<f64>().ok().map(Value::from),
        // In m/s here, but mm/s in binary.
        (_, "SPEED") => scaled(1000.0),
        _ => scaled(field.divisor()),
    }
}

/// `YYYYMMDDhhmmss`. With no time, the year is 0 and the other parts may be wider.
fn parse_date_time(item: &str) -> Option<Value> {
    if item.starts_with("0000") {
        return Some(Value::Null);
    }
    let number = item.parse::<i64>().ok().filter(|_| item.len() == 14)?;
    let pair = |place| number / 100_i64.pow(place) % 100;
    Some(date_time([number / 100_i64.pow(5), pair(4), pair(3), pair(2), pair(1), pair(0)]))
}
