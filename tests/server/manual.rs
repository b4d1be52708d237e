//! Checks the manual against the program that it describes.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::rig::*;
use crate::surface;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

fn pages() -> Vec<PathBuf> {
    let all =
        ["", "docs"].into_iter().flat_map(|folder| fs::read_dir(root().join(folder)).unwrap());
    all.map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|end| end == "md"))
        .collect()
}

/// The names that a section defines: the code in the first column of its tables, or all its inline
/// code if it has no table. The section is the one whose heading, in lower case, contains `title`.
fn defined_in(page: &str, title: &str) -> Vec<String> {
    let text = read(page);
    let mut sections = text.split("\n## ").skip(1);
    let section = sections.find(|text| text.lines().next().unwrap().to_lowercase().contains(title));
    let section = section.unwrap_or_else(|| panic!("{page} has no section on {title}"));
    let mut places: Vec<_> =
        section.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next()).collect();
    if places.is_empty() {
        places = section.split("```").step_by(2).collect();
    }
    places.iter().flat_map(|text| text.split('`').skip(1).step_by(2)).map(str::to_owned).collect()
}

#[test]
fn it_defines_every_config_key_in_the_section_of_its_table() {
    for (table, keys) in surface::config_keys() {
        let defined = || match table.split_once('.') {
            Some(("customers", "c.limits")) => defined_in("docs/plugins.md", "limits"),
            Some(("customers", "c.mt")) => defined_in("docs/sending.md", "settings of a customer"),
            Some(("sinks", kind)) => [kind, "keys of every sink"]
                .map(|title| defined_in("docs/sinks.md", title))
                .concat(),
            Some((name @ ("customers" | "tokens"), _)) => {
                defined_in("docs/configuration.md", &format!("[{name}.name]"))
            }
            _ => defined_in("docs/configuration.md", &format!("[{table}]")),
        };
        for key in keys {
            let spellings = [format!("{table}.{key}"), key.clone()];
            let is_defined = defined().iter().any(|name| spellings.contains(name));
            assert!(is_defined, "the section on [{table}] lacks `{key}`");
        }
    }
}

/// The metrics that a file names, without the suffixes that the text format adds.
fn metrics_in(file: &str) -> BTreeSet<String> {
    let base = |name: &str| {
        let mut suffixes = ["_total", "_bucket", "_count", "_sum"].iter();
        suffixes.find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(name).to_owned()
    };
    let text = read(file);
    let words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("burstline_")).map(base).collect()
}

#[test]
fn it_names_exactly_the_metrics_of_a_single_server() {
    let mut documented = metrics_in("docs/monitoring.md");
    documented.retain(|name| !surface::needs_a_cluster(name));
    assert_eq!(documented, surface::metrics());
}

#[test]
#[ignore = "needs nats-server"]
fn it_names_exactly_the_metrics_of_a_cluster() {
    assert_eq!(metrics_in("docs/monitoring.md"), surface::metrics_with_a_cluster());
}

#[test]
fn the_alerts_use_only_metrics_that_it_names() {
    assert!(metrics_in("deploy/alerts.yml").is_subset(&metrics_in("docs/monitoring.md")));
}

#[test]
fn its_event_has_the_keys_of_a_real_one() {
    let site = Site::new(&with_probe(""));
    let server = site.serve();
    server.send(1, "echo");
    let (page, real) = (read("docs/events.md"), site.events(1).remove(0));
    let shown = page.split("```").nth(1).unwrap().strip_prefix("json").unwrap();
    let shown: serde_json::Value = serde_json::from_str(shown).unwrap();
    for part in ["", "/session", "/records/0"] {
        let keys = [&shown, &real].map(|event| {
            event.pointer(part).unwrap().as_object().unwrap().keys().collect::<BTreeSet<_>>()
        });
        assert_eq!(keys[0], keys[1], "at {part:?}");
    }
    for key in real.as_object().unwrap().keys() {
        assert!(page.contains(&format!("`{key}`")), "`{key}` is not explained");
    }
}

#[test]
fn it_names_every_route_and_command() {
    let (site, page) = (Site::new(""), read("docs/api.md"));
    for route in site.serve().get("/openapi.json")["paths"].as_object().unwrap().keys() {
        let page = if route.starts_with("/rockblock") { &read("docs/sending.md") } else { &page };
        assert!(page.contains(&format!("{route}`")), "{route} is not documented");
    }
    let manual: String = pages().iter().map(read).collect();
    for command in surface::options().iter().filter_map(|line| line.strip_suffix(" --help")) {
        let last = command.rsplit(' ').next().unwrap();
        let is_named = manual.contains(command) || manual.contains(&format!("`{last}`"));
        assert!(is_named, "`{command}` is not documented");
    }
}

#[test]
fn every_link_leads_somewhere_and_the_readme_leads_to_every_page() {
    let anchor = |heading: &str| {
        let kept = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        kept.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for page in pages() {
        let text = read(&page);
        let prose: String = text.split("```").step_by(2).collect();
        let links = prose.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_there = match heading {
                "" => target.exists(),
                _ => read(target)
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == heading),
            };
            assert!(is_there, "{} has a dead link to {link}", page.display());
        }
        let name = page.strip_prefix(root()).unwrap().to_str().unwrap();
        assert!(name == "README.md" || read("README.md").contains(&format!("]({name})")), "{name}");
    }
}
