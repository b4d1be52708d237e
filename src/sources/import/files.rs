//! Splits a file into its e-mails or frames, and holds only one of them in memory at a time.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use burstline_core::text;
use burstline_directip::{Frame, MAX_MO_PAYLOAD, PREAMBLE_LEN, REVISION, frame_len};
use bytesize::ByteSize;

use super::kinds;
use crate::formats::email::{Attachment, MAX_MAIL};
use crate::system::files;

/// The most bytes that are kept of a piece. One byte past the limit shows the parser that the piece
/// was too large.
const KEPT: usize = MAX_MAIL.0 as usize + 1;

/// The limit for a file in UTF-16. Only an editor writes those, so they can be converted whole.
const MAX_UTF16: ByteSize = ByteSize::mib(16);

/// The bytes that are read first: enough to tell the kinds of file apart, and more than a payload.
const HEAD: u64 = 2048;

/// An iterator over the pieces of one file. It ends after an error.
pub struct Pieces<'a> {
    source: Box<dyn BufRead + 'a>,
    kind: Kind,
}

enum Kind {
    Whole,
    Frames {
        /// The preamble of the next frame.
        opening: Vec<u8>,
    },
    Mbox {
        line_end: u8,
        /// The first line of the next e-mail, which was read to find the end of the last one.
        opening: Vec<u8>,
    },
    Done,
}

impl<'a> Pieces<'a> {
    /// Detects the kind of file from its content, unless it is named like an attachment.
    pub fn new(name: &str, mut source: impl Read + 'a) -> io::Result<Self> {
        let mut head = Vec::new();
        source.by_ref().take(HEAD).read_to_end(&mut head)?;
        let start = text::decode(&head).0;
        let may_be_payload = kinds::is_payload(name) && head.len() <= MAX_MO_PAYLOAD;
        let kind = match head.first() {
            _ if Attachment::named(name).is_some() => Kind::Whole,
            _ if may_be_payload && Frame::parse(&head).is_err() => Kind::Whole,
            Some(&REVISION) => {
                Kind::Frames { opening: head.drain(..head.len().min(PREAMBLE_LEN)).collect() }
            }
            _ if start.trim_start().starts_with("From ") => {
                if head[..4].contains(&0) {
                    let whole = files::read_all(head.chain(&mut source), MAX_UTF16)?;
                    head = text::decode(&whole).0.into_bytes();
                }
                head = head.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&head).to_vec();
                let line_end = if head.contains(&b'\n') { b'\n' } else { b'\r' };
                Kind::Mbox { line_end, opening: Vec::new() }
            }
            _ => Kind::Whole,
        };
        Ok(Self { source: Box::new(BufReader::new(Cursor::new(head).chain(source))), kind })
    }

    /// Whether the file may have more than one piece.
    pub fn is_series(&self) -> bool {
        matches!(self.kind, Kind::Frames { .. } | Kind::Mbox { .. })
    }

    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut piece = Vec::new();
        match std::mem::replace(&mut self.kind, Kind::Done) {
            Kind::Done => return Ok(None),
            Kind::Whole => _ = self.source.by_ref().take(KEPT as u64).read_to_end(&mut piece)?,
            Kind::Frames { opening } => {
                piece = opening;
                let rest = frame_len(&piece).map_or(0, |len| len - PREAMBLE_LEN);
                self.source.by_ref().take(rest as u64).read_to_end(&mut piece)?;
                // A line end or padding after the last frame stays with it. More is another piece.
                let mut next = Vec::new();
                self.source.by_ref().take(PREAMBLE_LEN as u64).read_to_end(&mut next)?;
                if next.len() < PREAMBLE_LEN && next.first() != Some(&REVISION) {
                    piece.extend(next);
                } else if piece[0] == REVISION {
                    self.kind = Kind::Frames { opening: next };
                }
            }
            Kind::Mbox { line_end, opening } => {
                piece = opening;
                if let Some(opening) = self.read_mail(line_end, &mut piece)? {
                    self.kind = Kind::Mbox { line_end, opening };
                }
            }
        }
        Ok(Some(piece))
    }

    /// Reads one e-mail, and returns the first line of the next. Not every program escapes `From `
    /// in a body, so such a line ends an e-mail only if a header follows it.
    fn read_mail(&mut self, line_end: u8, mail: &mut Vec<u8>) -> io::Result<Option<Vec<u8>>> {
        let mut separator = Vec::new();
        loop {
            let mut line = Vec::new();
            self.source.by_ref().take(KEPT as u64).read_until(line_end, &mut line)?;
            let held = std::mem::take(&mut separator);
            match (!held.is_empty() && is_header(&line), mail.trim_ascii().is_empty()) {
                (true, false) => return Ok(Some(line)),
                (true, true) => mail.clear(),
                (false, _) => mail.extend(held),
            }
            let quotes = line.iter().take_while(|byte| **byte == b'>').count();
            match quotes {
                _ if line.is_empty() => return Ok(None),
                _ if !line[quotes..].starts_with(b"From ") => mail.extend(line),
                0 => separator = line,
                _ => mail.extend(&line[1..]),
            }
            mail.truncate(KEPT);
        }
    }
}

impl Iterator for Pieces<'_> {
    type Item = io::Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}

fn is_header(line: &[u8]) -> bool {
    let name = line.iter().take_while(|byte| byte.is_ascii_graphic() && **byte != b':').count();
    name > 0 && line.get(name) == Some(&b':')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(name: &str, content: &[u8]) -> Vec<String> {
        let pieces = Pieces::new(name, content).unwrap();
        pieces.map(|piece| String::from_utf8(piece.unwrap()).unwrap()).collect()
    }

    #[test]
    fn an_mbox_is_cut_only_where_a_mail_starts() {
        let mbox = "\nFrom a\nTo: 1\n\nFrom here on\n>From b\n\nFrom - Mon\nTo: 2\n\nFrom afar";
        for end in ["\n", "\r\n", "\r"] {
            let mails = ["To: 1\n\nFrom here on\nFrom b\n\n", "To: 2\n\nFrom afar"];
            let found = pieces("Inbox", mbox.replace('\n', end).as_bytes());
            assert_eq!(found, mails.map(|mail| mail.replace('\n', end)));
        }
    }

    #[test]
    fn a_huge_mail_is_cut_short_and_the_next_is_whole() {
        let mbox = format!("From a\nTo: 1\n\n{}\nFrom b\nTo: 2\n", "x".repeat(3 * KEPT));
        let found = pieces("Inbox", mbox.as_bytes());
        assert_eq!((found[0].len(), &found[1..]), (KEPT, &["To: 2\n".to_owned()][..]));
    }

    #[test]
    fn frames_follow_one_another_unless_the_name_says_that_it_is_a_payload() {
        let content = b"\x01\0\x01a\x01\0\x02bc\n";
        assert_eq!(pieces("dump", content), ["\x01\0\x01a", "\x01\0\x02bc\n"]);
        assert_eq!(pieces("300234010000010_000001.sbd", content).len(), 1);
        assert_eq!(pieces("buoy.sbd", content).len(), 1);
    }
}
