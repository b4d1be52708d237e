//! A customer's list of devices, as a spreadsheet or an editor saves it.
//!
//! The IMEI column is the one whose heading says so, or else the first to hold an IMEI. Rows above
//! the first device are titles and headings. From there on every IMEI has to be sound, since a
//! device that is skipped in silence would lose its customer. The name is in the column whose
//! heading says so; with no headings, it is the first cell that has a letter.

use std::path::Path;

use bytesize::ByteSize;

use super::claims::Pattern;
use super::document::Error;
use crate::text;

const MAX_FILE: ByteSize = ByteSize::mib(256);

const MAX_NAME: usize = 200;

#[derive(Debug)]
pub struct Listed {
    pub pattern: Pattern,
    pub name: Option<Box<str>>,
    pub line: usize,
}

pub fn read(path: &Path) -> Result<Vec<Listed>, Error> {
    let error = |line, message| Error { path: path.to_owned(), line, message };
    let bytes = text::read_limited(path, MAX_FILE)
        .map_err(|cause| error(None, format!("cannot read it: {cause}")))?;
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(error(None, "this is a workbook; save it as CSV".into()));
    }
    parse(&text::decode(&bytes).0).map_err(|(line, message)| error(line, message))
}

fn parse(text: &str) -> Result<Vec<Listed>, (Option<usize>, String)> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator(text))
        .from_reader(text.as_bytes());
    let mut column = None;
    let mut headings = None;
    let mut devices = Vec::new();
    let mut unexplained_rows = 0;
    for row in reader.records() {
        let row = row.map_err(|error| (None, error.to_string()))?;
        // The reader gives the place before any blank lines that it skipped.
        let line = row.position().map_or(0, |at| {
            at.line() as usize
                + text[at.byte() as usize..].bytes().take_while(|byte| *byte == b'\n').count()
        });
        let cells: Vec<&str> = row.iter().map(clean).collect();
        let is_comment = cells.first().is_some_and(|cell| cell.starts_with('#'));
        let is_heading = !cells.iter().any(|cell| resembles_imei(cell));
        if is_heading && let Some(found) = imei_heading(&cells) {
            if devices.is_empty() && !(is_comment && column.is_some()) {
                column = Some(found);
                headings = Some(name_heading(&cells));
            }
            continue;
        }
        if is_comment || cells.iter().all(|cell| cell.is_empty()) {
            continue;
        }
        if is_heading && devices.is_empty() && column.is_none_or(|at| !has_digit(cells.get(at))) {
            unexplained_rows += 1;
            continue;
        }

        if devices.is_empty() && column.is_none_or(|at| !has_digit(cells.get(at))) {
            let sound = cells.iter().position(|cell| cell.parse::<Pattern>().is_ok());
            column = sound.or_else(|| cells.iter().position(|cell| resembles_imei(cell)));
        }
        let cell = column.and_then(|at| cells.get(at)).copied().unwrap_or_default();
        match cell.parse() {
            Ok(pattern) => {
                let has_letter = |at: &usize| cells[*at].contains(char::is_alphabetic);
                let at = headings.unwrap_or_else(|| (0..cells.len()).find(has_letter));
                let name =
                    at.and_then(|at| row.get(at)).map(str::trim).filter(|name| !name.is_empty());
                devices.push(Listed {
                    pattern,
                    name: name.map(|name| text::shorten(name, MAX_NAME).into()),
                    line,
                });
            }
            Err(_) if cell.is_empty() => {
                return Err((
                    Some(line),
                    "this row has no IMEI; add one, or remove the row".into(),
                ));
            }
            Err(why) => return Err((Some(line), format!("`{}`: {why}", text::shorten(cell, 40)))),
        }
    }
    if devices.is_empty() && column.is_none() && unexplained_rows > 0 {
        return Err((None, "no IMEI was found; put one on each row, 15 digits long".into()));
    }
    Ok(devices)
}

/// The separator on the first line that holds a device.
fn separator(text: &str) -> u8 {
    let line = text
        .lines()
        .find(|line| line.split([',', ';', '\t', '|']).any(|cell| resembles_imei(clean(cell))));
    let unquoted: String = line.unwrap_or_default().split('"').step_by(2).collect();
    // Commas come last because they also occur in names and as decimal marks.
    [b'\t', b';', b'|']
        .into_iter()
        .find(|mark| unquoted.contains(char::from(*mark)))
        .unwrap_or(b',')
}

