//! `burstline inspect`

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context, ensure};
use burstline_core::event::{Event, Id, Source};
use burstline_core::text;
use burstline_core::time::Time;
use burstline_directip::{
    Element, Elements, Frame, MoFrame, MoMessage, MtConfirmation, MtLocation, MtMessage,
    PREAMBLE_LEN, REVISION, frame_len,
};
use burstline_wasm::Limits;
use serde_json::{Value, json};

use super::describe::{self, Rows, bytes_rows};
use super::inspect_mail;
use super::plugin_runner::{self, PluginRunner};
use crate::formats::email::Attachment;
use crate::sources::import;
use crate::sources::import::files::Pieces;
use crate::sources::import::{Flaw, Item};

/// The arguments of `burstline inspect`.
#[derive(clap::Args)]
pub struct Args {
    /// Anything that `import` takes, a file of hex, `-` for standard input, or the hex itself
    #[arg(value_name = "FILE|HEX", required = true)]
    input: Vec<String>,
    /// Decode the payload with this bundled plugin or .wasm file
    #[arg(long)]
    plugin: Option<String>,
    /// The plugin's settings
    #[arg(long, value_name = "JSON", default_value = "{}", requires = "plugin", value_parser = plugin_runner::settings)]
    settings: String,
    /// Print JSON: the event, or the fields of a frame that is not an MO message
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let load = |plugin: &String| {
        PluginRunner::new(&plugin.clone().into(), args.settings.clone(), Limits::default())
    };
    let mut plugin = args.plugin.as_ref().map(load).transpose()?;
    match &args.input[..] {
        [one] if one == "-" => return inspect(args, &mut plugin, "", io::stdin()),
        [one] if Path::new(one).exists() && !Path::new(one).is_dir() => {
            return inspect_file(args, &mut plugin, one.as_ref());
        }
        words if !words.iter().all(|word| Path::new(word).exists()) => {
            let hex = words.join(" ");
            let shown = text::one_line(&text::shorten(&hex, 60));
            let bytes = text::parse_hex(&hex);
            let bytes = bytes.with_context(|| format!("`{shown}` is neither a file nor hex"))?;
            return inspect_frame(args, &mut plugin, &bytes);
        }
        _ => {}
    }
    let mut failures = 0;
    for path in &args.input {
        import::walk(path.as_ref(), &mut |file, _| {
            let name = text::one_line(&file.to_string_lossy());
            if !args.json {
                writeln!(io::stdout(), "== {name}")?;
            }
            report_failure(inspect_file(args, &mut plugin, file), &name, &mut failures)
        })?;
    }
    ensure!(failures == 0, "{} could not be read; see above", text::plural(failures, "file"));
    Ok(())
}

/// Reports and counts a failure, so that the other inputs can still be shown.
fn report_failure(
    outcome: anyhow::Result<()>,
    place: &str,
    failures: &mut u64,
) -> anyhow::Result<()> {
    let is_unread = |why: &io::Error| why.kind() == io::ErrorKind::BrokenPipe;
    match outcome {
        Err(error) if error.downcast_ref().is_some_and(Flaw::is_harmless) => {
            eprintln!("skipped {place}: {error}");
        }
        Err(error) if !error.downcast_ref().is_some_and(is_unread) => {
            eprintln!("error: {place}: {error:#}");
            *failures += 1;
        }
        outcome => return outcome,
    }
    Ok(())
}

fn inspect_file(args: &Args, plugin: &mut Option<PluginRunner>, path: &Path) -> anyhow::Result<()> {
    if let Some(mail) = import::mail_of_pair(path) {
        return inspect(args, plugin, "", &mail[..]);
    }
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    inspect(args, plugin, &path.file_name().unwrap_or_default().to_string_lossy(), file)
}

