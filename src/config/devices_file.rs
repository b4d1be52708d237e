//! A customer's list of devices, as a spreadsheet or an editor saves it.
//!
//! The IMEI column is the one whose heading says so, or else the first to hold an IMEI. Rows above
//! the first device are titles and headings. From there on every IMEI has to be sound, since a
//! device that is skipped in silence would lose its customer. The name is in the column whose
//! heading says so; with no headings, it is the first cell that has a letter.

use std::path::Path;

use bytesize::ByteSize;
use csv::StringRecord;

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

/// The line, if the mistake is on one, and what it is.
type Mistake = (Option<usize>, String);

fn parse(text: &str) -> Result<Vec<Listed>, Mistake> {
    let mut table = Table::default();
    for row in rows(text, separator(text)) {
        let row = row.map_err(|error| (None, error.to_string()))?;
        // The reader gives the place before any blank lines that it skipped.
        let line = row.position().map_or(0, |at| {
            at.line() as usize
                + text[at.byte() as usize..].bytes().take_while(|byte| *byte == b'\n').count()
        });
        table.add(&row, line)?;
    }
    match table.passed_over.first() {
        Some(row) if table.headings.is_some() => Err(table.bad_row(row)),
        Some(_) => Err((None, "no IMEI was found; put one on each row, 15 digits long".into())),
        None => Ok(table.devices),
    }
}

#[derive(Default)]
struct Table {
    /// Of the IMEIs.
    column: Option<usize>,
    /// How many there are, and which is the name's.
    headings: Option<(usize, Option<usize>)>,
    /// Rows with nothing like an IMEI, since the headings and before the first device.
    passed_over: Vec<(usize, Vec<String>)>,
    devices: Vec<Listed>,
}

impl Table {
    fn add(&mut self, row: &StringRecord, line: usize) -> Result<(), Mistake> {
        let mistake = |message: &str| Err((Some(line), message.to_owned()));
        let cells: Vec<&str> = row.iter().map(clean).collect();
        let first = cells.first().copied().unwrap_or_default();
        let has_imei = cells.iter().any(|cell| resembles_imei(cell) || holds_long_number(cell));
        if !has_imei && let Some(found) = imei_heading(&cells) {
            if self.devices.is_empty() && !(first.starts_with('#') && self.column.is_some()) {
                (self.column, self.headings) =
                    (Some(found), Some((cells.len(), name_heading(&cells))));
                self.passed_over.clear();
            }
            return Ok(());
        }
        if row.iter().any(|cell| cell.lines().skip(1).any(holds_long_number)) {
            return mistake("a quote is opened here and not closed, and takes in the rows below");
        }
        match first.strip_prefix('#') {
            Some(rest) if !has_imei || rest.starts_with(' ') || holds_long_number(rest) => {
                return Ok(());
            }
            // "#1" is a name.
            Some(rest) if !rest.starts_with(|c: char| c.is_ascii_digit()) => {
                return mistake(
                    "is this row a device? Then take the `#` off; if it is a comment, put a space after it",
                );
            }
            _ if cells.iter().all(|cell| cell.is_empty())
                || first.eq_ignore_ascii_case("total") =>
            {
                return Ok(());
            }
            _ => {}
        }
        let owned = || (line, cells.iter().map(|cell| cell.to_string()).collect::<Vec<_>>());
        let is_sound = |cell: &str| cell.parse::<Pattern>().is_ok();
        if self.devices.is_empty() {
            if !has_imei {
                self.passed_over.push(owned());
                return Ok(());
            }
            if self.headings.is_none_or(|(count, _)| {
                count == 1 && cells.len() > 1
                    || !has_digit(self.column.and_then(|at| cells.get(at))) && count != cells.len()
            }) {
                // What looked like headings was a title.
                self.headings = None;
                self.column = cells.iter().position(|cell| is_sound(cell)).or_else(|| {
                    cells.iter().position(|cell| resembles_imei(cell) || holds_long_number(cell))
                });
            }
            if let Some(row) = self.passed_over.first().filter(|_| self.headings.is_some()) {
                return Err(self.bad_row(row));
            }
            self.passed_over.clear();
        }
        if self.headings.is_none() && cells.iter().filter(|cell| is_sound(cell)).count() > 1 {
            return mistake(
                "this row has more than one IMEI; put each on a row of its own, or add a heading `IMEI`",
            );
        }

        let Some(Ok(pattern)) = self.column.and_then(|at| cells.get(at)).map(|cell| cell.parse())
        else {
            return Err(self.bad_row(&owned()));
        };
        let at = self.headings.map_or_else(
            || cells.iter().position(|cell| cell.contains(char::is_alphabetic)),
            |(_, name)| name,
        );
        let name = at.and_then(|at| row.get(at)).map(str::trim).filter(|name| !name.is_empty());
        self.devices.push(Listed {
            pattern,
            name: name.map(|name| text::shorten(name, MAX_NAME).into()),
            line,
        });
        Ok(())
    }

