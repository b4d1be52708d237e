//! `gateway`: runs the simulator in the foreground and prints its events.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use burstline_loadtest::Share;
use burstline_loadtest::fleet::{Fleet, FleetConfig};
use burstline_loadtest::gateway::{
    Answering, Destination, Destinations, Event, GatewayConfig, MailOutlet, MtFault, Profile,
    Provisioning, Retries, Route, SessionTimes, Simulator, SimulatorConfig, SimulatorError, Speed,
};
use burstline_loadtest::net::Io;
use humantime::parse_duration;

use super::Usage;
use super::fleet::FleetArgs;
use super::target::resolve;
use super::watch::SignalHandler;

const PRINT_INTERVAL: Duration = Duration::from_millis(20);
const MAX_LIST_MIB: u64 = 64;

#[derive(clap::Args)]
#[group(skip)]
#[command(mut_arg("devices", |devices| devices.default_value("0")))]
pub(super) struct Args {
    /// Where MT clients connect, as HOST:PORT. Port 0 picks a free one.
    #[arg(long, value_name = "ADDR", value_parser = resolve)]
    listen: SocketAddr,
    /// The server's MO port, as HOST:PORT.
    #[arg(long, value_name = "ADDR", value_parser = resolve)]
    deliver_to: Option<SocketAddr>,
    /// Permit a server that is not on loopback.
    #[arg(long)]
    allow_remote: bool,
    /// Simulated seconds per real second.
    #[arg(long, value_name = "FACTOR", default_value = "1")]
    speed: Speed,
    /// Which clock the time in an MO header comes from.
    #[arg(long, value_name = "CLOCK", value_enum, default_value_t)]
    session_times: SessionTimes,
    /// Which devices check their mailbox after a ring alert.
    #[arg(long, value_name = "WHO", value_enum, default_value_t)]
    answer_rings: Answering,
    /// Stop after this much real time [default: at Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// The real-time limit for connecting, for a confirmation, and for an MT request.
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = time_limit)]
    timeout: Duration,
    /// The I/O driver for MO deliveries.
    #[arg(long, value_enum, default_value_t)]
    io: Io,
    /// Print each event as a JSON object.
    #[arg(long)]
    json: bool,
    /// Print no events.
    #[arg(long, conflicts_with = "json")]
    quiet: bool,
    #[command(flatten)]
    rules: RuleArgs,
    #[command(flatten)]
    mail: MailArgs,
    #[command(flatten)]
    faults: FaultArgs,
    #[command(flatten)]
    fleet: FleetArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Gateway")]
struct RuleArgs {
    /// Serve only the fleet and the IMEIs in this file, one per line [default: every IMEI]
    #[arg(long, value_name = "FILE")]
    provisioned: Option<PathBuf>,
    /// Where a device's sessions go, up to five times: server, directip:IP:PORT, legacy:IP:PORT,
    /// legacy-little:IP:PORT, mail:ADDRESS, inline-binary:ADDRESS, inline-text:ADDRESS or isu:IMEI.
    #[arg(long, value_name = "DESTINATION", default_value = "server")]
    to: Vec<Destination>,
    /// Count an MO message as delivered once it is written.
    #[arg(long)]
    no_confirm: bool,
    /// The schedule on which a failed MO delivery is tried again.
    #[arg(long, value_name = "SCHEDULE", value_enum, default_value_t)]
    retries: Retries,
    /// The most MO messages that can wait [default: set by --retries]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    mo_capacity: Option<u32>,
    /// How long an MO message waits before it is dropped.
    #[arg(long, value_name = "TIME", default_value = "12h", value_parser = time_limit)]
    mo_lifetime: Duration,
    /// The most MT payloads that wait, over all devices; more get status -6.
    #[arg(long, value_name = "N", default_value_t = GatewayConfig::default().mt_capacity)]
    mt_capacity: usize,
    /// The daily sweep empties a queue that holds an MT payload older than this.
    #[arg(long, value_name = "TIME", default_value = "5days", value_parser = parse_duration)]
    mt_lifetime: Duration,
    /// Never sweep the MT queues.
    #[arg(long, conflicts_with = "mt_lifetime")]
    no_mt_sweep: bool,
    /// The time between a payload's first ring alert and its second.
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = time_limit)]
    second_ring: Duration,
    /// Send no ring alert for a payload that comes this soon after the device's previous one.
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    ring_quiet_time: Duration,
    /// Take MT requests only from these addresses; others get status -10 [default: any]
    #[arg(long, value_name = "IP", value_delimiter = ',')]
    mt_sources: Option<Vec<IpAddr>>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Faults")]
