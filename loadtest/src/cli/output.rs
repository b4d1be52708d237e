//! Where results go: stdout, and the files that the user names.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::Path;

use anyhow::Context;
use serde::Serialize;

/// Prints a result as text or as one line of JSON.
pub(super) fn print(result: &(impl Display + Serialize), json: bool) -> anyhow::Result<()> {
    let text = if json { serde_json::to_string(result)? + "\n" } else { result.to_string() };
    print_bytes(text.as_bytes())
}

/// Writes bytes to stdout. A closed pipe is not an error.
pub(super) fn print_bytes(bytes: &[u8]) -> anyhow::Result<()> {
    match io::stdout().write_all(bytes) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to stdout"),
    }
}

/// A report file. It is created before the run, so that a bad path does not lose the results.
pub(super) struct OutputFile<'a> {
    path: &'a Path,
    out: BufWriter<File>,
}

impl<'a> OutputFile<'a> {
    pub(super) fn create(path: &'a Path) -> anyhow::Result<Self> {
        let file =
            File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self { path, out: BufWriter::new(file) })
    }

    pub(super) fn fill(
        mut self,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        let written = write(&mut self.out).and_then(|()| self.out.flush());
        written.with_context(|| format!("cannot write {}", self.path.display()))
    }
}
