//! Recognizes the files that lie among saved e-mails and are not e-mails.

/// The files that mail programs and file managers keep for themselves.
const BOOKKEEPING: [&str; 8] = [
    "desktop.ini",
    "filterlog.html",
    "info.plist",
    "junklog.html",
    "msgfilterrules.dat",
    "popstate.dat",
    "table_of_contents",
    "thumbs.db",
];

const UNPACK: &str = "unpack it, and import what it holds";
const EXPORT: &str = "export its mail as .eml files or as an mbox";

/// The offset and bytes of a format's signature, its name, and how to get at the mail in it.
const CONTAINERS: [(usize, &[u8], &str, &str); 10] = [
    (0, b"PK\x03\x04", "a zip archive", UNPACK),
    (257, b"ustar", "a tar archive", UNPACK),
    (0, b"7z\xbc\xaf", "a 7z archive", UNPACK),
    (0, b"Rar!\x1a", "a RAR archive", UNPACK),
    (0, b"\x1f\x8b", "compressed with gzip", UNPACK),
    (4, b"1AY&SY", "compressed with bzip2", UNPACK),
    (0, b"\xfd7zXZ", "compressed with xz", UNPACK),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd", UNPACK),
    (0, b"!BDN", "an Outlook data file", EXPORT),
    (0, b"\xd0\xcf\x11\xe0", "an Outlook or Office file", EXPORT),
];

/// Returns the kind of container that `content` is, and how to get the e-mails out of it.
pub fn container(content: &[u8]) -> Option<(&'static str, &'static str)> {
    // The signature of tar lies where a mail has text, so the padding of its first name counts too.
    let matches = |offset: usize, signature: &[u8]| {
        content.get(offset..).is_some_and(|rest| rest.starts_with(signature))
            && (signature != b"ustar" || content[..offset].contains(&0))
    };
    let found = CONTAINERS.iter().find(|(offset, signature, ..)| matches(*offset, signature));
    found.map(|(_, _, kind, fix)| (*kind, *fix))
}

/// Whether the file is an index, a list of settings, or the empty file of an empty mail folder.
pub fn is_bookkeeping(name: &str, content: &[u8]) -> bool {
    let is_message = is_payload(name) || has_extension(name, "eml") || name.is_empty();
    has_extension(name, "msf")
        || BOOKKEEPING.contains(&name.to_lowercase().as_str())
        || (content.is_empty() && !is_message)
}

/// Whether a bare payload may have this name.
pub fn is_payload(name: &str) -> bool {
    has_extension(name, "sbd") || has_extension(name, "bin")
}

fn has_extension(name: &str, extension: &str) -> bool {
    name.trim().rsplit_once('.').is_some_and(|(_, its)| its.eq_ignore_ascii_case(extension))
}