struct FaultArgs {
    /// Answer MT requests wrongly: status=N, discard, close, hang, garbage, truncated, pieces,
    /// delay=TIME, wrong-id or wrong-imei.
    #[arg(long, value_name = "FAULT")]
    mt_fault: Option<MtFault>,
    /// The fraction of requests that get the fault, such as `5%` or `0.05`.
    #[arg(long, value_name = "SHARE", default_value = "100%", requires = "mt_fault")]
    mt_fault_share: Share,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Mail")]
struct MailArgs {
    /// Take MT mails by SMTP here, as HOST:PORT. Port 0 picks a free one.
    #[arg(long, value_name = "ADDR", value_parser = resolve)]
    mail_listen: Option<SocketAddr>,
    /// Where all of the gateway's mails go: maildir:FOLDER, smtp:IP:PORT or lmtp:IP:PORT.
    #[arg(long, value_name = "OUTLET")]
    mail_to: Option<MailOutlet>,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let config = args.config()?;
    let signal_handler = SignalHandler::new()?;
    let simulator = start(config)?;
    args.print_usage_hints(&simulator, false);
    args.watch(&simulator, &signal_handler, || {})
}

pub(super) fn start(config: SimulatorConfig) -> anyhow::Result<Simulator> {
    let simulator = match Simulator::start(config) {
        Err(error @ SimulatorError::Remote(_)) => return Err(Usage::of(error).into()),
        started => started?,
    };
    eprintln!("listening on {}", simulator.address());
    if let Some(address) = simulator.mail_address() {
        eprintln!("taking mail on {address}");
    }
    Ok(simulator)
}

impl Args {
    /// Prints events until it is time to stop, and calls `between` after each batch.
    pub(super) fn watch(
        &self,
        simulator: &Simulator,
        signal_handler: &SignalHandler,
        mut between: impl FnMut(),
    ) -> anyhow::Result<ExitCode> {
        let start = Instant::now();
        loop {
            thread::sleep(PRINT_INTERVAL);
            let is_over = self.duration.is_some_and(|limit| start.elapsed() >= limit);
            let last = is_over || signal_handler.is_interrupted();
            match self.print(&simulator.take_events()) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
                printed => printed.context("cannot write to stdout")?,
            }
            if last {
                break;
            }
            between();
        }
        summarise(simulator);
        Ok(ExitCode::SUCCESS)
    }

    pub(super) fn config(&self) -> anyhow::Result<SimulatorConfig> {
        let fleet = self.fleet.config(rand::random())?;
        let seed = fleet.seed;
        let fleet = (fleet.devices > 0).then_some(fleet);
        fleet.iter().try_for_each(FleetConfig::validate).map_err(Usage::of)?;
        let gateway = self.rules.config(fleet.as_ref())?;
        let is_mail = |destination: &Destination| destination.route() == Some(Route::Mail);
        if self.mail.mail_to.is_none() && gateway.provisioning.destinations().any(is_mail) {
            let fix = "say where with --mail-to, such as --mail-to maildir:mail";
            return Err(Usage(format!("a device's sessions go by mail; {fix}")).into());
        }
        let mut config = SimulatorConfig::default();
        config.listen = self.listen;
        config.deliver_to = self.deliver_to;
        config.mail_listen = self.mail.mail_listen;
        config.mail_to = self.mail.mail_to.clone();
        config.allow_remote = self.allow_remote;
        config.network.gateway = gateway;
        config.network.fleet = fleet;
        config.network.answering = self.answer_rings;
        config.speed = self.speed;
        config.session_times = self.session_times;
        config.timeout = self.timeout;
        config.seed = seed;
        config.io = self.io;
        config.mt_fault = self.faults.mt_fault.map(|fault| (fault, self.faults.mt_fault_share));
        Ok(config)
    }

