//! `modem`: runs the gateway simulator with virtual modems connected to it.

use std::io::{self, BufRead};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail};
use burstline_directip::{Coordinates, Imei};
use burstline_loadtest::Share;
use burstline_loadtest::gateway::Time;
use burstline_loadtest::modem::{Bars, Conditions, Model, ModemConfig, Terminal};
use humantime::{parse_duration, parse_rfc3339};

use super::watch::SignalHandler;
use super::{Usage, gateway};

/// The first default IMEI of a modem. It is outside the range of the default fleet.
const FIRST_IMEI: u64 = 300_434_060_000_010;

#[derive(clap::Args)]
#[command(mut_arg("listen", |listen| listen.required(false).default_value("127.0.0.1:10801")))]
pub(super) struct Args {
    /// Make this a link to the modem's serial port. Repeat it for more modems.
    #[arg(long, value_name = "PATH", required = true)]
    link: Vec<PathBuf>,
    /// The modem's IMEI, once for each link [default: 300434060000010, 300434060000020, ...]
    #[arg(long, value_name = "IMEI", value_parser = |text: &str| text.replace([' ', '-'], "").parse::<Imei>())]
    imei: Vec<Imei>,
    /// The kind of modem, which sets the limits on payloads.
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    model: Model,
    /// The MOMSN of the first session.
    #[arg(long, value_name = "N", default_value_t = 0)]
    momsn: u16,
    /// The signal strength, from 0 (no service) to 5.
    #[arg(long, value_name = "BARS", default_value = "5")]
    signal: Bars,
    /// The fraction of sessions in which the link drops, such as `5%` or `0.05`.
    #[arg(long, value_name = "SHARE", default_value = "0")]
    signal_loss: Share,
    /// How long a session takes.
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    session_delay: Duration,
    /// The modem's position, in degrees [default: none]
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true, value_parser = position)]
    position: Option<Coordinates>,
    /// Read changes to the four options above from stdin, one per line, such as `signal 0`.
    #[arg(long)]
    control: bool,
    /// Report SBDRING only after AT+SBDMTA=1.
    #[arg(long)]
    no_ring_indication: bool,
    /// The numeric code for SBDRING after ATV0 [default: 124]
    #[arg(long, value_name = "N")]
    ring_code: Option<u8>,
    /// The RFC 3339 time that AT-MSSTM counts from [default: 2025-02-14T18:14:17Z]
    #[arg(long, value_name = "WHEN", value_parser = epoch)]
    epoch: Option<Time>,
    #[command(flatten, next_help_heading = "Simulator")]
    gateway: gateway::Args,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let imeis = args.imeis()?;
    let config = args.gateway.config()?;
    let seed = config.seed;
    let signal_handler = SignalHandler::new()?;
    let simulator = gateway::start(config)?;
    let mut terminals = Vec::new();
    for (link, &imei) in args.link.iter().zip(&imeis) {
        terminals.push(Terminal::open(&simulator, args.config(imei, seed), link)?);
        eprintln!("modem {imei} ({}) on {}", args.model, link.display());
    }
    args.gateway.print_usage_hints(&simulator, true);

    let orders = args.control.then(read_lines);
    args.gateway.watch(&simulator, &signal_handler, || {
        for line in orders.iter().flat_map(Receiver::try_iter) {
            let mut outcome = Ok(());
            for terminal in &terminals {
                terminal.change(|conditions| outcome = apply_command(&line, conditions));
            }
            match outcome {
                Ok(()) => eprintln!("now: {line}"),
                Err(error) => eprintln!("error: cannot do {line:?}: {error}"),
            }
        }
    })
}

impl Args {
    fn imeis(&self) -> Result<Vec<Imei>, Usage> {
        let given = &self.imei;
        if given.is_empty() {
            let numbers = (FIRST_IMEI..).step_by(10).take(self.link.len());
            Ok(numbers.filter_map(Imei::from_u64).collect())
        } else if given.len() != self.link.len() {
            Err(Usage::of("give one --imei for each --link, or none"))
        } else if (1..given.len()).any(|index| given[..index].contains(&given[index])) {
            Err(Usage::of("an IMEI is given twice; each modem needs its own"))
        } else {
            Ok(given.clone())
        }
    }

    fn config(&self, imei: Imei, seed: u64) -> ModemConfig {
        let mut config = ModemConfig::new(imei);
        config.model = self.model;
        config.momsn = self.momsn;
        config.ring_indication = !self.no_ring_indication;
        config.ring_code = self.ring_code.unwrap_or(config.ring_code);
        config.epoch = self.epoch.unwrap_or(config.epoch);
        config.seed = seed;
        config.conditions.signal = self.signal;
        config.conditions.signal_loss = self.signal_loss;
        config.conditions.session_delay = self.session_delay;
        config.conditions.position = self.position;
        config
    }
}

/// Starts a thread that sends each non-blank line of stdin, until stdin ends.
fn read_lines() -> Receiver<String> {
    let (sender, receiver) = mpsc::sync_channel(16);
    thread::spawn(move || {
        let lines = io::stdin().lock().split(b'\n').map_while(Result::ok);
        let lines = lines.map(|line| String::from_utf8_lossy(&line).trim().to_owned());
        lines.filter(|line| !line.is_empty()).try_for_each(|line| sender.send(line))
    });
    receiver
}

fn apply_command(line: &str, conditions: &mut Conditions) -> anyhow::Result<()> {
    let (name, value) = line.split_once([' ', '\t', '=']).unwrap_or((line, ""));
    let value = value.trim();
    match name {
        "signal" => conditions.signal = value.parse()?,
        "signal-loss" => conditions.signal_loss = value.parse()?,
        "session-delay" => conditions.session_delay = parse_duration(value)?,
        "position" => conditions.position = Some(position(value)?),
        _ => bail!("use signal BARS, signal-loss SHARE, session-delay TIME or position LAT,LON"),
    }
    Ok(())
}

fn position(text: &str) -> anyhow::Result<Coordinates> {
    let degrees = |text: &str| text.trim().parse().ok();
    let point = |(north, east)| Coordinates::from_degrees(degrees(north)?, degrees(east)?);
    let hint = "give a latitude within ±90 and a longitude within ±180, such as -43.5,172.6";
    text.split_once(',').and_then(point).context(hint)
}

fn epoch(text: &str) -> Result<Time, &'static str> {
    parse_rfc3339(text).map(Time::from).map_err(|_| "give a time such as 2014-05-11T14:23:55Z")
}
