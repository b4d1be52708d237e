//! `burstline reload`

use std::io::{self, Write};

use burstline_core::text::one_line;
use reqwest::Method;

use super::client::Target;
use crate::api::Reloaded;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.target.connect_to_reload()?;
    let Reloaded { warnings } = client.call_for(client.request(Method::POST, "v1/reload"))?;
    warnings.iter().for_each(|warning| eprintln!("warning: {}", one_line(warning)));
    Ok(writeln!(io::stdout(), "reloaded")?)
}
