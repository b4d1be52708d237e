//! Classifies the rows of a devices file as devices, headings, comments, totals or footnotes.

use std::borrow::Cow;

use burstline_core::text;
use foldhash::HashMap;

use super::cells::{
    clean, holds_long_number, is_formula_error, is_valid, may_hold_imei, name, shown,
};
use super::headings::Headings;
use super::{Diagnostic, Listed};
use crate::catalog::Pattern;

/// The most warnings that are shown for one file. The others are only counted.
const MAX_WARNINGS: usize = 10;

/// The shortest prefix that gives no warning. The first six digits of an IMEI name a model, so a
/// shorter prefix is seldom meant.
const SHORTEST_USUAL_PREFIX: u32 = 6;

/// The state of the parser, which is given one row at a time.
#[derive(Default)]
pub struct Table {
    /// The column of the IMEIs.
    column: Option<usize>,
    headings: Option<Headings>,
    /// The error for the first row with nothing like an IMEI, between the headings and the first
    /// device.
    skipped_row: Option<Diagnostic>,
    devices: Vec<Listed>,
    /// The index of each pattern's first entry in `devices`.
    first_index: HashMap<Pattern, usize>,
    /// The sum of the IMEIs so far, which a spreadsheet's row of totals would show.
    sum: u128,
    /// Whether a row has had a `*` that refers to a footnote.
    has_footnote_mark: bool,
    warnings: Vec<Diagnostic>,
    warning_count: usize,
}

