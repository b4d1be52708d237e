//! `mo`: one run of the load generator, its reports, and perhaps an audit.

use std::fmt;
use std::io::Write;
use std::path::{self, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use burstline_loadtest::Share;
use burstline_loadtest::audit::Audit;
use burstline_loadtest::load::{Clock, Faults, LoadConfig, Outage, Outcome, Until};
use burstline_loadtest::report::Report;
use humantime::parse_duration;
use jiff::Timestamp;
use serde::Serialize;

use super::fleet::FleetArgs;
use super::output::{self, OutputFile};
use super::target::TargetArgs;
use super::watch::SignalHandler;
use super::{Usage, exit_code};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Send this many messages in all.
    #[arg(long, value_name = "N", conflicts_with = "duration")]
    messages: Option<u64>,
    /// Send for this long.
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// Send this many messages a second (an open loop). Latency counts from each one's due time.
    #[arg(long, value_name = "RATE")]
    rate: Option<f64>,
    /// Retry a failed message for this long, as a gateway would.
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_duration)]
    retry_for: Duration,
    /// Count session times from this RFC 3339 time, so that one seed gives the same bytes.
    #[arg(long, value_name = "WHEN", value_parser = session_time)]
    start_time: Option<u32>,
    #[command(flatten)]
    target: TargetArgs,
    #[command(flatten)]
    fleet: FleetArgs,
    #[command(flatten)]
    faults: FaultArgs,
    #[command(flatten)]
    reports: ReportArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Faults")]
struct FaultArgs {
    /// The fraction of frames that arrive in two to four packets.
    #[arg(long, value_name = "SHARE", default_value = "0")]
    split: Share,
    /// The fraction of frames that arrive slowly, over --slow-time.
    #[arg(long, value_name = "SHARE", default_value = "0")]
    slow: Share,
    /// How long a slow frame takes.
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    slow_time: Duration,
    /// The fraction of frames that are cut short by a reset, then sent whole.
    #[arg(long, value_name = "SHARE", default_value = "0")]
    resets: Share,
    /// The fraction of frames that are sent again after their confirmation.
    #[arg(long, value_name = "SHARE", default_value = "0")]
    repeats: Share,
    /// Hold messages back for this long, then send them in one burst.
    #[arg(long, value_name = "TIME", requires = "rate", value_parser = parse_duration)]
    outage: Option<Duration>,
    /// When the outage begins.
    #[arg(long, value_name = "TIME", requires = "outage", default_value = "1s", value_parser = parse_duration)]
    outage_after: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Reports")]
struct ReportArgs {
    /// Print the report as JSON.
    #[arg(long)]
    json: bool,
    /// Write a self-contained page with plots.
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write an HdrHistogram interval log.
    #[arg(long, value_name = "FILE")]
    hdr_log: Option<PathBuf>,
    /// Write which messages were sent and confirmed, for a later `audit`.
    #[arg(long, value_name = "FILE")]
    ledger: Option<PathBuf>,
    /// After the run, check this events file for lost, repeated and out-of-order messages.
    #[arg(long, value_name = "EVENTS")]
    audit: Option<PathBuf>,
    /// How long the audit waits for the next missing event before giving up.
    #[arg(long, value_name = "TIME", requires = "audit", default_value = "5s", value_parser = parse_duration)]
    audit_wait: Duration,
}

/// The report and the audit result, as printed to stdout.
#[derive(Serialize)]
struct Results<'a> {
    #[serde(flatten)]
    report: &'a Report,
    audit: Option<&'a Audit>,
}

impl fmt::Display for Results<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.report.fmt(f)?;
        self.audit.map_or(Ok(()), |audit| write!(f, "\n{audit}"))
    }
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let config = args.config()?;
    args.check_files()?;
    let reports = &args.reports;
    let [html, hdr_log, ledger_file] =
        reports.files().map(|path| path.map(|path| OutputFile::create(path)).transpose());
    let (html, hdr_log, ledger_file) = (html?, hdr_log?, ledger_file?);

    let signal_handler = SignalHandler::new()?;
    let Outcome { report, ledger, .. } = signal_handler.run(config)?;

    // The figures are printed even if a file fails.
    let saved = [
        html.map(|file| file.fill(|out| out.write_all(report.to_html().as_bytes()))),
        hdr_log.map(|file| file.fill(|out| report.write_hdr_log(out))),
        ledger_file.map(|file| file.fill(|out| ledger.write(out))),
    ];
    let audit = reports.audit.as_ref().map(|events| ledger.audit_file(events, reports.audit_wait));
    let findings = audit.as_ref().and_then(|audit| audit.as_ref().ok());
    output::print(&Results { report: &report, audit: findings }, reports.json)?;
    saved.into_iter().flatten().collect::<anyhow::Result<()>>()?;
    let audit = audit.transpose()?;
    Ok(exit_code(report.is_clean() && audit.is_none_or(|audit| audit.is_clean())))
}

impl Args {
    fn config(&self) -> anyhow::Result<LoadConfig> {
        let mut config = self.target.load(&self.fleet, self.rate)?;
        config.until = self.messages.map_or(Until::Elapsed(self.duration), Until::Messages);
        config.retry_for = self.retry_for;
        config.clock = self.start_time.map_or(Clock::Wall, Clock::Scheduled);
        config.faults = self.faults.config();
        config.keep_ledger = self.reports.ledger.is_some() || self.reports.audit.is_some();
        config.validate().map_err(Usage::of)?;
        Ok(config)
    }

    /// Refuses a report file that is named twice or is also an input, so that a mistake such as
    /// `--ledger events.jsonl` does not empty the server's archive.
    fn check_files(&self) -> Result<(), Usage> {
        let identity = |path: &PathBuf| path.canonicalize().or_else(|_| path::absolute(path)).ok();
        let inputs = self.fleet.replay.iter().chain(&self.reports.audit);
        let mut taken: Vec<_> = inputs.map(identity).collect();
        for path in self.reports.files().into_iter().flatten() {
            if taken.contains(&identity(path)) {
                let path = path.display();
                return Err(Usage(format!("{path} is named twice; give each report its own file")));
            }
            taken.push(identity(path));
        }
        Ok(())
    }
}

impl FaultArgs {
    fn config(&self) -> Faults {
        let mut faults = Faults::default();
        faults.split = self.split;
        faults.slow = self.slow;
        faults.slow_time = self.slow_time;
        faults.resets = self.resets;
        faults.repeats = self.repeats;
        faults.outage = self.outage.map(|length| Outage::new(self.outage_after, length));
        faults
    }
}

impl ReportArgs {
    /// The paths of the HTML page, the histogram log and the ledger.
    fn files(&self) -> [Option<&PathBuf>; 3] {
        [&self.html, &self.hdr_log, &self.ledger].map(Option::as_ref)
    }
}

fn session_time(text: &str) -> Result<u32, &'static str> {
    let seconds = text.parse().ok().and_then(|time: Timestamp| time.as_second().try_into().ok());
    seconds.ok_or("give a time from 1970 to 2105, such as 2026-01-05T10:00:00Z")
}
