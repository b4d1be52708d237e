//! `burstline plugin`, as a plugin's author uses it.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::rig::*;

#[test]
fn run_carries_state_along_and_shows_the_fuel() {
    let site = Site::empty();
    let output = site
        .run(&[
            "plugin",
            "run",
            PROBE,
            "--json",
            "--text",
            "count",
            "count",
            "--command",
            "{\"text\":\"go\"}",
        ])
        .ok();
    let calls: Vec<Value> =
        output.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        (&calls[1]["records"][0]["data"]["count"], &calls[2]["payload"]),
        (&2.into(), &"676f".into())
    );
    assert!(calls[0]["fuel"].as_u64().unwrap() > 100);

    let output = site.run(&["plugin", "run", PROBE, &hex::encode("panic")]);
    output.fails("1 of 1 calls");
    assert!(
        output.stdout.contains("probe panicked") && output.stdout.contains("explode"),
        "{}",
        output.stdout
    );
}

#[test]
fn test_shows_where_an_example_differs() {
    let site = Site::empty();
    let examples = |count| {
        format!(
            "plugin = '{PROBE}'\n[[example]]\ntext = 'count'\n[[example]]\nname = 'again'\ntext = 'count'\n\
             expect.records = [{{ data.count = {count} }}]\n[[example]]\ntext = 'error'\nexpect.error = 'probe_error'"
        )
    };
    site.write("examples.toml", examples(2));
    assert!(site.run(&["plugin", "test"]).ok().ends_with("3 examples passed.\n"));
    site.write("examples.toml", examples(5));
    let output = site.run(&["plugin", "test"]);
    output.fails("1 of 3 examples failed");
    let words = output.stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(words.contains("FAILED again records[0].data.count expected 5 got 2"), "{words}");
    site.write("examples.toml", examples(2).replace("expect.error", "expect.eror"));
    site.run(&["plugin", "test"]).fails("line 10: example[2].expect.eror: unknown key");
}

#[test]
fn test_fails_on_a_plugin_that_is_older_than_its_source() {
    let site = Site::empty();
    site.run(&["plugin", "new", "thermo"]).ok();
    fs::copy(PROBE, site.path("thermo/thermo.wasm")).unwrap();
    let edit = |name: &str| {
        let file = File::options().append(true).create(true).open(site.path(name)).unwrap();
        file.set_modified(SystemTime::now() + Duration::from_secs(60)).unwrap();
    };
    site.write("thermo/examples.toml", "[[example]]\ntext = 'echo'");
    fs::create_dir(site.path("thermo/target")).unwrap();
    ["thermo/examples.toml", "thermo/README.md", "thermo/target/made.rs"]
        .into_iter()
        .for_each(edit);
    site.run(&["plugin", "test", "thermo"]).ok();

    edit("thermo/src/lib.rs");
    let stale = "thermo/src/lib.rs is newer than thermo/thermo.wasm; run `burstline plugin build`";
    site.run(&["plugin", "test", "thermo"]).fails(stale);
    for args in [
        ["plugin", "test", "thermo", "--plugin", "thermo/thermo.wasm"],
        ["plugin", "run", "thermo/thermo.wasm", "--text", "echo"],
    ] {
        let output = site.run(&args);
        assert!(output.code == Some(0) && output.stderr.contains(stale), "{}", output.stderr);
    }
}

#[test]
fn a_device_cannot_reverse_the_text_of_a_terminal() {
    let (site, payload) = (Site::empty(), "json \"a\u{202e}b\"");
    let run =
        |more: &[&str]| site.run(&[&["plugin", "run", PROBE, "--text", payload], more].concat());
    assert!(run(&[]).ok().contains("a\\u{202e}b"));
    assert!(run(&["--json"]).ok().contains("a\\u202eb"));
}

#[test]
fn a_missing_toolchain_is_named_with_its_install_command() {
    let site = Site::empty();
    for (language, expected) in
        [("rust", "rustup"), ("python", "pip install componentize-py"), ("js", "npm install")]
    {
        site.run(&["plugin", "new", language, "--lang", language]).ok();
        Output::of(site.command(&["plugin", "build", language]).env("PATH", "")).fails(expected);
    }
    site.run(&["plugin", "new", "rust"]).fails("exists");
    site.run(&["plugin", "test", "rust"]).fails("burstline plugin build");
}

