//! `floor`: the minimal server that benchmarks use as a baseline.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use super::Usage;
use crate::floor::{Floor, FloorError};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The loopback address to listen on. Port 0 picks a free port.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:10800")]
    listen: SocketAddr,
    /// Make one synchronous write in this folder before each confirmation.
    #[arg(long, value_name = "DIR")]
    durable: Option<PathBuf>,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let floor = match Floor::bind(args.listen, args.durable.as_deref()) {
        Err(error @ FloorError::NotLoopback(_)) => return Err(Usage::of(error).into()),
        bound => bound?,
    };
    eprintln!("listening on {}", floor.address());
    Err(floor.serve().into())
}
