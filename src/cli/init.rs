//! `burstline init`

use std::fs::OpenOptions;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context, bail};

use super::CONFIG_FILE;
use crate::config::TEMPLATE;

/// The arguments of `burstline init`.
#[derive(clap::Args)]
pub struct Args {
    /// The file to write, or `-` for standard output
    #[arg(default_value = CONFIG_FILE)]
    file: PathBuf,
    /// The same as FILE
    #[arg(short, long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Replace a file that exists
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let mut path = args.config.clone().unwrap_or_else(|| args.file.clone());
    if path.as_os_str() == "-" {
        return Ok(io::stdout().write_all(TEMPLATE.as_bytes())?);
    }
    if path.is_dir() {
        path.push(CONFIG_FILE);
    }
    let shown = path.display();
    // The file is private, because users often put tokens in it.
    let file = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .create_new(!args.force)
        .mode(0o600)
        .open(&path);
    match file.and_then(|mut file| file.write_all(TEMPLATE.as_bytes())) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{shown} exists; name another file, or add --force")
        }
        written => written.with_context(|| format!("cannot write {shown}"))?,
    }
    Ok(writeln!(io::stdout(), "Wrote {shown}. Run it with: burstline serve --config {shown}")?)
}
