//! `burstline reload`: makes the running server read its config again.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::ensure;
use burstline_core::text::one_line;
use reqwest::Method;

use super::client::Target;
use crate::api::Reloaded;

/// The arguments of `burstline reload`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
}

pub fn run(Args { target }: Args) -> anyhow::Result<()> {
    let client = target.clone().connect_to_reload()?;
    let Reloaded { config_file, warnings } =
        client.call_for(client.request(Method::POST, "v1/reload"))?;
    warnings.iter().for_each(|warning| eprintln!("warning: {}", one_line(warning)));
    let reloaded = config_file.as_deref().map_or("the plugin files".to_owned(), one_line);
    writeln!(io::stdout(), "reloaded {reloaded}")?;

    let Some(expected) = target.config_file() else { return Ok(()) };
    let actual = config_file.and_then(|file| fs::canonicalize(Path::new(&file)).ok());
    if actual.is_some() && actual == fs::canonicalize(&expected).ok() {
        return Ok(());
    }
    let message = format!(
        "the server reloaded {reloaded}, not {}; it reads only the config that it was started \
         with, so restart it to use another",
        expected.display()
    );
    // A server on another host or in a container may have the same file under another path.
    ensure!(actual.is_none() || !target.is_named_by_config(), message);
    eprintln!("warning: {message}");
    Ok(())
}
