//! The `layout` examples in the manual, read from the page so that it cannot drift.

use burstline_plugin::{Record, Value, json};
use burstline_plugin_layout::Layout;

use crate::{device, place, time};

const PAGE: &str = include_str!("../../docs/decoders.md");

#[test]
fn each_layout_example_gives_the_records_shown() {
    let section = between(PAGE, "\n## `layout`", "\n## ");
    let examples: Vec<_> = section.split("```toml").skip(1).collect();
    assert_eq!(examples.len(), 3);
    for example in examples {
        let (settings, rest) = example.split_once("```").unwrap();
        let written = between(rest, "`", "`");
        let payload = hex::decode(written).unwrap_or_else(|_| written.into());
        let decoded = device::<Layout>(toml::from_str(settings).unwrap()).decode(payload).unwrap();

        let shown: Value = between(rest, "```json", "```").parse().unwrap();
        assert_eq!(decoded.records.iter().map(as_in_event).collect::<Value>(), shown);
        assert_eq!(decoded.warnings, []);
    }
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    text.split_once(start).unwrap().1.split_once(end).unwrap().0
}

fn as_in_event(record: &Record) -> Value {
    let position = place(record).map(|(y, x)| json!({ "latitude": y, "longitude": x }));
    json!({ "kind": record.kind, "time": time(record), "position": position, "data": record.data() })
}
