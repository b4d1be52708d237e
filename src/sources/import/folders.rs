//! Finds the files to import, in the order of their names and in bounded memory.
//!
//! Mail programs name files by time, and a plugin that joins fragments needs them in order.

use std::collections::BinaryHeap;
use std::ffi::OsString;
use std::path::Path;
use std::{fs, io};

use super::pair::is_text_of_pair;

/// The most names in memory. A larger folder is listed again for each further batch of names.
const NAMES_PER_PASS: usize = 8192;

/// Visits `path` itself, or all the files under it, each with its size or why it cannot be read.
///
/// It leaves out hidden files, links to folders, a Maildir's bookkeeping and `tmp`, and a mail's
/// text that is read with the attachment beside it.
pub fn walk<E>(
    path: &Path,
    visit: &mut impl FnMut(&Path, io::Result<u64>) -> Result<(), E>,
) -> Result<(), E> {
    match fs::metadata(path) {
        Ok(found) if found.is_dir() => walk_folder(path, NAMES_PER_PASS, visit),
        found => visit(path, found.map(|file| file.len())),
    }
}

fn walk_folder<E>(
    folder: &Path,
    names_per_pass: usize,
    visit: &mut impl FnMut(&Path, io::Result<u64>) -> Result<(), E>,
) -> Result<(), E> {
    let is_maildir = ["cur", "new"].iter().all(|name| folder.join(name).is_dir());
    let mut last = OsString::new();
    loop {
        let mut names = match names_after(folder, &last, names_per_pass) {
            Ok(names) => names,
            Err(why) => return visit(folder, Err(why)),
        };
        for name in &names {
            let (path, is_hidden) = (folder.join(name), name.as_encoded_bytes().starts_with(b"."));
            match fs::metadata(&path) {
                Ok(found) if found.is_dir() => {
                    // A Maildir's subfolders have hidden names.
                    let is_wanted = !is_maildir || name != "tmp";
                    let is_mail = !is_hidden || path.join("cur").is_dir();
                    if is_wanted && is_mail && !path.is_symlink() {
                        walk_folder(&path, names_per_pass, visit)?;
                    }
                }
                _ if is_hidden || is_maildir => {}
                Ok(found) if !found.is_file() || is_text_of_pair(&path) => {}
                found => visit(&path, found.map(|file| file.len()))?,
            }
        }
        match names.pop() {
            Some(name) if names.len() + 1 == names_per_pass => last = name,
            _ => return Ok(()),
        }
    }
}

/// The first `limit` names that sort after `last`.
fn names_after(folder: &Path, last: &OsString, limit: usize) -> io::Result<Vec<OsString>> {
    let mut names = BinaryHeap::new();
    for entry in fs::read_dir(folder)? {
        names.extend(Some(entry?.file_name()).filter(|name| name > last));
        if names.len() > limit {
            names.pop();
        }
    }
    Ok(names.into_sorted_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mail_is_found_once_and_in_order_however_many_passes_it_takes() {
        let root = tempfile::tempdir().unwrap();
        let wanted =
            ["a", "box/.Old/cur/1", "box/cur/1", "box/cur/2", "box/cur/3", "box/new/4", "z"];
        for name in wanted.iter().chain(&[".DS_Store", ".git/x", "box/tmp/5", "box/dovecot.index"])
        {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, "").unwrap();
        }
        std::os::unix::fs::symlink(root.path(), root.path().join("loop")).unwrap();
        for names_per_pass in 1..5 {
            let mut found = Vec::new();
            let mut visit = |path: &Path, _| {
                found.push(path.strip_prefix(root.path())?.display().to_string());
                anyhow::Ok(())
            };
            walk_folder(root.path(), names_per_pass, &mut visit).unwrap();
            assert_eq!(found, wanted);
        }
    }
}
