//! `burstline check`

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use super::{CONFIG_FILE, workbench};
use crate::config::{Config, Sink};
use crate::decode::{Roster, States};
use crate::sink;

#[derive(clap::Args)]
pub struct Args {
    #[arg(short, long, value_name = "FILE", env = "BURSTLINE_CONFIG", default_value = CONFIG_FILE)]
    config: PathBuf,
    /// The same as --config
    file: Option<PathBuf>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let path = args.file.as_ref().unwrap_or(&args.config);
    let config = Arc::new(Config::load(path)?);
    Roster::load(config.clone(), &mut workbench::runtime(), &mut States::default(), None)?;
    for (name, Sink::File(file)) in &config.sinks {
        sink::check_file(&file.path).map_err(|why| {
            config.origin.error(&format!("sinks.{name}.path"), format!("{why:#}"))
        })?;
    }
    config.doubts().iter().for_each(|doubt| eprintln!("warning: {doubt}"));

    let mut out = io::stdout().lock();
    for (index, (name, customer)) in config.customers.iter().enumerate() {
        let plugin = customer
            .plugin
            .as_ref()
            .map_or("no plugin".to_owned(), |plugin| format!("plugin {}", plugin.name()));
        let (devices, prefixes) = config.claims.count(index);
        writeln!(
            out,
            "{name}: {devices} devices, {prefixes} prefixes, {plugin}, sinks [{}]",
            customer.sinks.join(", ")
        )?;
    }
    Ok(writeln!(out, "{} is valid", path.display())?)
}
