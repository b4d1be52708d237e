//! Commands that change how often the buoy measures: `$GFQ02;`.

use burstline_plugin::Problem;
use serde::Deserialize;

/// New values, under the firmware's own names and in its units.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "UPPERCASE")]
pub(crate) struct Schedule {
    gfq: Option<u8>,
    wfq: Option<u8>,
    tfq: Option<u8>,
    gml: Option<u8>,
}

impl Schedule {
    /// Refuses a value that the buoy would ignore, since the message would still be paid for.
    pub(crate) fn encode(self) -> Result<String, Problem> {
        let mut text = String::new();
        let Self { gfq, wfq, tfq, gml } = self;
        let settings = [("GFQ", gfq, 24), ("WFQ", wfq, 24), ("TFQ", tfq, 24), ("GML", gml, 20)];
        for (name, value, most) in settings {
            let Some(value) = value else { continue };
            if !(1..=most).contains(&value) {
                let why = format!("{name} is {value}; give 1 to {most}");
                return Err(Problem::new("bad_command", why));
            }
            text += &format!("${name}{value:02};");
        }
        if text.is_empty() {
            return Err(Problem::new("bad_command", "give at least one of GFQ, WFQ, TFQ and GML"));
        }
        Ok(text)
    }
}
