//! Lists, a page at a time.

use serde::{Deserialize, Serialize};

use crate::log::Position;

#[derive(Serialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` of the next page, if there may be one.
    pub next: Option<Cursor>,
}

impl<T> Page<T> {
    /// `found` has one item more than `limit` if there is a next page.
    pub fn of(mut found: Vec<(Cursor, T)>, limit: Limit) -> Self {
        let has_more = found.len() > limit.0;
        found.truncate(limit.0);
        let next = found.last().filter(|_| has_more).map(|(cursor, _)| *cursor);
        Self { items: found.into_iter().map(|(_, item)| item).collect(), next }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "usize")]
pub struct Limit(usize);

impl Limit {
    const MAX: usize = 1000;

    pub fn get(self) -> usize {
        self.0
    }
}

impl Default for Limit {
    fn default() -> Self {
        Self(100)
    }
}

impl TryFrom<usize> for Limit {
    type Error = String;

    fn try_from(limit: usize) -> Result<Self, String> {
        (1..=Self::MAX)
            .contains(&limit)
            .then_some(Self(limit))
            .ok_or(format!("it is 1 to {}", Self::MAX))
    }
}

/// A place in a list. Clients treat it as opaque text.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Cursor(i64);

impl Cursor {
    pub fn position(self) -> Position {
        Position::from_i64(self.0)
    }
}

impl From<Position> for Cursor {
    fn from(position: Position) -> Self {
        Self(position.to_i64())
    }
}

impl From<Cursor> for String {
    fn from(cursor: Cursor) -> Self {
        format!("{:016x}", cursor.0)
    }
}

impl TryFrom<String> for Cursor {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let number = i64::from_str_radix(&text, 16).ok().filter(|number| *number >= 0);
        number.map(Self).ok_or("it is not one that this server gave out")
    }
}
