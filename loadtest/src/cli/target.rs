//! The options that name the target server and say how to connect to it.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use burstline_directip::ByteOrder;
use burstline_loadtest::load::LoadConfig;
use burstline_loadtest::net::Io;

use super::fleet::FleetArgs;

/// The default for `--connections` in an open loop. With this many, a slow reply seldom delays the
/// next message.
const OPEN_LOOP_CONNECTIONS: u32 = 256;

#[derive(clap::Args)]
#[command(next_help_heading = "Target")]
pub(super) struct TargetArgs {
    /// The server's MO port, as HOST:PORT.
    #[arg(long, value_name = "ADDR", value_parser = resolve)]
    target: SocketAddr,
    /// Permit a target that is not loopback.
    #[arg(long)]
    allow_remote: bool,
    /// The most messages in flight [default: 1 in a closed loop, 256 in an open one]
    #[arg(long, value_name = "N")]
    connections: Option<u32>,
    /// Expect no confirmation: a message counts once the server closes the connection.
    #[arg(long)]
    no_confirm: bool,
    /// Use Legacy DirectIP, which has no confirmation, in the byte order `big` or `little`.
    #[arg(long, value_name = "ORDER", num_args = 0..=1, default_missing_value = "big")]
    legacy: Option<ByteOrder>,
    /// The time limit for connecting, and again for the confirmation.
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// The I/O driver.
    #[arg(long, value_enum, default_value_t)]
    io: Io,
}

impl TargetArgs {
    /// Builds the config of a load from `fleet`. With a `rate`, it is an open loop.
    pub(super) fn load(&self, fleet: &FleetArgs, rate: Option<f64>) -> anyhow::Result<LoadConfig> {
        let mut config = LoadConfig::new(self.target);
        let connections = if rate.is_some() { OPEN_LOOP_CONNECTIONS } else { config.connections };
        config.allow_remote = self.allow_remote;
        config.fleet = fleet.config(config.fleet.seed)?;
        config.connections = self.connections.unwrap_or(connections);
        config.rate = rate;
        config.confirm = !self.no_confirm;
        config.legacy = self.legacy;
        config.timeout = self.timeout;
        config.io = self.io;
        Ok(config)
    }
}

/// Resolves `HOST:PORT`. It prefers IPv4, because `localhost` has both kinds of address and most
/// servers listen on IPv4.
pub(super) fn resolve(text: &str) -> Result<SocketAddr, String> {
    let hint = "give HOST:PORT, such as 127.0.0.1:10800";
    let addresses = text.to_socket_addrs().map_err(|error| format!("{error}; {hint}"))?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| format!("no address; {hint}"))
}
