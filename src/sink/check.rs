//! Finding what is wrong with a sink without running it. Nothing here makes or delivers anything.

use burstline_core::text::describe;

use crate::config::Target;
use crate::net::tls;
use crate::sinks;
use crate::sinks::{Mqtt, Nats, Postgres, Stdout, Webhook, file};

/// Tries the files that a sink names. An error comes with the key at fault.
pub fn check_files(target: &Target) -> Result<(), (&'static str, anyhow::Error)> {
    match (target, target.ca_file()) {
        (Target::File(sink), _) => file::check(&sink.path).map_err(|why| ("path", why)),
        (_, Some(path)) => tls::authorities(path).map(drop).map_err(|why| ("ca_file", why)),
        (_, None) => Ok(()),
    }
}

/// Connects, and says on one line what it found or what is wrong.
pub async fn probe(target: &Target) -> Result<String, String> {
    let outcome = match target {
        Target::File(sink) => {
            file::check(&sink.path).map(|()| format!("{} can be written", sink.path.display()))
        }
        Target::Stdout(config) => sinks::probe::<Stdout>(config).await,
        Target::Webhook(config) => sinks::probe::<Webhook>(config).await,
        Target::Mqtt(config) => sinks::probe::<Mqtt>(config).await,
        Target::Nats(config) => sinks::probe::<Nats>(config).await,
        Target::Postgres(config) => sinks::probe::<Postgres>(config).await,
    };
    outcome.map_err(|error| describe(&error))
}
