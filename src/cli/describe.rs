//! Describes events for a terminal. Control characters from a device or a plugin are escaped.

use burstline_core::text::{one_line, plural, shorten};
use burstline_core::time::Time;
use burstline_directip::SessionStatus;
use serde_json::Value;

/// The shortest text that may go beyond ASCII. A few binary bytes are often UTF-8 by chance.
const MIN_UNICODE_CHARS: usize = 4;

/// Describes an event in one line.
pub fn event(event: &Value) -> String {
    let (received_at, now) = (text(&event["received_at"]), Time::now().to_string());
    let time = received_at
        .get(if received_at.get(..10) == now.get(..10) { 11 } else { 0 }..19)
        .unwrap_or_default();
    let again = if event["revision"] == 0 {
        String::new()
    } else {
        format!(" (revision {})", event["revision"])
    };
    let status = SessionStatus::from(event["session"]["status"].as_u64().unwrap_or(0) as u8);
    let (arrow, what) = match text(&event["type"]) {
        "mt" => ("<-", mt(&event["mt"])),
        "rejected" => ("!!", format!("rejected: {}", problem(&event["error"]))),
        _ if !status.is_success() => ("->", format!("failed session: {status}")),
        _ if !event["error"].is_null() => {
            ("->", format!("{}, not decoded: {}", payload(event), problem(&event["error"])))
        }
        _ => match items(&event["records"]) {
            [] if event["payload"] == "" => ("->", "mailbox check".to_owned()),
            [] => ("->", payload(event)),
            [first] => ("->", record(first, 60)),
            [first, rest @ ..] => ("->", format!("{} and {} more", record(first, 40), rest.len())),
        },
    };
    one_line(&format!("{time}  {:<15} {arrow} {what}{again}", text(&event["imei"])))
}

/// Describes the state of an MT message.
pub fn mt(message: &Value) -> String {
    let what = match message {
        _ if message["payload"] != "" => payload(message),
        _ if message["ring"] == true => "ring alert".to_owned(),
        _ if message["flush"] == true => "flush".to_owned(),
        _ => "location update".to_owned(),
    };
    let detail = match (&message["error"], message["queue_position"].as_u64()) {
        (Value::Null, _) if message["too_large"] == true => {
            ", but too large for the device".to_owned()
        }
        (Value::Null, Some(position)) if message["state"] == "queued" => {
            format!(" at position {position}")
        }
        (Value::Null, _) => String::new(),
        (error, _) => format!(": {}", text(&error["message"])),
    };
    one_line(&format!("{what} is {}{detail}", text(&message["state"])))
}

/// A line for each record and warning, and the lines of the error.
pub fn findings(outcome: &Value) -> Vec<String> {
    let records = items(&outcome["records"])
        .iter()
        .map(|item| format!("record   {}", record(item, usize::MAX)));
    let warnings =
        items(&outcome["warnings"]).iter().map(|item| format!("warning  {}", problem(item)));
    let mut lines: Vec<_> = records.chain(warnings).collect();
    if let error @ Value::Object(_) = &outcome["error"] {
        let whole = format!(
            "error    {}: {}",
            text(&error["code"]),
            text(&error["message"]).replace('\n', "\n         ")
        );
        lines.extend(whole.lines().map(str::to_owned));
    }
    lines.iter().map(|line| one_line(line)).collect()
}

/// Returns the bytes in quotes, if they are printable ASCII or clearly text in UTF-8.
pub fn as_text(bytes: &[u8]) -> Option<String> {
    let text = str::from_utf8(bytes).ok()?;
    let is_printable = |c: char| match c.is_ascii() {
        true => c.is_ascii_graphic() || c.is_ascii_whitespace(),
        false => c.escape_debug().len() == 1,
    };
    let min_chars = if text.is_ascii() { 1 } else { MIN_UNICODE_CHARS };
    (text.chars().count() >= min_chars && text.chars().all(is_printable))
        .then(|| format!("{text:?}"))
}

/// The rows of a table, each with a label and a value.
pub type Rows = Vec<(&'static str, String)>;

/// Shows bytes as rows of hex, and also as text if they are text.
pub fn bytes_rows(bytes: &[u8]) -> Rows {
    let mut rows: Rows = bytes.chunks(32).map(|line| ("", hex::encode(line))).collect();
    if let Some((label, _)) = rows.first_mut() {
        *label = "hex";
    }
    rows.extend(as_text(bytes).map(|text| ("text", text)));
    rows
}

fn record(record: &Value, room: usize) -> String {
    let mut words = vec![text(&record["kind"]).to_owned()];
    words.extend(record["time"].as_str().map(str::to_owned));
    if let (Some(north), Some(east)) =
        (record["position"]["latitude"].as_f64(), record["position"]["longitude"].as_f64())
    {
        let (ns, ew) = (if north < 0.0 { 'S' } else { 'N' }, if east < 0.0 { 'W' } else { 'E' });
        words.push(format!("{:.5}°{ns} {:.5}°{ew}", north.abs(), east.abs()));
    }
    match &record["data"] {
        Value::Object(fields) if fields.is_empty() => {}
        Value::Object(fields) if room < usize::MAX => {
            // Put scalar values first, because they say the most in little room.
            let mut fields: Vec<_> = fields.iter().collect();
            fields.sort_by_key(|(_, value)| value.is_array() || value.is_object());
            let pairs: Vec<_> =
                fields.iter().map(|(key, value)| format!("{key}={}", rounded(value))).collect();
            words.push(shorten(&pairs.join(" "), room));
        }
        data => words.push(shorten(&data.to_string(), room)),
    }
    words.join(" ")
}

fn rounded(value: &Value) -> String {
    value
        .as_f64()
        .filter(|_| value.is_f64())
        .map_or_else(|| value.to_string(), |number| format!("{number:.2}"))
}

fn payload(holder: &Value) -> String {
    let hex = text(&holder["payload"]);
    let readable = hex::decode(hex).ok().and_then(|bytes| as_text(&bytes));
    readable.map_or_else(
        || format!("{} {}", plural(hex.len() / 2, "byte"), shorten(hex, 32)),
        |text| shorten(&text, 60),
    )
}

fn problem(problem: &Value) -> String {
    format!(
        "{}: {}",
        text(&problem["code"]),
        text(&problem["message"]).lines().next().unwrap_or_default()
    )
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_bytes_that_are_clearly_text_are_shown_as_text() {
        for text in ["a", "$GFQ02;\r\n", "21 °C", "привет"] {
            assert_eq!(as_text(text.as_bytes()), Some(format!("{text:?}")));
        }
        for bytes in [&b""[..], b"\xde\xad", b"\xc3\xa9", b"abc\xde\xad", b"abc\0", b"\xff"] {
            assert_eq!(as_text(bytes), None, "{bytes:?}");
        }
    }
}
