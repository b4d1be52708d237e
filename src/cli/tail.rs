//! `burstline tail`

use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use burstline_core::text::safe_json;
use burstline_core::time::Time;
use reqwest::Method;

use super::client::{Target, is_connection_error};
use super::describe;
use super::export::Filter;

const RECONNECT_PAUSE: Duration = Duration::from_secs(1);

/// The arguments of `burstline tail`.
#[derive(clap::Args)]
#[command(mut_arg("until", |arg| arg.hide(true).value_parser(|_: &str| Err::<Time, _>("`tail` has no end; use `burstline export`"))))]
pub struct Args {
    #[command(flatten)]
    filter: Filter,
    /// Print the events as JSON lines
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (mut client, mut last_id) = (args.target.clone().connect()?, None::<String>);
    loop {
        let mut request = client.request(Method::GET, "v1/events/stream").query(&args.filter);
        if let Some(id) = &last_id {
            request = request.header("last-event-id", id);
        }
        let (mut id, mut was_connected) = (None, false);
        let outcome = client.stream(request, |line| {
            was_connected = true;
            match str::from_utf8(line)?.split_once(": ") {
                Some(("id", value)) => id = Some(value.to_owned()),
                Some(("data", json)) if args.json => writeln!(io::stdout(), "{}", safe_json(json))?,
                Some(("data", json)) => {
                    writeln!(io::stdout(), "{}", describe::event(&serde_json::from_str(json)?))?
                }
                // A blank line ends an event. Only then has it been shown.
                _ => last_id = id.take().or(last_id.take()),
            }
            Ok(())
        });
        match outcome {
            Err(error) if last_id.is_none() || !is_connection_error(&error) => return Err(error),
            _ if was_connected => eprintln!("lost the server; going on from here once it is back"),
            _ => {}
        }
        thread::sleep(RECONNECT_PAUSE);
        // It may be back on another port.
        client = loop {
            match args.target.clone().connect() {
                Err(error) if is_connection_error(&error) => thread::sleep(RECONNECT_PAUSE),
                connected => break connected?,
            }
        };
    }
}
