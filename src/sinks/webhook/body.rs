//! The bodies of a webhook. The vendors' formats leave out what an event does not know.

use super::keys::{WebhookFormat, WebhookKeys};
use crate::formats::{MoFields, cloudconnect, rockblock};
use crate::sinks::Outgoing;

const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";

pub fn content_type(format: WebhookFormat) -> &'static str {
    if format == WebhookFormat::RockBlock { FORM } else { JSON }
}

pub fn body(config: &WebhookKeys, events: &[Outgoing]) -> serde_json::Result<Vec<u8>> {
    let message = || serde_json::from_slice::<MoFields<'_>>(&events[0].json);
    Ok(match config.format {
        WebhookFormat::Json if config.batch == 1 => events[0].json.to_vec(),
        WebhookFormat::Json => {
            let items: Vec<_> = events.iter().map(|event| &*event.json).collect();
            [b"[", &items.join(&b',')[..], b"]"].concat()
        }
        WebhookFormat::RockBlock => rockblock::write(&message()?).into(),
        WebhookFormat::CloudConnect => cloudconnect::write(&message()?).into(),
    })
}
