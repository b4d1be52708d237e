//! `burstline inspect`, for e-mails, mboxes and saved attachments.

use std::io::Write;

use burstline_core::event::Event;
use burstline_core::text::safe_json;
use burstline_core::time::Time;
use burstline_directip::SessionStatus;
use serde_json::json;

use super::describe::{self, Rows, bytes_rows};
use super::plugin_runner::PluginRunner;
use crate::formats::email;
use crate::formats::email::{Disposition, Mail, Notice};
use crate::pipeline::decode::event_of;
use crate::sources::import::{Flaw, Item};

/// Shows the events that an import would make of `item`, or its disposition notice.
pub fn show(
    out: &mut impl Write,
    item: &Item,
    plugin: &mut Option<PluginRunner>,
    as_json: bool,
) -> anyhow::Result<()> {
    let name = plugin.as_ref().map(|plugin| plugin.name().to_owned());
    for (index, entry) in item.entries(Time::now()).into_iter().enumerate() {
        let (header, bytes) = match entry {
            Err(Flaw::Notice) => {
                if let Mail::Notice(notice) = Mail::parse(&email::unpack(&item.content)[index])? {
                    show_notice(out, notice, as_json)?;
                }
                continue;
            }
            // That error suggests `--imei`, which only `import` has.
            Err(Flaw::NoDevice) => return Err(Flaw::Unknown.into()),
            entry => entry?,
        };
        let mut event = Event { plugin: name.as_deref(), ..event_of(&header, &bytes) };
        plugin.as_mut().map(|plugin| plugin.decode(&mut event));
        if as_json {
            writeln!(out, "{}", safe_json(String::from_utf8_lossy(&event.to_json())))?;
            continue;
        }
        rows(&event).iter().try_for_each(|(label, value)| writeln!(out, "{label:<15} {value}"))?;
        writeln!(out, "event id {}", event.id)?;
        describe::findings(&json!(event)).iter().try_for_each(|line| writeln!(out, "{line}"))?;
    }
    Ok(())
}

fn rows(event: &Event<'_>) -> Rows {
    let (session, at) = (event.session.unwrap_or_default(), event.location);
    let status = |status| format!("{status}: {}", SessionStatus::from(status));
    let fields = [
        ("IMEI", event.imei.map(|imei| imei.to_string())),
        ("session status", session.status.map(status)),
        ("MOMSN", session.momsn.map(|momsn| momsn.to_string())),
        ("MTMSN", session.mtmsn.map(|mtmsn| mtmsn.to_string())),
        ("session time", session.time.map(|time| time.timestamp().to_string())),
        ("latitude", at.map(|at| format!("{:.6}", at.latitude))),
        ("longitude", at.map(|at| format!("{:.6}", at.longitude))),
        ("CEP radius", at.map(|at| format!("{} km", at.cep_km))),
        ("payload", Some(burstline_core::text::plural(event.payload.len(), "byte"))),
    ];
    let known = fields.into_iter().filter_map(|(label, value)| Some((label, value?)));
    known.chain(bytes_rows(&event.payload)).collect()
}

fn show_notice(out: &mut impl Write, notice: Notice, as_json: bool) -> std::io::Result<()> {
    let (imei, id) = notice.about.unzip();
    if as_json {
        let disposition = notice.disposition;
        let fields =
            json!({ "type": "notice", "imei": imei, "id": id, "disposition": disposition });
        return writeln!(out, "{}", safe_json(fields));
    }
    let about = notice.about.map_or_else(
        || "a message that burstline did not send".to_owned(),
        |(imei, id)| format!("message {id} for {imei}"),
    );
    match notice.disposition {
        Disposition::Queued { mtmsn, .. } => writeln!(out, "{about} is queued as MTMSN {mtmsn}"),
        Disposition::Refused { reason } => writeln!(out, "{about} is not queued: {reason}"),
    }
}
