//! `burstline verify` and `burstline repair`

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use rustix::fs::Mode;
use serde_json::json;

use super::CONFIG_FILE;
use crate::config::Config;
use crate::maintenance::{Fault, Findings, Repaired};
use crate::storage::data_dir;
use crate::storage::data_dir::DataDir;

/// The arguments of `burstline verify` and `burstline repair`.
#[derive(clap::Args)]
pub struct Args {
    /// The server's config [default: burstline.toml if there is one, else ./data is used]
    #[arg(short, long, value_name = "FILE", env = "BURSTLINE_CONFIG")]
    config: Option<PathBuf>,
    /// The data directory, instead of the one in the config
    data_dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    fn survey(&self) -> anyhow::Result<(Config, DataDir, Findings)> {
        let config = match self
            .config
            .clone()
            .or_else(|| Path::new(CONFIG_FILE).exists().then(|| CONFIG_FILE.into()))
        {
            Some(file) => Config::load(&file)?,
            None => Config::standalone(Path::new("data"), None, None)?,
        };
        ensure!(
            config.cluster.is_none() || self.data_dir.is_some(),
            "this is a node of a cluster, whose logs are in NATS; if its data directory is damaged, \
             delete it, and the node rebuilds it"
        );
        let path = self.data_dir.as_ref().unwrap_or(&config.data_dir);
        let has_a_log =
            [data_dir::JOURNAL, data_dir::EVENT_LOG].iter().any(|name| path.join(name).is_dir());
        ensure!(
            has_a_log,
            "{} is no data directory; name one, or give the server's --config",
            path.display()
        );
        let data_dir = DataDir::lock_as_it_is(path)?;
        let findings = Findings::of(&data_dir)?;
        Ok((config, data_dir, findings))
    }
}

pub fn verify(args: &Args) -> anyhow::Result<()> {
    let (_, data_dir, findings) = args.survey()?;
    let (faults, mut out) = (findings.faults(&data_dir), io::stdout().lock());
    if args.json {
        writeln!(
            out,
            "{}",
            json!({ "faults": faults, "stopped_cleanly": findings.stopped_cleanly })
        )?;
    } else {
        list(&mut out, &faults)?;
        if !findings.stopped_cleanly {
            writeln!(
                out,
                "The server did not stop cleanly, so the index and the plugin cache are not checked."
            )?;
        }
    }
    ensure!(
        faults.is_empty(),
        "the data directory is damaged; restore a backup, or run `burstline repair`"
    );
    Ok(())
}

pub fn repair(args: &Args) -> anyhow::Result<()> {
    // Keep new files private: all are in the data directory, including the copies of damaged files.
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
    let (config, data_dir, findings) = args.survey()?;
    let (faults, mut out) = (findings.faults(&data_dir), io::stdout().lock());
    let repaired = (!faults.is_empty())
        .then(|| crate::maintenance::repair(&data_dir, &config, &findings))
        .transpose()?;
    if args.json {
        return Ok(writeln!(out, "{}", json!({ "faults": faults, "repaired": repaired }))?);
    }
    list(&mut out, &faults)?;
    let Some(Repaired { copy, lost, decoded_again }) = repaired else { return Ok(()) };
    writeln!(out, "\nRepaired. The files as they were are in {}.", copy.display())?;
    lost.iter().try_for_each(|loss| writeln!(out, "Lost: {loss}."))?;
    if decoded_again > 0 {
        writeln!(
            out,
            "{decoded_again} messages whose events were lost are decoded again at the next start."
        )?;
    }
    Ok(writeln!(
        out,
        "MT dispatch is paused. Look at `burstline mt list --state pending`, then run `burstline mt resume`."
    )?)
}

fn list(out: &mut impl Write, faults: &[Fault]) -> io::Result<()> {
    if faults.is_empty() {
        return writeln!(out, "No damage found.");
    }
    faults.iter().try_for_each(|Fault { path, byte_offset, problem }| {
        let place =
            byte_offset.map(|byte_offset| format!(", byte {byte_offset}")).unwrap_or_default();
        writeln!(out, "{}{place}: {problem}", path.display())
    })
}
