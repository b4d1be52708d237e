//! An e-mail that was saved as two files of one name: its text, and its `.sbd` attachment.

use std::path::{Path, PathBuf};

use crate::formats::email;
use crate::formats::email::MAX_MAIL;
use crate::system::files;

const TEXT: [&str; 4] = ["txt", "eml", "TXT", "EML"];
const PAYLOAD: [&str; 2] = ["sbd", "SBD"];

/// Returns the whole e-mail, if `path` is either of its two files.
pub fn mail_of_pair(path: &Path) -> Option<Vec<u8>> {
    let beside = |extensions: &'static [&str]| {
        let paths = extensions.iter().map(|extension| path.with_extension(extension));
        paths.filter(|path| path.is_file()).collect::<Vec<PathBuf>>()
    };
    if has_any(path, &PAYLOAD) {
        beside(&TEXT).iter().find_map(|text| read(text, path))
    } else if has_any(path, &TEXT) {
        read(path, beside(&PAYLOAD).first()?)
    } else {
        None
    }
}

/// Whether this file is the text of an e-mail that is read together with the attachment beside it.
pub fn is_text_of_pair(path: &Path) -> bool {
    let of_payload = |extension: &&str| mail_of_pair(&path.with_extension(extension));
    has_any(path, &TEXT)
        && mail_of_pair(path).is_some_and(|mail| PAYLOAD.iter().find_map(of_payload) == Some(mail))
}

fn has_any(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|its| extensions.iter().any(|extension| its == *extension))
}

fn read(text: &Path, payload: &Path) -> Option<Vec<u8>> {
    let content = |path| files::read_limited(path, MAX_MAIL).ok();
    email::rebuild(&content(text)?, &payload.file_name()?.to_string_lossy(), &content(payload)?)
}
