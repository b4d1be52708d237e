//! Pagination of lists.

use std::fmt;

use burstline_log::Offset;
use serde::{Deserialize, Serialize};
use utoipa::openapi::RefOr;
use utoipa::openapi::schema::{ObjectBuilder, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use super::Problem;

/// One page of a list.
#[derive(Serialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` of the next page, if there may be one.
    pub next: Option<Cursor>,
}

impl<T> Page<T> {
    /// Makes a page. `found` has one item more than `limit` if there is a next page.
    pub fn of(mut found: Vec<(Cursor, T)>, limit: Limit) -> Self {
        let has_more = found.len() > limit.0;
        found.truncate(limit.0);
        let next = found.last().filter(|_| has_more).map(|(cursor, _)| cursor.clone());
        Self { items: found.into_iter().map(|(_, item)| item).collect(), next }
    }
}

/// The most items on a page.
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

impl ToSchema for Limit {}

impl PartialSchema for Limit {
    fn schema() -> RefOr<Schema> {
        let number = ObjectBuilder::new()
            .schema_type(Type::Integer)
            .minimum(Some(1))
            .maximum(Some(Self::MAX));
        number.default(Some(Self::default().0.into())).into()
    }
}

/// An opaque value that says where a list continues.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Cursor(String);

impl Cursor {
    pub fn new(text: String) -> Self {
        Self(text)
    }

    /// Parses the cursor with `parse`. A cursor that does not parse is a bad request.
    pub fn read<'a, T>(&'a self, parse: impl FnOnce(&'a str) -> Option<T>) -> Result<T, Problem> {
        parse(&self.0)
            .ok_or_else(|| Problem::bad_request("the cursor is not one that this route gave out"))
    }

    pub fn offset(&self) -> Result<Offset, Problem> {
        self.read(|text| {
            i64::from_str_radix(text, 16).ok().filter(|number| *number >= 0).map(Offset::from_i64)
        })
    }
}

impl From<Offset> for Cursor {
    fn from(offset: Offset) -> Self {
        Self(format!("{:016x}", offset.to_i64()))
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
