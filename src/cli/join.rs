//! `burstline join`

use std::io::{self, Write};
use std::path::PathBuf;

use indicatif::ProgressBar;

use super::CONFIG_FILE;
use crate::config::Config;
use crate::server;

/// The arguments of `burstline join`.
#[derive(clap::Args)]
pub struct Args {
    /// The stopped server's config, with `[cluster]` added
    #[arg(short, long, value_name = "FILE", env = "BURSTLINE_CONFIG", default_value = CONFIG_FILE)]
    config: PathBuf,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let (config, bar) = (Config::load(&args.config)?, ProgressBar::no_length());
    let moved = server::join(&config, |total, done| {
        bar.set_length(total);
        bar.inc(done);
    });
    bar.finish_and_clear();
    moved?;
    let folder = config.data_dir.display();
    Ok(writeln!(
        io::stdout(),
        "The data of {folder} is in the cluster. Start the nodes with `burstline serve`."
    )?)
}
