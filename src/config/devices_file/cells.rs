//! Cleaning and classifying a single cell.

use burstline_core::text;
use burstline_directip::Imei;

use crate::catalog::{Pattern, PatternError};

const MAX_NAME: usize = 200;

/// A cell without the marks that keep a spreadsheet from rounding it (`'300…` and `="300…"`), and
/// without decimals that are all zero.
pub fn clean(cell: &str) -> &str {
    let cell = cell.trim_matches(|c| is_blank(c) || "\"'=".contains(c));
    match cell.rsplit_once(['.', ',']) {
        Some((whole, decimals))
            if !decimals.is_empty() && decimals.bytes().all(|digit| digit == b'0') =>
        {
            whole
        }
        _ => cell,
    }
}

fn is_blank(character: char) -> bool {
    character.is_whitespace() || character == '\0' || text::is_invisible(character)
}

/// A cell as a device's name, with ordinary spaces so that a search finds it.
pub fn name(cell: &str) -> Option<Box<str>> {
    let name = text::shorten(cell.trim_matches(is_blank), MAX_NAME);
    (!name.is_empty()).then(|| name.replace(char::is_whitespace, " ").into())
}

/// A cell, shortened and escaped for an error message.
pub fn shown(cell: &str) -> String {
    text::one_line(&text::shorten(cell, 40))
}

/// Whether a cell is an IMEI or a prefix.
pub fn is_valid(cell: &str) -> bool {
    cell.parse::<Pattern>().is_ok()
}

/// Whether a cell was meant as an IMEI, rightly typed or not.
pub fn resembles_imei(cell: &str) -> bool {
    match cell.parse::<Pattern>() {
        Ok(_) | Err(PatternError::Rounded) => true,
        Err(PatternError::Length(digits)) => (13..=17).contains(&digits) && !is_dates(cell),
        Err(PatternError::Character(_)) => {
            cell.len() <= 16 && cell.bytes().filter(u8::is_ascii_digit).count() >= 13
        }
    }
}

/// Whether a cell may be an IMEI, or have one in its text.
pub fn may_hold_imei(cell: &str) -> bool {
    resembles_imei(cell) || holds_long_number(cell)
}

/// Whether a cell has 14 digits or more, of any script, with only spaces or punctuation between
/// them.
pub fn holds_long_number(cell: &str) -> bool {
    let mut runs = cell.split(|c: char| !c.is_numeric() && !" .-'".contains(c));
    runs.any(|run| run.chars().filter(|c| c.is_numeric()).count() >= 14 && !is_dates(run))
}

/// Whether a run of digits and punctuation is dates, as in `2026-01-01 - 2026-01-31`,
/// `1.1.2026 10.00.00` and `20260101100000`.
fn is_dates(run: &str) -> bool {
    let groups: Vec<&str> =
        run.split(|c: char| !c.is_numeric()).filter(|group| !group.is_empty()).collect();
    let is_year =
        |group: &str| group.len() == 4 && ["19", "20"].iter().any(|c| group.starts_with(c));
    let is_compact = |group: &&str| [8, 14].contains(&group.len()) && group.starts_with("20");
    let is_date = |three: &[&str]| {
        three[1].len() <= 2
            && (is_year(three[0]) && three[2].len() <= 2
                || three[0].len() <= 2 && is_year(three[2]))
    };
    groups.iter().all(|group| group.len() <= 4 || is_compact(group))
        && groups.concat().len() != Imei::LEN
        && (groups.first().is_some_and(is_compact) || groups.windows(3).any(is_date))
}

/// Whether the cell is what a spreadsheet shows for a formula that has failed.
pub fn is_formula_error(cell: &str) -> bool {
    ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#DIV/0!", "#NULL!", "#SPILL!", "#ERROR!"]
        .contains(&cell)
}
