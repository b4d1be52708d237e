//! The manual, against the program that it describes.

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

#[test]
fn it_names_every_config_key() {
    for (table, keys) in surface::config_keys() {
        let page = match table {
            "customers.c.limits" => "docs/plugins.md",
            "customers.c.mt" => "docs/sending.md",
            _ if table.starts_with("sinks.") => "docs/sinks.md",
            _ => "docs/configuration.md",
        };
        for key in keys {
            assert!(read(page).contains(&format!("{key}`")), "{page} lacks `{key}` of [{table}]");
        }
    }
}

#[test]
fn it_names_just_the_metrics_that_there_are_and_the_alerts_use_no_others() {
    let (metrics, named_in) = (surface::metrics(), |file| surface::metrics_in(&read(file)));
    assert_eq!(named_in("docs/monitoring.md"), metrics);
    assert!(named_in("deploy/alerts.yml").is_subset(&metrics));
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

#[test]
fn the_map_has_every_module_and_each_uses_only_those_before_it() {
    fn source(path: &Path) -> String {
        match fs::read_dir(path) {
            Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
            Err(_) if path.ends_with("tests.rs") => String::new(),
            Err(_) => read(path),
        }
    }
    let map = read("ARCHITECTURE.md");
    let rows = map.lines().skip_while(|line| !line.starts_with("| In `src/`")).skip(2);
    let cells = rows.map_while(|row| row.split('|').nth(1));
    let order: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert_eq!(
        order.len(),
        fs::read_dir(root().join("src")).unwrap().count() - ["lib", "main"].len()
    );
    for (index, module) in order.iter().enumerate() {
        let code = source(
            &root()
                .join("src")
                .join(module.strip_suffix('/').map_or(format!("{module}.rs"), str::to_owned)),
        );
        let used = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
            Some(list) => list.split('}').next().unwrap().split(", ").collect(),
            None => vec![rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()],
        });
        for name in used {
            let is_later =
                order[index + 1..].iter().any(|later| later.trim_end_matches('/') == name);
            assert!(!is_later, "{module} uses {name}");
        }
    }
}