/// A cell without the marks that keep a spreadsheet from rounding it: `'300…` and `="300…"`.
fn clean(cell: &str) -> &str {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || "\"'=\u{feff}\u{200b}".contains(c));
    cell.strip_suffix(".0").or_else(|| cell.strip_suffix(".00")).unwrap_or(cell)
}

fn imei_heading(cells: &[&str]) -> Option<usize> {
    let headings: Vec<String> = cells.iter().map(|cell| cell.to_lowercase()).collect();
    let exact =
        headings.iter().position(|heading| heading.trim_start_matches(['#', ' ']) == "imei");
    exact.or_else(|| headings.iter().position(|heading| heading.contains("imei")))
}

fn name_heading(cells: &[&str]) -> Option<usize> {
    let headings: Vec<String> = cells.iter().map(|cell| cell.to_lowercase()).collect();
    let exact = headings.iter().position(|heading| heading == "name");
    exact.or_else(|| {
        headings.iter().position(|heading| heading.contains("name") || heading.contains("label"))
    })
}

/// Whether a cell was meant as an IMEI, rightly typed or not.
fn resembles_imei(cell: &str) -> bool {
    use super::claims::PatternError::{Character, Length, Rounded};
    match cell.parse::<Pattern>() {
        Ok(_) | Err(Rounded) => true,
        Err(Length(digits)) => (13..=17).contains(&digits),
        Err(Character(_)) => {
            cell.len() <= 16 && cell.bytes().filter(u8::is_ascii_digit).count() >= 13
        }
    }
}

fn has_digit(cell: Option<&&str>) -> bool {
    cell.is_some_and(|cell| cell.starts_with(|c: char| c.is_ascii_digit() || c == '*'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn imeis(text: &str) -> Vec<String> {
        parse(text).unwrap().iter().map(|device| device.pattern.to_string()).collect()
    }

    #[test]
    fn every_common_layout_gives_the_same_devices() {
        for text in [
            "300234010000010\n300234010000020",
            "imei,name\n300234010000010,Alpha\n\n300234010000020,\"Beta; two\"\n,\n",
            "Fleet IMEIs, spring\n\nName;Depth;IMEI\nA, one;1,5;300234010000010\nB;2;300234010000020\n",
            "sep=;\nname;imei\nA;30-023401-000001-0\nB;300234 010 000 020\n",
            "Alpha\t'300234010000010\nBeta\t=\"300234010000020\"\n",
            "# ours\nsim,imei\n898816931000001,300234010000010.0\n# spare\n898816931000002,300234010000020\n",
        ] {
            assert_eq!(imeis(text), ["300234010000010", "300234010000020"], "{text}");
        }
        assert!(imeis("imei,name\n").is_empty());
    }

    #[test]
    fn a_name_is_optional() {
        let name = |text| parse(text).unwrap().remove(0).name;
        assert_eq!(
            name("Site;Device name;IMEI\nBay;'Tis 1.0;300234010000010").as_deref(),
            Some("'Tis 1.0")
        );
        assert_eq!(name("7,300234010000010, Alpha").as_deref(), Some("Alpha"));
        assert_eq!(name("imei,site\n300234010000010,Bay"), None);
    }

    #[test]
    fn a_bad_imei_is_named_with_its_line() {
        for (text, line, cause) in [
            ("imei\n3.00234E+14\n", 2, "spreadsheet"),
            ("30023401000001\n300234010000020\n", 1, "14 digits"),
            ("imei\n3002340\n300234010000020\n", 2, "7 digits"),
            ("300234010000010\n\n\n3002340100000O0\n", 4, "'O' is not a digit"),
            ("name,imei\nA,300234010000010\nB,\n", 3, "no IMEI"),
        ] {
            let (at, message) = parse(text).unwrap_err();
            assert_eq!(at, Some(line), "{text}");
            assert!(message.contains(cause), "{message}");
        }
        assert!(parse("name\nAlpha\n").unwrap_err().1.contains("no IMEI was found"));
    }
}
