//! Checks the source tree against the map in ARCHITECTURE.md.
//!
//! A module or an item is written as a path, such as `src/storage/index/Index`. Unit tests may use
//! anything, so they are left out.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The folders of the map, from top to bottom.
fn map() -> Vec<&'static Path> {
    let rows = include_str!("../../ARCHITECTURE.md").lines();
    rows.filter_map(|row| Some(Path::new(row.strip_prefix("| `")?.split_once("/` |")?.0))).collect()
}

fn children(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(ROOT).join(folder)).into_iter().flatten();
    entries.map(|entry| folder.join(entry.unwrap().file_name())).collect()
}

/// The code of each module in `src/` and `crates/`, without comments and unit tests.
fn modules() -> BTreeMap<PathBuf, String> {
    let mut paths: Vec<_> = children("crates".as_ref()).iter().map(|c| c.join("src")).collect();
    paths.push("src".into());
    let mut modules = BTreeMap::new();
    while let Some(path) = paths.pop() {
        let module = match path.file_stem().unwrap().to_str().unwrap() {
            "tests" => continue,
            "mod" | "lib" => path.parent().unwrap().to_owned(),
            _ => path.with_extension(""),
        };
        paths.extend(children(&path));
        if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(Path::new(ROOT).join(path)).unwrap();
            let lines = text.lines().take_while(|line| *line != "mod tests {").map(str::trim);
            let code = lines.filter(|line| !line.starts_with("//")).map(|line| format!("\n{line}"));
            modules.insert(module, code.collect());
        }
    }
    modules
}

/// The item that `path` names in `module`. An item of another crate ends up inside `module`.
fn resolve(module: &Path, path: &str) -> PathBuf {
    path.split("::").fold(module.to_owned(), |item, segment| match segment {
        "crate" => item.ancestors().find(|folder| folder.ends_with("src")).unwrap().to_owned(),
        "super" => item.parent().unwrap().to_owned(),
        "self" => item,
        name => item.join(name),
    })
}

/// The items in the `use` declarations of a module.
fn imports(module: &Path, code: &str) -> Vec<PathBuf> {
    let mut items = Vec::new();
    let without_visibility = code.replace("pub use ", "use ").replace(") use ", "\nuse ");
    for declaration in without_visibility.split("\nuse ").skip(1) {
        let mut prefixes = Vec::new();
        for piece in declaration.split(';').next().unwrap().split_inclusive(['{', ',', '}']) {
            match piece.trim_end_matches(['{', ',', '}']).split_whitespace().next() {
                name if piece.ends_with('{') => prefixes.push(name.unwrap_or_default()),
                Some(name) => items.push(resolve(module, &(prefixes.concat() + name))),
                None => {}
            }
            prefixes.pop_if(|_| piece.ends_with('}'));
        }
    }
    items
}

/// The module that defines `item`, which may be behind re-exports.
fn definer<'a>(item: &Path, imports: &'a BTreeMap<PathBuf, Vec<PathBuf>>) -> &'a Path {
    let enclosing = |item: &Path| item.ancestors().find_map(|m| imports.get_key_value(m)).unwrap();
    let (module, imported) = enclosing(item);
    let name = item.strip_prefix(module).unwrap().iter().next();
    let source = imported.iter().find(|it| it.file_name() == name && enclosing(it).0 != module);
    source.map_or(module, |source| definer(source, imports))
}

/// Each pair of files or folders that are side by side, and of which the first uses the second.
fn uses() -> BTreeSet<(PathBuf, PathBuf)> {
    let modules = modules();
    let imports: BTreeMap<_, _> =
        modules.iter().map(|(m, code)| (m.clone(), imports(m, code))).collect();
    let mut pairs = BTreeSet::new();
    for (module, code) in &modules {
        let inline = code
            .split(|c: char| !c.is_alphanumeric() && !"_:".contains(c))
            .filter(|word| word.starts_with("crate::") || word.starts_with("super::"))
            .map(|path| resolve(module, path));
        for item in inline.chain(imports[module].iter().cloned()) {
            let used = definer(&item, &imports);
            if let Some(fork) = module.iter().zip(used).position(|(ours, theirs)| ours != theirs) {
                let sibling = |path: &Path| path.iter().take(fork + 1).collect::<PathBuf>();
                pairs.insert((sibling(module), sibling(used)));
            }
        }
    }
    pairs
}

/// The workspace's packages that depend directly on a package whose name starts with `prefix`.
fn dependents(prefix: &str) -> Vec<&'static str> {
    let packages = include_str!("../../Cargo.lock").split("[[package]]\nname = \"").skip(1);
    let ours = packages.filter(|package| !package.contains("\nsource = "));
    let matching = ours.filter(|package| package.contains(&format!("\n \"{prefix}")));
    matching.map(|package| package.split('"').next().unwrap()).collect()
}

#[test]
fn the_map_has_every_folder() {
    let mut folders = ["src", "crates"].map(|folder| children(folder.as_ref())).concat();
    folders.retain(|path| !path.ends_with("lib.rs") && !path.ends_with("main.rs"));
    folders.push("directip".into());
    assert_eq!(BTreeSet::from_iter(map()), folders.iter().map(PathBuf::as_path).collect());
}

#[test]
fn a_folder_uses_only_those_above_it() {
    let (map, uses) = (map(), uses());
    assert!(uses.contains(&("src/cli".into(), "src/server".into())));
    let package = |folder: &Path| format!("burstline-{}", folder.file_name().unwrap().display());
    let mut wrong = Vec::new();
    for (row, upper) in map.iter().enumerate() {
        for lower in &map[row + 1..] {
            if uses.contains(&(upper.into(), lower.into()))
                || dependents(&package(lower)).contains(&&*package(upper))
            {
                wrong.push(format!("{} uses {}", upper.display(), lower.display()));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn files_that_are_side_by_side_form_no_cycle() {
    // A pair cannot be in a cycle if nothing uses its first module, or its second uses nothing.
    let mut pairs = uses();
    loop {
        let (users, used): (BTreeSet<_>, BTreeSet<_>) = pairs.iter().cloned().unzip();
        let before = pairs.len();
        pairs.retain(|(first, second)| used.contains(first) && users.contains(second));
        if pairs.len() == before {
            break;
        }
    }
    assert!(pairs.is_empty(), "in each pair, the first uses the second: {pairs:?}");
}

#[test]
fn only_the_plugin_host_depends_on_wasmtime() {
    assert_eq!(dependents("wasmtime"), ["burstline-wasm"]);
}

#[test]
fn only_the_demo_and_tests_use_the_load_tester() {
    let mut modules = modules();
    modules.retain(|module, code| {
        code.contains("burstline_loadtest") && !module.starts_with("src/server/simulation")
    });
    assert_eq!(Vec::from_iter(modules.keys()), [Path::new("src/cli/demo")]);
}
