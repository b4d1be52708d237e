//! `burstline dead-letters`

use std::io::{self, Write};

use burstline_core::event::Id;
use burstline_core::text;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::Target;

/// The most items that the API returns in one page.
const PAGE: usize = 1000;

/// The heading of `list`. It goes to standard error, so that each line of output is a dead letter.
const HEADING: &str =
    "DEAD LETTER ID (NOT THE EVENT ID) TIME                      SINK  IMEI  REASON";

/// The arguments of `burstline dead-letters`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List dead letters with their reasons, newest first
    List {
        /// List only the dead letters of this sink
        #[arg(long, value_name = "NAME")]
        sink: Option<String>,
        /// The most dead letters to list
        #[arg(long, default_value_t = 20)]
        limit: usize,
    },
    /// Send dead letters to their sinks again, oldest first
    #[command(group = clap::ArgGroup::new("which").args(["id", "sink", "all"]).required(true))]
    Resend {
        /// The id of one dead letter, as `list` shows it (not the event's id)
        id: Option<Id>,
        /// Send all dead letters of this sink
        #[arg(long, value_name = "NAME")]
        sink: Option<String>,
        /// Send the dead letters of every sink
        #[arg(long)]
        all: bool,
    },
    /// List the events that have failed and wait for another attempt, oldest first
    Stuck {
        /// List only the stuck events of this sink
        #[arg(long, value_name = "NAME")]
        sink: Option<String>,
        /// The most events to list, from 1 to 1000
        #[arg(long, default_value_t = 20)]
        limit: usize,
    },
    /// Turn stuck events into dead letters, so that their devices' later events are delivered
    #[command(group = clap::ArgGroup::new("which").args(["id", "sink"]).required(true).multiple(true))]
    Skip {
        /// The id of one event, as `stuck` shows it
        id: Option<Id>,
        /// Skip the stuck events of this sink
        #[arg(long, value_name = "NAME")]
        sink: Option<String>,
    },
}

pub fn run(Args { action, json, target }: Args) -> anyhow::Result<()> {
    let client = target.connect()?;
    let mut out = io::stdout().lock();
    match action {
        Action::List { sink, limit } => {
            let (mut listed, mut cursor) = (0, Value::Null);
            while listed < limit {
                let request = client
                    .request(Method::GET, "v1/dead-letters")
                    .query(&[("sink", sink.as_deref()), ("cursor", cursor.as_str())])
                    .query(&[("limit", PAGE.min(limit - listed))]);
                let mut page = client.call(request)?;
                for letter in page["items"].as_array().into_iter().flatten() {
                    if listed == 0 && !json {
                        eprintln!("{HEADING}");
                    }
                    writeln!(out, "{}", if json { letter.to_string() } else { line(letter) })?;
                    listed += 1;
                }
                cursor = page["next"].take();
                if cursor.is_null() {
                    break;
                }
            }
            match (listed, cursor) {
                (_, Value::String(_)) => eprintln!("There are more; raise --limit."),
                (0, _) if limit > 0 => eprintln!("There are no dead letters."),
                _ => {}
            }
        }
        Action::Resend { id, sink, all: _ } => {
            let request = client.request(Method::POST, "v1/dead-letters/resend");
            let answer = client.call(request.json(&json!({ "sink": sink, "id": id })))?;
            if json {
                writeln!(out, "{answer}")?;
            } else {
                writeln!(out, "Queued {} for delivery.", answer["resent"])?;
            }
            if answer["kept"].as_u64() > Some(0) {
                eprintln!("Kept {} whose customers do not list their sinks.", answer["kept"]);
            }
        }
        Action::Stuck { sink, limit } => {
            let request = client.request(Method::GET, "v1/dead-letters/stuck");
            let answer =
                client.call(request.query(&[("sink", sink)]).query(&[("limit", limit)]))?;
            for event in answer["items"].as_array().into_iter().flatten() {
                writeln!(out, "{}", if json { event.to_string() } else { stuck_line(event) })?;
            }
            if answer["more"] == true {
                eprintln!("There are more; raise --limit.");
            } else if answer["items"][0].is_null() {
                eprintln!("No event is stuck.");
            }
        }
        Action::Skip { id, sink } => {
            let request = client.request(Method::POST, "v1/dead-letters/skip");
            let answer = client.call(request.json(&json!({ "sink": sink, "id": id })))?;
            if json {
                writeln!(out, "{answer}")?;
            } else {
                writeln!(out, "Moved {} to the dead letters.", answer["skipped"])?;
            }
            if answer["pending"].as_u64() > Some(0) {
                eprintln!("{} will follow if the attempt under way fails.", answer["pending"]);
            }
        }
    }
    Ok(())
}

fn stuck_line(event: &Value) -> String {
    let [id, since, sink, imei, reason] = ["id", "since", "sink", "imei", "reason"]
        .map(|key| event[key].as_str().unwrap_or_default());
    let attempts = text::plural(&event["attempts"], "attempt");
    text::one_line(&[id, since, sink, imei, &attempts, reason].join("  "))
}

fn line(letter: &Value) -> String {
    let fields = [
        &letter["id"],
        &letter["time"],
        &letter["sink"],
        &letter["event"]["imei"],
        &letter["reason"],
    ];
    text::one_line(&fields.map(|field| field.as_str().unwrap_or_default()).join("  "))
}
