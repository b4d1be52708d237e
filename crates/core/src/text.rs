//! Decoding the text that users save or paste, and making text safe to show.

use std::borrow::Cow;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
///
/// A line in none of these encodings is read as Windows-1252, so that one pasted row does not spoil
/// the others. That guess is wrong for any other code page, so the second value says whether it was
/// made.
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
    #[error("it has a negative number; write each byte as two hex digits, such as ff for -1")]
    Negative,
    #[error(
        "it looks like a list of decimal numbers; write each byte as two hex digits with only \
         spaces between, or put 0x before each"
    )]
    Decimal,
    #[error("it mixes \\x escapes with other text; write every byte as two hex digits")]
    Escapes,
    #[error("it looks like a dump with offsets; leave those out")]
    Offsets,
}

const HEX_SEPARATORS: &str = ",:;-_\"'[]{}";

/// A first line with more digits than this is part of a long text that was wrapped at any width.
const WRAPPED_HEX: usize = 16;

/// Reads hex in any case, with `0x` or `\x` prefixes and with spaces, commas, colons or dashes
/// between whole bytes. Text that may stand for other bytes is refused.
pub fn parse_hex(text: &str) -> Result<Vec<u8>, HexError> {
    let mut text = text.trim().to_ascii_lowercase().replace(is_invisible, "");
    let first_line = text.lines().next().unwrap_or_default();
    if first_line.len() > WRAPPED_HEX && first_line.chars().all(|c| c.is_ascii_hexdigit()) {
        text = text.replace(['\r', '\n'], "");
    }
    let has_escapes = text.contains("\\x");
    let text = text.replace("\\x", " 0x");
    // The digits of each word, and whether it has a prefix.
    let words: Vec<(&str, bool)> = text
        .split(|c: char| c.is_whitespace() || HEX_SEPARATORS.contains(c))
        .filter(|word| !word.is_empty())
        .map(|word| word.strip_prefix("0x").map_or((word, false), |digits| (digits, true)))
        .collect();
    let mut characters = words.iter().flat_map(|(digits, _)| digits.chars());
    if let Some(bad) = characters.find(|c| !c.is_ascii_hexdigit()) {
        return Err(HexError::Digit(bad));
    }
    refuse_other_notations(&text, &words, has_escapes)?;

    let mut bytes = Vec::new();
    for (digits, has_prefix) in words {
        // C and Python print a small byte as 0x5.
        let padding = if has_prefix && digits.len() == 1 { "0" } else { "" };
        let word = hex::decode(format!("{padding}{digits}"));
        bytes.extend(word.map_err(|_| HexError::Odd(shorten(digits, 24)))?);
    }
    Ok(bytes)
}

/// Refuses the other notations for bytes that use the same characters as hex.
fn refuse_other_notations(
    text: &str,
    words: &[(&str, bool)],
    has_escapes: bool,
) -> Result<(), HexError> {
    let is_digit = |c: char| c.is_ascii_hexdigit();
    let is_sign =
        |at: usize| !text[..at].ends_with(is_digit) && text[at + 1..].starts_with(is_digit);
    if text.match_indices('-').any(|(at, _)| is_sign(at)) {
        return Err(HexError::Negative);
    }
    // In `\x01ab\x02` the letters are text. PostgreSQL writes one `\x` before all the digits.
    let is_escape = |(digits, has_prefix): &(&str, bool)| *has_prefix && digits.len() <= 2;
    if has_escapes && words.len() > 1 && !words.iter().all(is_escape) {
        return Err(HexError::Escapes);
    }
    let is_decimal = |digits: &str| digits.parse::<u32>().is_ok_and(|n| n.to_string() == digits);
    let mut bare = words.iter().filter(|(_, has_prefix)| !has_prefix).peekable();
    let is_list = text.contains([',', ';', '[', '{']) && bare.peek().is_some();
    if is_list && bare.all(|(digits, _)| is_decimal(digits)) {
        return Err(HexError::Decimal);
    }
    let start = text.strip_prefix("0x").unwrap_or(text).strip_prefix("0000");
    let after_zeros = start.unwrap_or_default().trim_start_matches('0');
    if [": ", ":\t", "  ", "\t"].iter().any(|gap| after_zeros.starts_with(gap)) {
        return Err(HexError::Offsets);
    }
    Ok(())
}

