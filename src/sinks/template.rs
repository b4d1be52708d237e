//! A topic or a subject, with placeholders for an event's customer, IMEI and type.
//!
//! All three are plain words, so no event can add a level or a wildcard.

use burstline_core::event::Kind;
use burstline_core::text;
use burstline_directip::Imei;
use serde::Deserialize;

const MAX_LEN: usize = 255;

/// An MQTT topic or a NATS subject whose placeholders have been checked.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Template(pub String);

impl Template {
    pub fn expand(&self, customer: &str, imei: Imei, kind: Kind) -> String {
        let kind = match kind {
            Kind::Mo => "mo",
            Kind::Mt => "mt",
            Kind::Rejected => "rejected",
        };
        self.0
            .replace("{customer}", customer)
            .replace("{imei}", imei.as_str())
            .replace("{type}", kind)
    }

    /// The narrowest NATS subject that matches every expansion of this template.
    pub fn wildcard(&self) -> String {
        let tokens = self.0.split('.').map(|token| if token.contains('{') { "*" } else { token });
        tokens.collect::<Vec<_>>().join(".")
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        const NAMES: [&str; 3] = ["customer", "imei", "type"];
        if !(1..=MAX_LEN).contains(&text.len()) || text.contains(char::is_control) {
            return Err(format!("it takes 1 to {MAX_LEN} bytes, and no control characters"));
        }
        for after in text.split('{').skip(1) {
            let (name, _) = after.split_once('}').ok_or("a `{` has no `}`")?;
            if !NAMES.contains(&name) {
                return Err(format!(
                    "unknown placeholder `{name}`; {}",
                    text::suggest(name, NAMES)
                ));
            }
        }
        Ok(Self(text))
    }
}
