//! `burstline import`. The command splits files into items, and the server parses each item.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, ensure};
use burstline_core::text::{one_line, plural};
use burstline_core::time::Time;
use burstline_directip::Imei;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use reqwest::Method;
use serde::Serialize;

use super::client::{self, Client, Target};
use crate::api::{Batch, Receipt};
use crate::sources::import;
use crate::sources::import::Item;
use crate::sources::import::files::Pieces;

/// The size at which a batch is sent. With one more e-mail, and in Base64, it is still within
/// [`Batch::MAX_BODY`].
const BATCH_BYTES: usize = 512 << 10;

const BAR: &str = "{wide_bar} {bytes}/{total_bytes}, {eta} left; {msg}";

/// The arguments of `burstline import`.
#[derive(clap::Args)]
pub struct Args {
    /// E-mails, mboxes, Maildirs, DirectIP frames, IMEI_MOMSN.sbd attachments, or folders of them
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// The device that sent the bare payloads (*.sbd, *.bin) whose names have no IMEI
    #[arg(long, value_parser = crate::catalog::Pattern::imei)]
    imei: Option<Imei>,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Default, Serialize)]
struct Totals {
    files: u64,
    added: u64,
    known: u64,
    skipped: u64,
    errors: u64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.target.connect()?;
    let mut run = Run {
        client,
        imei: args.imei,
        progress: progress_bar(&args.paths)?,
        batch: Batch::default(),
        places: Vec::new(),
        bytes: 0,
        totals: Totals::default(),
    };
    args.paths
        .iter()
        .try_for_each(|path| import::walk(path, &mut |file, found| run.read(file, found)))
        .and_then(|()| run.send())
        .context("the import stopped, and can be run again without adding anything twice")?;
    run.progress.finish_and_clear();

    let Totals { files, added, known, skipped, errors } = run.totals;
    let summary = match args.json {
        true => serde_json::to_string(&run.totals)?,
        false => format!(
            "Imported {} from {}: {known} known already, {skipped} skipped, {}.",
            plural(added, "message"),
            plural(files, "file"),
            plural(errors, "error"),
        ),
    };
    writeln!(io::stdout(), "{summary}")?;
    ensure!(errors == 0, "{} could not be imported; see above", plural(errors, "item"));
    ensure!(added + known > 0, "no MO message was found");
    Ok(())
}

fn progress_bar(paths: &[PathBuf]) -> anyhow::Result<ProgressBar> {
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(BAR)?);
    for path in paths.iter().filter(|_| !bar.is_hidden()) {
        import::walk::<Infallible>(path, &mut |_, size| {
            bar.inc_length(size.unwrap_or(0));
            Ok(())
        })?;
    }
    Ok(bar.with_finish(ProgressFinish::AndClear))
}

struct Run {
    client: Client,
    imei: Option<Imei>,
    progress: ProgressBar,
    batch: Batch,
    /// Where each item of the batch is from.
    places: Vec<String>,
    bytes: usize,
    totals: Totals,
}

impl Run {
    /// Imports one file. It fails only if the server does: a bad file is reported and counted.
    fn read(&mut self, path: &Path, found: io::Result<u64>) -> anyhow::Result<()> {
        if let Some(content) = import::mail_of_pair(path) {
            self.totals.files += 1;
            self.progress.inc(found.unwrap_or(0));
            return self.add(path.display().to_string(), Item { content, ..Item::default() });
        }
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let opened = found.and_then(|_| File::open(path)).and_then(|file| {
            let age = file.metadata()?.modified()?.duration_since(UNIX_EPOCH).ok();
            let pieces = Pieces::new(&name, self.progress.wrap_read(file))?;
            Ok((pieces, age.map(|age| Time::default() + age)))
        });
        let (pieces, modified) = match opened {
            Ok(opened) => opened,
            Err(why) => {
                self.fail(&path.display().to_string(), &format!("cannot read it: {why}"));
                return Ok(());
            }
        };
        self.totals.files += 1;
        let is_series = pieces.is_series();
        for (index, piece) in pieces.enumerate() {
            let place = match is_series {
                true => format!("{}, message {}", path.display(), index + 1),
                false => path.display().to_string(),
            };
            match piece {
                Ok(content) => self.add(
                    place,
                    Item { name: name.to_string(), modified, imei: self.imei, content },
                )?,
                Err(why) => self.fail(&place, &format!("cannot read it: {why}")),
            }
        }
        Ok(())
    }

    fn add(&mut self, place: String, item: Item) -> anyhow::Result<()> {
        self.bytes += item.content.len();
        self.batch.items.push(item);
        self.places.push(place);
        let is_full = self.bytes >= BATCH_BYTES || self.places.len() == Batch::MAX_ITEMS;
        if is_full { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> anyhow::Result<()> {
        let receipt: Receipt = loop {
            let request = self.client.request(Method::POST, "v1/import").json(&self.batch);
            match self.client.call_for(request) {
                // No pause is needed, because the server waits before it answers that it is busy.
                Err(why) if client::is_busy(&why) => self.say(&why.to_string()),
                answer => break answer?,
            }
        };
        for (place, outcome) in std::mem::take(&mut self.places).iter().zip(receipt.items) {
            self.totals.added += u64::from(outcome.added);
            self.totals.known += u64::from(outcome.known);
            self.totals.skipped += outcome.skipped.len() as u64;
            outcome.skipped.iter().for_each(|why| self.say(&format!("skipped {place}: {why}")));
            outcome.errors.iter().for_each(|why| self.fail(place, why));
        }
        (self.batch, self.bytes) = Default::default();
        let Totals { added, known, .. } = self.totals;
        self.progress.set_message(format!("{added} added, {known} known"));
        Ok(())
    }

    fn fail(&mut self, place: &str, why: &str) {
        self.totals.errors += 1;
        self.say(&format!("error: {place}: {why}"));
    }

    fn say(&self, line: &str) {
        self.progress.suspend(|| eprintln!("{}", one_line(line)));
    }
}