/// Nothing if rustup has the target. Otherwise what makes Debian's Rust compile for it, as in
/// `scripts/build-plugins`.
fn wasm_toolchain() -> Vec<(&'static str, String)> {
    let library = |more: &[&str]| {
        Output::of(Command::new("rustc").args(["--print", "target-libdir"]).args(more))
            .ok()
            .trim()
            .to_owned()
    };
    if std::path::Path::new(&library(&["--target", "wasm32-unknown-unknown"])).exists() {
        return Vec::new();
    }
    vec![
        ("PATH", format!("/usr/bin:{}", std::env::var("PATH").unwrap())),
        ("RUSTC", "/usr/bin/rustc".into()),
        ("RUSTC_BOOTSTRAP", "1".into()),
        ("CARGO_UNSTABLE_BUILD_STD", "std,panic_abort".into()),
        ("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", format!("{}/../bin/rust-lld", library(&[]))),
    ]
}

/// From nothing to a plugin in the server. `checks` run in the project; `sabotage` makes the
/// plugin print `chatter` and then fail with `oops`.
fn template_works(language: &str, checks: &str, source: &str, sabotage: (&str, &str)) {
    let site = Site::new(&format!("{ONE_CUSTOMER}plugin = 'thermo/thermo.wasm'"));
    site.run(&["plugin", "new", "thermo", "--lang", language]).ok();
    Output::of(Command::new("sh").args(["-ec", checks]).current_dir(site.path("thermo"))).ok();
    let text = fs::read_to_string(site.path(source)).unwrap();
    assert!(text.contains(sabotage.0));
    let toolchain = if language == "rust" { wasm_toolchain() } else { Vec::new() };
    site.write(source, text.replacen(sabotage.0, &format!("{}{}", sabotage.0, sabotage.1), 1));
    Output::of(
        site.command(&["plugin", "build", "thermo"]).envs(toolchain).env_remove("CARGO_TARGET_DIR"),
    )
    .ok();
    site.run(&["plugin", "test", "thermo"]).ok();

    let mut server = site.serve();
    server.send(1, [0xff]);
    server.send(1, hex::decode("6955b9002ea400a0093d1cc0ff83").unwrap());
    let events = site.events(2);
    assert!(events[0]["error"]["message"].as_str().unwrap().contains("oops"), "{}", events[0]);
    assert_eq!(events[1]["records"][0]["data"]["celsius"], -12.5, "{}", events[1]);
    server.await_log("all/thermo: chatter");
}

#[test]
#[ignore = "needs a Rust toolchain for WebAssembly"]
fn the_rust_template_works() {
    let fail = r#"
        if message.payload == [0xff] {
            burstline_plugin::log(burstline_plugin::Level::Info, "chatter");
            panic!("oops");
        }"#;
    template_works(
        "rust",
        "cargo fmt --check; cargo clippy --all-targets -- -D warnings; cargo test",
        "thermo/src/lib.rs",
        ("let mut decoded = Decoded::default();", fail),
    );
}

#[test]
#[ignore = "needs componentize-py, ruff and mypy"]
fn the_python_template_works() {
    let checks = "ruff check app.py; ruff format --check app.py
                  componentize-py -d wit -w plugin bindings bindings; MYPYPATH=bindings mypy --strict app.py; rm -r bindings";
    let fail = "\n        if message.payload == b'\\xff':\n            print('chatter')\n            raise ValueError('oops')";
    template_works("python", checks, "thermo/app.py", ("one session.\"\"\"", fail));
}

#[test]
#[ignore = "needs Node.js"]
fn the_js_template_works() {
    let fail = "if (payload[0] === 0xff) { console.log('chatter'); throw new Error('oops'); }";
    let checks = "npm install --no-audit --no-fund; npm run check";
    template_works(
        "js",
        checks,
        "thermo/plugin.js",
        ("function decode({ payload, state }) {", fail),
    );
}
