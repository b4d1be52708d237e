//! Which column holds the IMEIs, and which the names.

use super::cells::may_hold_imei;

/// Words in a heading which show that the column has the names of devices.
const DEVICE_WORDS: &[&str] =
    &["device", "modem", "terminal", "asset", "buoy", "tracker", "beacon", "station"];

/// Words in a heading which show that the column has other names than those of devices.
const OTHER_WORDS: &[&str] = &[
    "account", "client", "company", "contact", "customer", "organi", "owner", "provider",
    "reseller", "user",
];

/// A row of column headings.
pub struct Headings {
    /// The text of each heading, in lower case.
    texts: Vec<String>,
    /// The column of the IMEIs.
    pub imei: usize,
    /// The columns that are the likeliest to hold the names.
    pub names: Vec<usize>,
}

impl Headings {
    /// Reads a row as headings, if it has the word IMEI and holds no IMEI.
    pub fn of(cells: &[&str]) -> Option<Self> {
        if cells.iter().any(|cell| may_hold_imei(cell)) {
            return None;
        }
        let texts: Vec<String> =
            cells.iter().map(|cell| cell.trim_start_matches(['#', ' ']).to_lowercase()).collect();
        let exact = texts.iter().position(|text| text == "imei");
        let imei = exact.or_else(|| texts.iter().position(|text| text.contains("imei")))?;
        let best = texts.iter().filter_map(|text| name_rank(text)).min();
        let is_best = |column: &usize| best.is_some() && name_rank(&texts[*column]) == best;
        let names = (0..texts.len()).filter(is_best).collect();
        Some(Self { texts, imei, names })
    }

    pub fn width(&self) -> usize {
        self.texts.len()
    }

    pub fn text(&self, column: usize) -> &str {
        self.texts.get(column).map_or("", String::as_str)
    }

    /// Whether the row has just one phrase, such as `Fleet IMEIs`, which may also be a title.
    pub fn is_one_phrase(&self) -> bool {
        self.texts.iter().filter(|text| !text.is_empty()).count() == 1
            && self.text(self.imei) != "imei"
    }
}

/// Ranks a heading. The lower the rank, the likelier it is that the column holds the names of the
/// devices.
fn name_rank(heading: &str) -> Option<u8> {
    let has_any = |words: &[&str]| words.iter().any(|word| heading.contains(word));
    match heading {
        _ if !has_any(&["name", "label"]) || has_any(OTHER_WORDS) => None,
        "device name" => Some(0),
        "name" => Some(1),
        _ if has_any(DEVICE_WORDS) => Some(2),
        _ => Some(3),
    }
}