fn inspect(
    args: &Args,
    plugin: &mut Option<PluginRunner>,
    name: &str,
    source: impl Read,
) -> anyhow::Result<()> {
    let mut pieces = Pieces::new(name, source)?.peekable();
    let (mut number, mut failures) = (0, 0);
    while let Some(piece) = pieces.next() {
        let item = Item { name: name.to_owned(), content: piece?, ..Item::default() };
        number += 1;
        if number == 1 && pieces.peek().is_none() {
            return inspect_item(args, plugin, &item);
        }
        if !args.json {
            writeln!(io::stdout(), "-- message {number}")?;
        }
        report_failure(
            inspect_item(args, plugin, &item),
            &format!("message {number}"),
            &mut failures,
        )?;
    }
    ensure!(failures == 0, "{} could not be read; see above", text::plural(failures, "message"));
    Ok(())
}

fn inspect_item(args: &Args, plugin: &mut Option<PluginRunner>, item: &Item) -> anyhow::Result<()> {
    let bytes = &item.content;
    match text::parse_hex(&text::decode(bytes).0) {
        _ if Attachment::named(&item.name).is_some() || item.is_bookkeeping() => {}
        Ok(parsed) if !parsed.is_empty() => return inspect_frame(args, plugin, &parsed),
        Err(why) if !matches!(why, text::HexError::Digit(_)) => return Err(why.into()),
        _ if bytes.first().is_none_or(|first| *first == REVISION) => {
            return inspect_frame(args, plugin, bytes);
        }
        _ => {}
    }
    match inspect_mail::show(&mut io::stdout().lock(), item, plugin, args.json) {
        Err(error) if matches!(error.downcast_ref(), Some(Flaw::Unknown)) => {
            inspect_frame(args, plugin, bytes)
        }
        shown => shown,
    }
}

fn inspect_frame(
    args: &Args,
    plugin: &mut Option<PluginRunner>,
    bytes: &[u8],
) -> anyhow::Result<()> {
    ensure!(!bytes.is_empty(), "the input is empty");
    let name = plugin.as_ref().map(|plugin| plugin.name().to_owned());

    let mut out = io::stdout().lock();
    let frame = Frame::parse(bytes);
    if !args.json {
        explain(&mut out, bytes, frame.as_ref().ok())?;
    }
    let hint = if bytes[0] == REVISION {
        ""
    } else {
        " and no e-mail (for a bare payload, use `burstline plugin run PLUGIN @FILE`)"
    };
    match frame.context(format!("this is no DirectIP frame{hint}"))? {
        Frame::Mo(frame) => {
            let mut event = Event { plugin: name.as_deref(), ..event_of(&frame) };
            plugin.as_mut().map(|plugin| plugin.decode(&mut event));
            if args.json {
                writeln!(out, "{}", text::safe_json(String::from_utf8_lossy(&event.to_json())))?;
            } else {
                writeln!(out, "event id {}", event.id)?;
                describe::findings(&json!(event))
                    .iter()
                    .try_for_each(|line| writeln!(out, "{line}"))?;
            }
        }
        other if args.json => writeln!(out, "{}", fields(&other))?,
        Frame::Mt(message) => {
            message.check().or_else(|why| writeln!(out, "the gateway would refuse it: {why}"))?
        }
        Frame::MoConfirmation(_) | Frame::MtConfirmation(_) => {}
    }
    Ok(())
}

fn event_of<'a>(frame: &MoFrame<'a>) -> Event<'a> {
    Event::of_frame(Id::of_message(&frame.message()), Source::File, Time::now(), frame)
}

/// Lists the frame's elements. If the frame does not parse, it lists those that it can separate.
fn explain(out: &mut impl Write, bytes: &[u8], frame: Option<&Frame<'_>>) -> io::Result<()> {
    let (Ok(elements), Some(len)) = (Elements::parse(bytes), frame_len(bytes)) else {
        return Ok(());
    };
    writeln!(out, "{:>5}  revision {}, {} bytes follow", 0, bytes[0], len - PREAMBLE_LEN)?;
    for element in elements.map_while(Result::ok) {
        let name = element.name().unwrap_or("unknown element");
        writeln!(
            out,
            "{:>5}  {name} ({:#04x}), {} bytes",
            element.offset,
            element.id,
            element.body.len()
        )?;
        let rows = frame
            .and_then(|frame| rows(frame, element.id))
            .unwrap_or_else(|| bytes_rows(element.body));
        rows.iter().try_for_each(|(label, value)| writeln!(out, "         {label:<15} {value}"))?;
    }
    match bytes.len() - len {
        0 => Ok(()),
        more => writeln!(out, "{len:>5}  {more} bytes after the frame, which a server ignores"),
    }
}

