//! `burstline completions` and `burstline man`, made from the same definitions as `--help`.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

/// The arguments of `burstline completions`.
#[derive(clap::Args)]
pub struct CompletionsArgs {
    /// The shell to print completions for
    #[arg(ignore_case = true)]
    shell: Shell,
}

/// The arguments of `burstline man`.
#[derive(clap::Args)]
pub struct ManArgs {
    /// Write a page for each command into this folder [default: print the main page]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

pub fn completions(args: &CompletionsArgs, mut program: Command) -> anyhow::Result<()> {
    // The generator panics if it cannot write, as to a closed pipe.
    let (name, mut script) = (program.get_name().to_owned(), Vec::new());
    clap_complete::generate(args.shell, &mut program, name, &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub fn man(args: &ManArgs, program: Command) -> anyhow::Result<()> {
    let program = program.disable_help_subcommand(true);
    let Some(dir) = &args.dir else { return Ok(Man::new(program).render(&mut io::stdout())?) };
    fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(program, dir))
        .with_context(|| format!("cannot write to {}", dir.display()))
}
