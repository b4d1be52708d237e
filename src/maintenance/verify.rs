//! Checks a data directory that no server has open. It changes nothing.

use std::path::PathBuf;

use anyhow::Context;
use burstline_log::Position;
use burstline_log::salvage::{Flaw, Harm, Survey};
use serde::Serialize;

use crate::pipeline::decode::SavedClaims;
use crate::pipeline::delivery::Bookmarks;
use crate::storage::checked_file::Damaged;
use crate::storage::data_dir::DataDir;
use crate::storage::home::Home;
use crate::storage::seal::Seal;
use crate::storage::{checked_file, data_dir, index};

#[derive(Serialize)]
pub struct Fault {
    pub path: PathBuf,
    pub offset: Option<usize>,
    pub problem: String,
}

pub struct Findings {
    /// Without a clean stop, the index and the cache have no checksums to be held to.
    pub is_sealed: bool,
    pub journal: Survey,
    pub event_log: Survey,
    /// Other damaged files, by their path within the directory.
    pub files: Vec<String>,
}

impl Findings {
    pub fn of(data_dir: &DataDir) -> anyhow::Result<Self> {
        let mut files = Vec::new();
        let seal = sound(
            checked_file::read::<Seal>(&data_dir.join(data_dir::SEAL)),
            data_dir::SEAL,
            &mut files,
        )?
        .flatten();
        sound(
            checked_file::read::<Home>(&data_dir.join(data_dir::HOME)),
            data_dir::HOME,
            &mut files,
        )?;
        sound(
            checked_file::read::<SavedClaims>(&data_dir.join(data_dir::CLAIMS)),
            data_dir::CLAIMS,
            &mut files,
        )?;
        let bookmarks = sound(
            Bookmarks::load(data_dir.join(data_dir::BOOKMARKS)),
            data_dir::BOOKMARKS,
            &mut files,
        )?;
        let base = sound(
            index::verify_checkpoint(&data_dir.join(data_dir::CHECKPOINT)),
            data_dir::CHECKPOINT,
            &mut files,
        )?;
        files.extend(seal.iter().flat_map(|seal| seal.changed(data_dir)));

        let ends = [
            bookmarks.map(|saved| saved.furthest()),
            base.flatten(),
            seal.as_ref().map(|seal| seal.event_log_end),
        ];
        let event_log_end = ends.into_iter().flatten().fold(Position::START, Position::max);
        // Only with a checkpoint may the start of the log be gone.
        let event_log_start = base.map(|base| base.unwrap_or(Position::START));
        let journal_end = seal.as_ref().map(|seal| seal.journal_end);
        let survey = |name, start, end| {
            let folder = data_dir.join(name);
            Survey::of(&folder, start, end)
                .with_context(|| format!("cannot read {}", folder.display()))
        };
        Ok(Self {
            is_sealed: seal.is_some(),
            journal: survey(data_dir::JOURNAL, None, journal_end)?,
            event_log: survey(data_dir::EVENT_LOG, event_log_start, Some(event_log_end))?,
            files,
        })
    }

    pub fn faults(&self, data_dir: &DataDir) -> Vec<Fault> {
        let in_logs = [&self.journal, &self.event_log].into_iter().flat_map(|log| {
            log.flaws.iter().map(|Flaw { segment, bytes, harm }| {
                let problem = match harm {
                    _ if bytes.is_empty() => "the file is missing".to_owned(),
                    Harm::NoRecord => "damage outside any record".to_owned(),
                    Harm::LastBatch if !self.is_sealed => {
                        "the last write is damaged or, as a crash leaves it, unfinished".to_owned()
                    }
                    _ if bytes.len() == 1 => "records are missing".to_owned(),
                    _ => format!("{} bytes hold no sound record", bytes.len()),
                };
                Fault {
                    path: log.path(*segment),
                    offset: Some(bytes.start).filter(|_| !bytes.is_empty()),
                    problem,
                }
            })
        });
        let in_files = self.files.iter().map(|name| Fault {
            path: data_dir.join(name),
            offset: None,
            problem: Damaged.to_string(),
        });
        in_logs.chain(in_files).collect()
    }
}

/// What was read, unless the file is damaged, which is then noted.
fn sound<T>(
    read: anyhow::Result<T>,
    name: &str,
    damaged: &mut Vec<String>,
) -> anyhow::Result<Option<T>> {
    match read {
        Err(error) if error.is::<Damaged>() => {
            damaged.push(name.to_owned());
            Ok(None)
        }
        read => read.map(Some),
    }
}
