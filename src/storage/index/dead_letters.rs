//! Queries for dead letters. A row only points to the dead letter's latest record in the event log.

use std::collections::BTreeMap;

use burstline_core::event::Id;
use burstline_log::{Offset, Record};
use rusqlite::ToSql;

use super::Index;

/// A filter for dead letters. `None` matches all. The bounds are offsets from an earlier page.
#[derive(Clone, Debug, Default)]
pub struct DeadLetterFilter {
    pub sink: Option<String>,
    pub customer: Option<String>,
    pub id: Option<Id>,
    pub after: Option<Offset>,
    pub before: Option<Offset>,
    pub oldest_first: bool,
}

impl Index {
    /// Returns the matching dead letters, each with the offset of its first record, which orders
    /// them.
    pub fn dead_letters(
        &self,
        filter: &DeadLetterFilter,
        limit: usize,
    ) -> anyhow::Result<Vec<(Offset, Record)>> {
        let terms: [(&str, Option<&dyn ToSql>); 5] = [
            ("sink = ?", filter.sink.as_ref().map(|value| value as _)),
            ("customer = ?", filter.customer.as_ref().map(|value| value as _)),
            ("id = ?", filter.id.as_ref().map(|id| &id.0 as _)),
            ("first > ?", filter.after.as_ref().map(|value| value as _)),
            ("first < ?", filter.before.as_ref().map(|value| value as _)),
        ];
        let (mut clauses, values): (Vec<_>, Vec<_>) =
            terms.into_iter().filter_map(|(term, value)| Some((term, value?))).unzip();
        clauses.push("true");
        let sql = format!(
            "SELECT first, latest FROM dead_letters WHERE {} ORDER BY first {} LIMIT {limit}",
            clauses.join(" AND "),
            if filter.oldest_first { "ASC" } else { "DESC" },
        );
        let rows: Vec<(Offset, Offset)> = {
            let view = self.current()?;
            let mut query = view.sql.prepare_cached(&sql)?;
            query.query_map(&values[..], |row| row.try_into())?.collect::<Result<_, _>>()?
        };
        self.records_at(rows)
    }

    /// Counts the dead letters of each sink that has any.
    pub fn dead_letter_counts(&self) -> anyhow::Result<BTreeMap<String, i64>> {
        let view = self.current()?;
        let mut query =
            view.sql.prepare_cached("SELECT sink, count(*) FROM dead_letters GROUP BY sink")?;
        Ok(query.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?)
    }
}
