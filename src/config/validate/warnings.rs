//! Warnings about what is allowed and probably not meant.

use std::time::Duration;

use burstline_core::time;

use crate::config::{Config, Error, Role};

const SHORTEST_TOKEN: usize = 12;
const SHORTEST_RETENTION: Duration = Duration::from_secs(86_400);

pub fn warnings(config: &Config) -> Vec<Error> {
    let mut warnings = config.origin.warnings.clone();
    let mut warning = |key: String, message| warnings.push(config.origin.error(&key, message));
    if config.catalog.customers.is_empty() && config.has_role(Role::Decode) {
        warning("customers".into(), "there are none, so messages are stored and delivered nowhere");
    }
    for (index, (name, customer)) in config.catalog.customers.iter().enumerate() {
        if config.catalog.claims.count(index) == (0, 0) {
            warning(format!("customers.{name}"), "it has no devices, so it gets no messages");
        }
        if customer.sinks.is_empty() {
            warning(
                format!("customers.{name}"),
                "it has no `sinks`, so its events stay in the event log",
            );
        }
    }
    if config.email.smtp.is_some() && config.email.imap.is_none() {
        warning(
            "email.smtp".into(),
            "without [email.imap] no notice is read, so mailed messages end as `unconfirmed`",
        );
    }
    for name in config.catalog.sinks.keys() {
        if !config.catalog.customers.values().any(|customer| customer.sinks.contains(name)) {
            warning(
                format!("sinks.{name}"),
                "no customer lists it in `sinks`, so it gets no events",
            );
        }
    }
    let of_sinks =
        config.catalog.sinks.iter().filter_map(|(name, sink)| {
            Some(config.sink_error(name, sink.target.keys().warning()?))
        });
    warnings.extend(of_sinks);
    warnings.extend(short_tokens(config).chain(unclear_times(config)));
    warnings
}

fn short_tokens(config: &Config) -> impl Iterator<Item = Error> {
    super::tokens(&config.http, &config.catalog.customers, &config.catalog.tokens)
        .filter(|(_, token)| token.len() < SHORTEST_TOKEN)
        .map(|(key, _)| {
            let message = format!(
                "a token of fewer than {SHORTEST_TOKEN} characters is short enough to guess; \
             make one with `openssl rand -hex 16`"
            );
            config.origin.error(&key, message)
        })
}

fn unclear_times(config: &Config) -> impl Iterator<Item = Error> {
    config.origin.times.iter().filter_map(|(key, written)| {
        let is_retention = key == "retention.max_age";
        let why = if time::has_unit(written, "M") {
            time::CAPITAL_M
        } else if is_retention && time::has_unit(written, "m") {
            "`m` means minutes, and older messages are deleted for good; write `months` or `min`"
        } else if is_retention && config.retention.max_age < SHORTEST_RETENTION {
            "this is less than a day, and older messages are deleted for good"
        } else {
            return None;
        };
        Some(config.origin.error(key, format!("`{written}`: {why}")))
    })
}
