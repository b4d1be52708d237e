//! `burstline send`

use std::io::{self, Write};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use burstline_core::event::{LocationUpdate, Position};
use burstline_core::{text, time};
use burstline_directip::{Imei, MAX_MT_PAYLOAD};
use bytesize::ByteSize;
use clap::ArgGroup;
use reqwest::Method;
use serde_json::Value;

use super::client::{Client, Target};
use super::describe;
use crate::api::SendRequest;
use crate::catalog::Pattern;
use crate::system::files;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// The arguments of `burstline send`.
#[derive(clap::Args)]
#[command(group = ArgGroup::new("content").args(["text", "hex", "file", "command"]))]
#[command(group = ArgGroup::new("purpose").args(["text", "hex", "file", "command", "ring", "flush", "position", "cell"]).required(true).multiple(true))]
pub struct Args {
    /// The device to send to
    #[arg(value_parser = Pattern::imei)]
    imei: Imei,
    /// Send this text, as UTF-8
    #[arg(long, allow_hyphen_values = true)]
    text: Option<String>,
    /// Send these bytes, each as two hex digits
    #[arg(long)]
    hex: Option<String>,
    /// Send the bytes of this file; `-` for standard input
    #[arg(long)]
    file: Option<PathBuf>,
    /// Send this command, encoded by the customer's plugin
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Value>(text))]
    command: Option<Value>,
    /// The priority, from 1 (highest) to 5
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=5))]
    priority: Option<u8>,
    /// First delete all messages that wait for the device
    #[arg(long)]
    flush: bool,
    /// Send a ring alert, with no payload
    #[arg(long)]
    ring: bool,
    /// Tell the gateway the device's position, for ring alerts
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true, value_parser = pair::<f64>)]
    position: Option<(f64, f64)>,
    /// Like --position, but as a location area code and a cell id
    #[arg(long, value_name = "LAC,CELL", conflicts_with = "position", value_parser = pair::<u16>)]
    cell: Option<(u16, u16)>,
    /// If false, send again when no confirmation comes, at the risk of a duplicate
    #[arg(long, value_name = "BOOL")]
    at_most_once: Option<bool>,
    /// If false, let the gateway number the message; there is then no proof of delivery
    #[arg(long, value_name = "BOOL")]
    assign_mtmsn: Option<bool>,
    /// Give up if the gateway has not taken the message within this time, such as 10m
    #[arg(long, value_name = "TIME", value_parser = time::parse_duration)]
    expires_in: Option<Duration>,
    /// A key that makes a retry safe: the same key returns the same message
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    /// Wait until the message is delivered, or with `--wait=queued` until the gateway has it; fail
    /// if that cannot happen
    #[arg(long, value_name = "STATE", num_args = 0..=1, default_missing_value = "delivered")]
    wait: Option<Until>,
    /// Stop waiting after this long, and fail; the message is not cancelled
    #[arg(long, value_name = "TIME", requires = "wait", value_parser = time::parse_duration)]
    timeout: Option<Duration>,
    /// Print the message as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Until {
    Queued,
    Delivered,
}

fn pair<T: std::str::FromStr>(text: &str) -> Result<(T, T), &'static str> {
    let pair = text
        .split_once(',')
        .and_then(|(a, b)| Some((a.trim().parse().ok()?, b.trim().parse().ok()?)));
    pair.ok_or("expected two numbers with a comma between")
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let send_request = args.send_request()?;
    let client = args.target.connect()?;
    let mut request = client.request(Method::POST, "v1/mt").json(&send_request);
    if let Some(key) = &args.idempotency_key {
        request = request.header("idempotency-key", key);
    }
    let mut message = client.call(request)?;
    for warning in message["warnings"].as_array().into_iter().flatten() {
        eprintln!("warning: {}", text::one_line(describe::text(&warning["message"])));
    }
    let deadline = args.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    let waited = args.wait.map_or(Ok(()), |until| wait(&client, &mut message, until, deadline));
    let shown = if args.json { text::safe_json(&message) } else { super::mt::line(&message) };
    writeln!(io::stdout(), "{shown}")?;
    waited
}

impl Args {
    fn send_request(&self) -> anyhow::Result<SendRequest> {
        let limit = ByteSize(MAX_MT_PAYLOAD as u64);
        let read = |path: &PathBuf| {
            let bytes = if path.as_os_str() == "-" {
                files::read_all(io::stdin(), limit)
            } else {
                files::read_limited(path, limit)
            };
            bytes.map(hex::encode).with_context(|| format!("cannot send {}", path.display()))
        };
        let position = self.position.map(|(latitude, longitude)| {
            LocationUpdate::Position(Position { latitude, longitude })
        });
        Ok(SendRequest {
            imei: self.imei,
            payload: self.file.as_ref().map(read).transpose()?.or(self.hex.clone()),
            text: self.text.clone(),
            command: self.command.clone(),
            priority: self.priority,
            flush: self.flush.then_some(true),
            ring: self.ring.then_some(true),
            location: position
                .or(self.cell.map(|(lac, cell_id)| LocationUpdate::Cell { lac, cell_id })),
            assign_mtmsn: self.assign_mtmsn,
            at_most_once: self.at_most_once,
            expires_in: self.expires_in.map(|time| time.as_secs().try_into().unwrap_or(u32::MAX)),
        })
    }
}

fn wait(
    client: &Client,
    message: &mut Value,
    until: Until,
    deadline: Option<Instant>,
) -> anyhow::Result<()> {
    let path = format!("v1/mt/{}", message["id"].as_str().unwrap_or_default());
    let mut last_shown = String::new();
    // A customer's token cannot read the status, and then gets no warning.
    if let Ok(status) = client.call(client.request(Method::GET, "v1/status"))
        && (status["mt"]["paused"] == true
            || describe::items(&status["mt"]["paused_customers"]).contains(&message["customer"]))
    {
        eprintln!("dispatch is paused; `burstline mt resume` lifts that");
    }
    loop {
        let status_line = describe::mt(message);
        match message["state"].as_str().unwrap_or_default() {
            "delivered" | "done" => return Ok(()),
            "queued" if until == Until::Queued || message["mtmsn"].is_null() => return Ok(()),
            "pending" => {}
            "queued" if message["too_large"] == false => {}
            "unconfirmed" if message["retrying"] == true => {}
            _ => bail!("{status_line}"),
        }
        if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            bail!("stopped waiting while {status_line}; it stays under way");
        }
        if status_line != last_shown {
            eprintln!("{status_line}");
            last_shown = status_line;
        }
        thread::sleep(POLL_INTERVAL);
        *message = client
            .call(client.request(Method::GET, &path))
            .with_context(|| format!("the message is stored, but {path} failed"))?;
    }
}