    /// Prints the IMEIs to send to, and a hint if the options leave messages undelivered.
    pub(super) fn print_usage_hints(&self, simulator: &Simulator, has_modems: bool) {
        if self.mail.mail_listen.is_some() && self.mail.mail_to.is_none() {
            eprintln!("disposition notices will only be queued; to send them add --mail-to OUTLET");
        }
        match simulator.fleet().as_slice() {
            [] if has_modems || self.answer_rings == Answering::Everybody => {}
            [] => {
                return eprintln!(
                    "no device will call in; for that add --devices N or --answer-rings everybody"
                );
            }
            [only] => eprintln!("1 device: {only}"),
            all @ [first, .., last] => eprintln!("{} devices: {first} to {last}", all.len()),
        }
        match self.deliver_to {
            Some(server) => eprintln!("delivering to {server}"),
            None if !self.rules.to.contains(&Destination::Server) => {}
            None => {
                eprintln!("MO messages will only be queued; to send them add --deliver-to ADDR")
            }
        }
    }

    fn print(&self, events: &[Event]) -> io::Result<()> {
        if self.quiet {
            return Ok(());
        }
        let mut out = BufWriter::new(io::stdout().lock());
        for event in events {
            if self.json {
                serde_json::to_writer(&mut out, event)?;
                writeln!(out)?;
            } else {
                writeln!(out, "{event}")?;
            }
        }
        out.flush()
    }
}

impl RuleArgs {
    fn config(&self, fleet: Option<&FleetConfig>) -> anyhow::Result<GatewayConfig> {
        let mut profile = Profile::default();
        profile.confirm = !self.no_confirm;
        profile.destinations = Destinations::new(self.to.clone()).map_err(Usage::of)?;
        let provisioning = match &self.provisioned {
            None => Provisioning::everyone(profile),
            Some(path) => {
                let mut list = read_list(path, profile.clone())
                    .with_context(|| format!("cannot use {}", path.display()))?;
                if let Some(fleet) = fleet.cloned().map(Fleet::new).transpose()? {
                    for device in fleet.devices() {
                        list.listed.entry(fleet.imei(device)).or_insert_with(|| profile.clone());
                    }
                }
                list
            }
        };
        let mut config = GatewayConfig::default();
        config.provisioning = provisioning;
        config.retries = self.retries;
        config.mo_lifetime = self.mo_lifetime;
        config.mt_lifetime = (!self.no_mt_sweep).then_some(self.mt_lifetime);
        config.mt_capacity = self.mt_capacity;
        config.mt_sources = self.mt_sources.clone();
        config.second_ring = self.second_ring;
        config.ring_quiet_time = self.ring_quiet_time;
        config.mo_capacity = self.mo_capacity.map(|messages| messages as usize);
        Ok(config)
    }
}

fn read_list(path: &Path, profile: Profile) -> anyhow::Result<Provisioning> {
    let limit = MAX_LIST_MIB << 20;
    let mut list = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut list)?;
    ensure!(list.len() as u64 <= limit, "it is over {MAX_LIST_MIB} MiB; list fewer devices");
    Ok(Provisioning::from_list(&list, profile)?)
}

fn time_limit(text: &str) -> anyhow::Result<Duration> {
    let limit = parse_duration(text)?;
    ensure!(!limit.is_zero(), "nothing can be done in no time; give a longer one");
    Ok(limit)
}

fn summarise(simulator: &Simulator) {
    let totals = simulator.totals();
    eprintln!(
        "MO: {} sessions, {} delivered, {} dropped, {} waiting; {} attempts failed",
        totals.sessions,
        totals.mo_delivered,
        totals.mo_dropped,
        simulator.mo_backlog(),
        totals.mo_failed,
    );
    eprintln!(
        "MT: {} requests, {} queued, {} delivered, {} dropped",
        totals.mt_received, totals.mt_queued, totals.mt_delivered, totals.mt_dropped,
    );
    if totals.events_lost > 0 {
        eprintln!("{} events came too fast to be printed", totals.events_lost);
    }
    if simulator.has_slowed() {
        eprintln!("simulated time fell behind --speed; lower it, or simulate fewer devices");
    }
}
