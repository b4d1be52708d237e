//! The names that users depend on, as this build has them.

use std::collections::BTreeSet;

use crate::rig::*;

/// Each table of a config, and its keys. They come from the error for a key that is unknown.
pub fn config_keys() -> Vec<(&'static str, Vec<String>)> {
    let tables = "mo mt http storage retention decode tokens.t email.imap email.smtp cluster \
                  customers.c customers.c.limits customers.c.mt \
                  sinks.file sinks.webhook sinks.mqtt sinks.nats sinks.postgres";
    let site = Site::empty();
    let keys_of = |table: &str| {
        let kind = table.strip_prefix("sinks.").map(|kind| format!("type = '{kind}'"));
        site.write("burstline.toml", format!("[{table}]\n{}\nzzz = 1", kind.unwrap_or_default()));
        let error = site.run(&["check"]).stderr;
        let expected = error.split_once("expected one of").expect(&error).1;
        expected.split('`').skip(1).step_by(2).map(str::to_owned).collect()
    };
    tables.split(' ').map(|table| (table, keys_of(table))).collect()
}

/// Every long option with its command, as in `burstline mt list --state`.
pub fn options() -> BTreeSet<String> {
    let (site, mut commands, mut options) =
        (Site::empty(), vec!["burstline".to_owned()], BTreeSet::new());
    while let Some(command) = commands.pop() {
        let help = site.run(&command.split(' ').skip(1).chain(["-h"]).collect::<Vec<_>>()).ok();
        let section = |title| {
            let lines = help.lines().skip_while(move |line| *line != title).skip(1);
            lines.take_while(|line| !line.is_empty()).map(str::split_whitespace)
        };
        let names = section("Commands:").filter_map(|mut words| words.next());
        commands
            .extend(names.filter(|name| *name != "help").map(|name| format!("{command} {name}")));
        let long = section("Options:")
            .filter_map(|words| words.take(2).find(|word| word.starts_with("--")));
        options.extend(long.map(|option| format!("{command} {option}")));
    }
    assert!(options.contains("burstline dead-letters list --sink"), "{options:?}");
    options
}

/// From the source, since no one server has them all.
pub fn metrics() -> BTreeSet<String> {
    metrics_in(include_str!("../../src/api/metrics.rs"))
}

/// Without the endings that the format adds.
pub fn metrics_in(text: &str) -> BTreeSet<String> {
    let words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
    let base = |name: &str| {
        let mut bases = ["_total", "_bucket", "_count", "_sum"].iter();
        bases.find_map(|end| name.strip_suffix(end)).unwrap_or(name).to_owned()
    };
    words.filter(|word| word.starts_with("burstline_")).map(base).collect()
}