impl Table {
    pub fn add(&mut self, row: &[Cow<'_, str>], line: usize) -> Result<(), Diagnostic> {
        let cells: Vec<&str> = row.iter().map(|cell| clean(cell)).collect();
        if cells.first().is_some_and(|cell| is_formula_error(cell)) && count_valid(&cells) == 0 {
            self.warning(
                line,
                format!(
                    "{} is a spreadsheet error, so this row is skipped; export the file again",
                    cells[0]
                ),
            );
            return Ok(());
        }
        if let Some(headings) = Headings::of(&cells) {
            self.add_headings(headings, cells[0].starts_with('#'), line);
            return Ok(());
        }
        if cells.iter().all(|cell| cell.is_empty())
            || is_comment(&cells, line)?
            || self.is_total(&cells, line)
            || self.is_footnote(&cells, line)
        {
            return Ok(());
        }
        if self.devices.is_empty() {
            if !cells.iter().any(|cell| may_hold_imei(cell)) {
                self.skipped_row = self.skipped_row.take().or(Some(self.bad_row(&cells, line)));
                return Ok(());
            }
            self.choose_columns(&cells, line)?;
        }
        if self.headings.is_none() && count_valid(&cells) > 1 {
            let message = "this row has more than one IMEI; \
                           put each on a row of its own, or add a heading `IMEI`";
            return Err((Some(line), message.into()));
        }

        let pattern = self.imei_cell(&cells).parse().map_err(|_| self.bad_row(&cells, line))?;
        let name_column = match &self.headings {
            Some(headings) => headings.names.first().copied(),
            None => cells.iter().position(|cell| cell.contains(char::is_alphabetic)),
        };
        let name = name_column.and_then(|column| name(row.get(column)?));
        let device = Listed { pattern, name, line };
        self.warn_about_claim(&device);
        self.warn_about_other_columns(&device, &cells);
        self.has_footnote_mark |= cells.iter().any(|cell| {
            cell.ends_with('*')
                && cell.parse().map_or(true, |cell: Pattern| cell.single().is_some())
        });
        self.sum += pattern.single().map_or(0, |imei| u128::from(imei.to_u64()));
        self.first_index.entry(pattern).or_insert(self.devices.len());
        self.devices.push(device);
        Ok(())
    }

    pub fn warning(&mut self, line: usize, message: impl Into<String>) {
        self.warning_count += 1;
        if self.warning_count <= MAX_WARNINGS {
            self.warnings.push((Some(line), message.into()));
        }
    }

    /// Returns the devices and the warnings.
    pub fn finish(mut self) -> Result<(Vec<Listed>, Vec<Diagnostic>), Diagnostic> {
        if let Some(bad_row) = self.skipped_row {
            let none = (None, "no IMEI was found; put one on each row, 15 digits long".into());
            return Err(if self.headings.is_some() { bad_row } else { none });
        }
        if self.warning_count > MAX_WARNINGS {
            let more = text::plural(self.warning_count - MAX_WARNINGS, "more warning");
            self.warnings.push((None, format!("and {more}")));
        }
        Ok((self.devices, self.warnings))
    }

    fn add_headings(&mut self, found: Headings, is_comment: bool, line: usize) {
        if self.devices.is_empty() && !(is_comment && self.column.is_some()) {
            (self.column, self.headings, self.skipped_row) = (Some(found.imei), Some(found), None);
            return;
        }
        // A long report repeats its headings on each page.
        let is_repeat = self
            .headings
            .as_ref()
            .is_some_and(|first| first.text(first.imei) == found.text(first.imei));
        if !is_comment && !is_repeat {
            self.warning(
                line,
                "this row has no IMEI and is skipped; add one, or start it with `# `",
            );
        }
    }

    /// Chooses the columns at the first device. What looked like headings may turn out to be a
    /// title.
    fn choose_columns(&mut self, cells: &[&str], line: usize) -> Result<(), Diagnostic> {
        let is_under_heading =
            self.imei_cell(cells).starts_with(|c: char| c.is_ascii_digit() || c == '*');
        self.headings.take_if(|headings| {
            let is_phrase = headings.is_one_phrase() && count_valid(cells) == 1;
            (headings.width() == 1 || is_phrase) && cells.len() > 1
                || !is_under_heading && headings.width() != cells.len()
        });
        let skipped_row = self.skipped_row.take();
        let Some(headings) = &self.headings else {
            let valid = cells.iter().position(|cell| is_valid(cell));
            self.column = valid.or_else(|| cells.iter().position(|cell| may_hold_imei(cell)));
            return Ok(());
        };
        if let [used, other, ..] = headings.names[..]
            && headings.text(used) != headings.text(other)
        {
            let [used, other] = [used, other].map(|column| shown(headings.text(column)));
            let message = format!(
                "names are read from the column `{used}`, not `{other}`; \
                 give the right one the heading `Name`"
            );
            self.warning(line, message);
        }
        skipped_row.map_or(Ok(()), Err)
    }

    /// Whether the row is a total. `Total` may also be the name of a device or a client, but such a
    /// row has an IMEI of its own.
    fn is_total(&mut self, cells: &[&str], line: usize) -> bool {
        if !cells[0].eq_ignore_ascii_case("total") {
            return false;
        }
        let is_sum = cells.iter().any(|cell| cell.parse() == Ok(self.sum) && self.sum > 0);
        let is_device = match self.column {
            Some(_) => is_valid(self.imei_cell(cells)),
            None => count_valid(cells) > 0,
        };
        if !is_sum && !is_device && cells.iter().any(|cell| may_hold_imei(cell)) {
            self.warning(
                line,
                "this row is skipped as a total; if it is a device, correct its IMEI",
            );
        }
        is_sum || !is_device
    }

    /// Whether the row is a footnote: it starts with `*`, and a cell in an earlier row ends with
    /// one.
    fn is_footnote(&mut self, cells: &[&str], line: usize) -> bool {
        let is_footnote = self.has_footnote_mark
            && cells.iter().find(|cell| !cell.is_empty()).is_some_and(|cell| cell.starts_with('*'))
            && cells.iter().any(|cell| cell.contains(char::is_alphabetic))
            && !cells.iter().any(|cell| *cell != "*" && may_hold_imei(cell));
        if is_footnote {
            self.warning(
                line,
                "this row is skipped as a footnote; start it with `# `, \
                 or write `devices = [\"*\"]` in the config to claim every device",
            );
        }
        is_footnote
    }

    fn warn_about_claim(&mut self, Listed { pattern, name, line }: &Listed) {
        const ROUNDED: &str = "a spreadsheet may have rounded the IMEIs; \
                               format the column as text and enter them again";
        let ends_in_zeros =
            |count| pattern.single().is_some_and(|imei| imei.to_u64() % 10_u64.pow(count) == 0);
        let earlier = self.first_index.get(pattern).map(|index| &self.devices[*index]);
        let message = match earlier {
            Some(earlier) if ends_in_zeros(4) => {
                format!("{pattern} is on line {} too; {ROUNDED}", earlier.line)
            }
            Some(Listed { name: Some(first), line: first_line, .. })
                if name.as_ref().is_some_and(|name| name != first) =>
            {
                format!(
                    "{pattern} is on line {first_line} too, as `{}`; correct or remove one row",
                    shown(first)
                )
            }
            _ if ends_in_zeros(9) => format!("{pattern} ends in nine zeros; {ROUNDED}"),
            _ if pattern.digits() < SHORTEST_USUAL_PREFIX => format!(
                "`{pattern}` claims every matching device that no other customer has; \
                 if that is meant, move it to `devices` in the config, or else remove the row"
            ),
            _ => return,
        };
        self.warning(*line, message);
    }

    /// Warns about an IMEI in another column. A SIM's number may have 15 digits too, but only an
    /// Iridium IMEI starts with 30.
    fn warn_about_other_columns(&mut self, device: &Listed, cells: &[&str]) {
        let Some(headings) = &self.headings else { return };
        let other = cells.iter().enumerate().find_map(|(column, cell)| {
            let imei = Pattern::imei(cell).ok()?;
            let is_imei = headings.text(column).contains("imei") || imei.as_str().starts_with("30");
            (is_imei && Some(imei) != device.pattern.single()).then_some((column + 1, imei))
        });
        if let Some((column, imei)) = other {
            let message = format!(
                "{imei} in column {column} is not read, because the IMEIs are in column {}; \
                 if it is this customer's device, give it a row of its own",
                headings.imei + 1
            );
            self.warning(device.line, message);
        }
    }

    fn imei_cell<'a>(&self, cells: &[&'a str]) -> &'a str {
        self.column.and_then(|column| cells.get(column)).copied().unwrap_or_default()
    }

    fn bad_row(&self, cells: &[&str], line: usize) -> Diagnostic {
        let cell = self.imei_cell(cells);
        let mut message = match cell.parse::<Pattern>() {
            Err(why) if !cell.is_empty() => format!("`{}`: {why}", shown(cell)),
            _ => "this row has no IMEI; add one, or remove the row".to_owned(),
        };
        // A row with a mistyped IMEI must be corrected. As a comment, it would lose its device.
        if !cells.iter().any(|cell| may_hold_imei(cell)) {
            message.push_str("; if this row is a note, start it with `# `");
        }
        (Some(line), message)
    }
}

fn count_valid(cells: &[&str]) -> usize {
    cells.iter().filter(|cell| is_valid(cell)).count()
}

fn is_comment(cells: &[&str], line: usize) -> Result<bool, Diagnostic> {
    let Some(rest) = cells[0].strip_prefix('#') else { return Ok(false) };
    if rest.starts_with(' ') || holds_long_number(rest) || !cells.iter().any(|c| may_hold_imei(c)) {
        return Ok(true);
    }
    // "#1" is a name.
    if rest.starts_with(|c: char| c.is_ascii_digit()) {
        return Ok(false);
    }
    let message =
        "is this row a device? Then take the `#` off; if it is a comment, put a space after it";
    Err((Some(line), message.into()))
}