fn rows(frame: &Frame<'_>, element: u8) -> Option<Rows> {
    match (frame, element) {
        (Frame::Mo(frame), _) => mo_rows(&frame.message(), element),
        (Frame::Mt(message), _) => mt_rows(message, element),
        (Frame::MoConfirmation(confirmation), Element::MO_CONFIRMATION) => {
            Some(vec![("status", format!("{confirmation:?}").to_lowercase())])
        }
        (
            Frame::MtConfirmation(MtConfirmation { client_message_id, imei, auto_id, status }),
            Element::MT_CONFIRMATION,
        ) => Some(vec![
            ("message id", client_message_id.to_string()),
            ("IMEI", imei.to_string()),
            ("auto id", auto_id.to_string()),
            ("status", format!("{}: {status}", i16::from(*status))),
        ]),
        _ => None,
    }
}

fn mo_rows(MoMessage { header, location, .. }: &MoMessage<'_>, element: u8) -> Option<Rows> {
    match element {
        Element::MO_HEADER => Some(vec![
            ("CDR", header.cdr.to_string()),
            ("IMEI", header.imei.to_string()),
            ("session status", format!("{}: {}", u8::from(header.status), header.status)),
            ("MOMSN", header.momsn.to_string()),
            ("MTMSN", header.mtmsn.to_string()),
            ("session time", Time::from_seconds(header.time).timestamp().to_string()),
        ]),
        Element::MO_LOCATION => location.map(|location| {
            let at = location.coordinates;
            vec![
                ("latitude", format!("{:.6}", at.latitude())),
                ("longitude", format!("{:.6}", at.longitude())),
                ("CEP radius", format!("{} km", location.cep_km)),
            ]
        }),
        _ => None,
    }
}

fn mt_rows(message: &MtMessage<'_>, element: u8) -> Option<Rows> {
    match (element, message.location) {
        (Element::MT_HEADER, _) => Some(vec![
            ("message id", message.client_message_id.to_string()),
            ("IMEI", message.imei.to_string()),
            ("flags", format!("{:#06x}: {}", message.flags.bits(), message.flags)),
        ]),
        (Element::MT_PRIORITY, _) => Some(vec![("priority", message.priority?.to_string())]),
        (Element::MT_POSITION, Some(MtLocation::Position(at))) => {
            Some(vec![("position", at.to_string())])
        }
        (Element::MT_CELL, Some(MtLocation::Cell { lac, cell_id })) => {
            Some(vec![("LAC", lac.to_string()), ("cell", cell_id.to_string())])
        }
        _ => None,
    }
}

fn fields(frame: &Frame<'_>) -> Value {
    match frame {
        Frame::Mo(frame) => json!(event_of(frame)),
        Frame::MoConfirmation(confirmation) => {
            json!({ "type": "mo-confirmation", "success": *confirmation == burstline_directip::MoConfirmation::Success })
        }
        Frame::Mt(message) => json!({
            "type": "mt-message",
            "client_message_id": message.client_message_id,
            "imei": message.imei,
            "flags": message.flags.bits(),
            "priority": message.priority.map(u8::from),
            "location": message.location.map(|location| match location {
                MtLocation::Position(at) => json!({ "position": { "latitude": at.latitude(), "longitude": at.longitude() } }),
                MtLocation::Cell { lac, cell_id } => json!({ "cell": { "lac": lac, "cell_id": cell_id } }),
            }),
            "payload": hex::encode(message.payload.unwrap_or_default()),
        }),
        Frame::MtConfirmation(confirmation) => json!({
            "type": "mt-confirmation",
            "client_message_id": confirmation.client_message_id,
            "imei": confirmation.imei.to_string(),
            "auto_id": confirmation.auto_id,
            "status": i16::from(confirmation.status),
        }),
    }
}