/// Whether a character is invisible. Pasted text often has such characters, and some of them change
/// the direction of the text that follows.
pub fn is_invisible(character: char) -> bool {
    matches!(
        character,
        '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}'
    )
}

/// Whether a character could end a line, drive a terminal, or hide or reorder text. The two joiners
/// are part of the spelling of some languages.
fn needs_escape(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}' | '\u{2029}')
        || is_invisible(character) && !matches!(character, '\u{200c}' | '\u{200d}')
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
        if needs_escape(character) {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

/// Escapes JSON for a terminal, without changing its meaning. JSON itself escapes only the ASCII
/// control characters.
pub fn safe_json(json: impl ToString) -> String {
    let mut safe = String::new();
    for character in json.to_string().chars() {
        if character > '~' && needs_escape(character) {
            safe += &format!("\\u{:04x}", u32::from(character));
        } else {
            safe.push(character);
        }
    }
    safe
}

/// `count` and `noun`, with an `s` added to the noun unless the count is 1.
pub fn plural(count: impl ToString, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

/// A hint for a mistyped name: the most similar of `known`, or a list of them if none is similar.
pub fn suggest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let likeness = |name: &str| strsim::jaro_winkler(&typed.to_lowercase(), &name.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => "there are none".to_owned(),
        Some(best) if likeness(best) > 0.8 => format!("did you mean `{best}`?"),
        Some(_) => format!("expected one of `{}`", known[..known.len().min(20)].join("`, `")),
    }
}

/// An error and its causes on one line. Each appears once, although some libraries repeat the cause
/// in their own message.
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
        for text in [
            "01ab",
            "0X01AB",
            "01 AB\n",
            "0x1, 0xab",
            "01:ab",
            "\\x01\\xab",
            "\\x1\\xab",
            "\\x01ab",
            "[01, ab]",
            "01-AB",
            "\u{202a}01ab\u{202c}",
        ] {
            assert_eq!(parse_hex(text), Ok(vec![1, 0xab]), "{text}");
        }
        assert_eq!(parse_hex("01g2"), Err(HexError::Digit('g')));
        assert_eq!(parse_hex("012"), Err(HexError::Odd("012".into())));
    }

    #[test]
    fn hex_may_be_wrapped_or_have_no_letters() {
        assert_eq!(parse_hex("01010101010101010\r\n101"), Ok(vec![1; 10]));
        for text in ["10 20", "1020", "{0x10, 0x20}", "10:20"] {
            assert_eq!(parse_hex(text), Ok(vec![0x10, 0x20]), "{text}");
        }
        assert_eq!(parse_hex("0000 01"), Ok(vec![0, 0, 1]));
        assert_eq!(parse_hex(""), Ok(vec![]));
    }

    #[test]
    fn text_that_may_stand_for_other_bytes_is_not_hex() {
        let odd = |word: &str| HexError::Odd(word.into());
        for (text, error) in [
            ("1 2 3 4", odd("1")),
            ("1\n2", odd("1")),
            ("a:b", odd("a")),
            ("100 200", odd("100")),
            ("0x123 0x456", odd("123")),
            ("[10, 200, 5]", HexError::Decimal),
            ("[10 20]", HexError::Decimal),
            ("10,20", HexError::Decimal),
            ("0x10, 20", HexError::Decimal),
            ("-1, -2", HexError::Negative),
            ("10 -20", HexError::Negative),
            ("-0x10", HexError::Negative),
            ("\\x01ab\\x02", HexError::Escapes),
            ("b'\\x01a'", HexError::Escapes),
            ("00000000: 0102 0304", HexError::Offsets),
            ("0000   01 02", HexError::Offsets),
        ] {
            assert_eq!(parse_hex(text), Err(error), "{text}");
        }
    }

    #[test]
    fn no_text_can_change_the_direction_of_its_line() {
        assert_eq!(one_line("a\u{202e}b\u{2067}\u{2028}"), "a\\u{202e}b\\u{2067}\\u{2028}");
        assert_eq!(one_line("می\u{200c}رود"), "می\u{200c}رود");
        assert_eq!(safe_json("[\n\"é\u{202e}\u{9b}\"]"), "[\n\"é\\u202e\\u009b\"]");
    }

    #[test]
    fn control_characters_cannot_leave_their_line() {
        assert_eq!(one_line("a\nb\u{1b}[2J é"), "a\\nb\\u{1b}[2J é");
    }
}