    fn bad_row(&self, (line, cells): &(usize, Vec<String>)) -> Mistake {
        let cell = self.column.and_then(|at| cells.get(at)).filter(|cell| !cell.is_empty());
        let message = match cell
            .map(|cell| (text::one_line(&text::shorten(cell, 40)), cell.parse::<Pattern>()))
        {
            Some((shown, Err(why))) => format!("`{shown}`: {why}"),
            _ => "this row has no IMEI; add one, or remove the row".to_owned(),
        };
        (Some(*line), message)
    }
}

fn rows(text: &str, separator: u8) -> impl Iterator<Item = csv::Result<StringRecord>> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes())
        .into_records()
}

/// The separator that leaves an IMEI standing alone on the most of the first rows.
fn separator(text: &str) -> u8 {
    let score = |separator: &u8| {
        let rows = rows(text, *separator).flatten().take(1000);
        rows.filter(|row| row.iter().any(|cell| resembles_imei(clean(cell)))).count()
    };
    // The last wins a tie. Commas come first because they also occur in names and as decimal marks.
    [b',', b'|', b';', b'\t']
        .into_iter()
        .max_by_key(|mark| (score(mark), text.contains(char::from(*mark))))
        .unwrap_or(b',')
}

/// Whether there are 14 digits or more in a row, of any script, with at most a mark between two.
fn holds_long_number(cell: &str) -> bool {
    let mut runs = cell.split(|c: char| !c.is_numeric() && !" .-'".contains(c));
    runs.any(|run| run.chars().filter(|c| c.is_numeric()).count() >= 14)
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
        headings.iter().position(|heading| {
            let is_of_another = ["customer", "owner", "account", "user"]
                .iter()
                .any(|other| heading.contains(other));
            !is_of_another && (heading.contains("name") || heading.contains("label"))
        })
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
            "Name,IMEI\nNorth; spare\tone,300234010000010\n#2 buoy,300234010000020\nTotal,600468020000030",
            "300234010000010,a; b\n#300234010000015\n# Old,300234010000016\n300234010000020,c",
            "Fleet IMEIs\nExported 2026-01-05 10:00:00\nA,300234010000010\nB,300234010000020",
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
            name("Customer name;Device name;IMEI\nBay;'Tis 1.0;300234010000010").as_deref(),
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
            ("name,imei\nA,\nB,300234010000010\n", 2, "no IMEI"),
            ("imei\nn/a\n300234010000010\n", 2, "'n' is not a digit"),
            ("Name;IMEI\nA;300.234.010.000.010\n", 2, "'.' is not a digit"),
            ("300234010000010 # North\n300234010000020", 1, "'#' is not a digit"),
            ("３００２３４０１０００００１０\n300234010000020", 1, "is not a digit"),
            ("IMEI,Name\n300234010000010,\"North\n300234010000020,South", 2, "not closed"),
            ("300234010000010,300234010000020", 1, "more than one"),
            ("Name,IMEI\n#North,300234010000010", 2, "take the `#` off"),
        ] {
            let (at, message) = parse(text).unwrap_err();
            assert_eq!(at, Some(line), "{text}");
            assert!(message.contains(cause), "{message}");
        }
        assert!(parse("name\nAlpha\n").unwrap_err().1.contains("no IMEI was found"));
    }
}
