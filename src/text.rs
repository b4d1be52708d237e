//! Text as people save it, and text as it may be shown.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use bytesize::ByteSize;
use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Reads a whole file, unless it is larger than `limit`.
pub fn read_limited(path: &Path, limit: ByteSize) -> io::Result<Vec<u8>> {
    read_all(File::open(path)?, limit)
}

/// Reads to the end, unless that is more than `limit` away.
pub fn read_all(source: impl Read, limit: ByteSize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(limit.0 + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit.0 {
        let message = format!("it is larger than the limit of {limit}");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
///
/// A line that is none of these is read as Windows-1252, so a row pasted from elsewhere spoils no
/// other. Some other code page would be misread: the second value says whether that guess was made.
pub fn decode(bytes: &[u8]) -> (String, bool) {
    let wide = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, _, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, _, ..] => Some(UTF_16BE),
        _ => None,
    };
    let mut is_guessed = false;
    let text: String = if let Some(encoding) = wide {
        encoding.decode_with_bom_removal(bytes).0.into()
    } else {
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        let lines = bytes.split_inclusive(|byte| b"\r\n".contains(byte)).map(|line| {
            str::from_utf8(line).map(Cow::from).unwrap_or_else(|_| {
                is_guessed = true;
                WINDOWS_1252.decode_without_bom_handling(line).0
            })
        });
        lines.collect()
    };
    (text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n"), is_guessed)
}

/// Why some text is not hex.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum HexError {
    #[error("{0:?} is not a hex digit")]
    Digit(char),
    #[error("`{0}` has an odd number of hex digits; each byte takes two")]
    Odd(String),
}

/// Reads hex in any case, with `0x` or `\x` prefixes and with spaces, commas, colons or dashes.
pub fn parse_hex(text: &str) -> Result<Vec<u8>, HexError> {
    let text = text.to_ascii_lowercase().replace("\\x", " ");
    let mut digits = String::new();
    for word in text.split(|c: char| c.is_whitespace() || ",:;-_\"'[]{}".contains(c)) {
        let bare = word.strip_prefix("0x").unwrap_or(word);
        if let Some(bad) = bare.chars().find(|c| !c.is_ascii_hexdigit()) {
            return Err(HexError::Digit(bad));
        }
        // As C and Python print a small byte: 0x5.
        if bare.len() == 1 && word.len() == 3 {
            digits.push('0');
        }
        digits.push_str(bare);
    }
    hex::decode(&digits).map_err(|_| HexError::Odd(shorten(&digits, 24)))
}

/// At most `limit` characters of `text`, with `…` where it was cut.
pub fn shorten(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((cut, _)) => format!("{}…", &text[..cut]),
        None => text.to_owned(),
    }
}

/// `text` with control characters escaped, so that it cannot forge a log line or drive a terminal.
pub fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

/// `count` and the noun that goes with it, whose plural ends in s.
pub fn plural(count: impl ToString, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

/// The fix for a mistyped name: the likeliest of `known`, or else all of them.
pub fn suggest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let likeness = |name: &str| strsim::jaro_winkler(&typed.to_lowercase(), &name.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => "there are none".to_owned(),
        Some(best) if likeness(best) > 0.8 => format!("did you mean `{best}`?"),
        Some(_) => format!("expected one of `{}`", known[..known.len().min(20)].join("`, `")),
    }
}

/// An error and its causes on one line, each once: some libraries repeat their cause's words.
pub fn describe(error: &anyhow::Error) -> String {
    let mut line = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    one_line(&shorten(&line, 500))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_gives_the_same_text() {
        let little: Vec<u8> = "a = \"é\"\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = "a = \"é\"\r".encode_utf16().flat_map(u16::to_be_bytes).collect();
        let marked = [b"\xff\xfe", &little[..]].concat();
        for bytes in [&little[..], &big, &marked, "\u{feff}a = \"é\"\n".as_bytes()] {
            assert_eq!(decode(bytes), ("a = \"é\"\n".to_owned(), false));
        }
        assert_eq!(decode(b"a = \"\xe9\"\n"), ("a = \"é\"\n".to_owned(), true));
    }

    #[test]
    fn a_line_in_another_encoding_spoils_no_other() {
        for mark in ["", "\u{feff}"] {
            let mixed = [mark.as_bytes(), "Tromsø\r\n".as_bytes(), b"Bod\xf8\r\n"].concat();
            assert_eq!(decode(&mixed), ("Tromsø\nBodø\n".to_owned(), true));
        }
    }

    #[test]
    fn hex_is_read_as_people_paste_it() {
        for text in ["01ab", "0X01AB", "01 AB\n", "0x1, 0xab", "01:ab", "\\x01\\xab", "01a\nb"] {
            assert_eq!(parse_hex(text), Ok(vec![1, 0xab]), "{text}");
        }
        assert_eq!(parse_hex("01g2"), Err(HexError::Digit('g')));
        assert_eq!(parse_hex("012"), Err(HexError::Odd("012".into())));
    }

    #[test]
    fn control_characters_cannot_leave_their_line() {
        assert_eq!(one_line("a\nb\u{1b}[2J é"), "a\\nb\\u{1b}[2J é");
    }
}
