//! The record of events that retention deleted before their sink had received them.

use burstline_core::time::Time;
use serde::Serialize;
use utoipa::ToSchema;

use super::Index;

/// Events that retention deleted before a sink had received them.
#[derive(Serialize, ToSchema)]
pub struct Gap {
    pub sink: String,
    /// When the events were deleted.
    pub time: Time,
    pub events: i64,
    /// The lowest `received_at` of the events. `latest` is the highest.
    pub earliest: Time,
    pub latest: Time,
}

impl Index {
    /// Returns the latest 100 gaps.
    pub fn gaps(&self) -> anyhow::Result<Vec<Gap>> {
        let view = self.current()?;
        let mut query =
            view.sql.prepare_cached("SELECT * FROM gaps ORDER BY rowid DESC LIMIT 100")?;
        let gaps = query.query_map([], |row| {
            let (sink, time, events, earliest, latest) = row.try_into()?;
            Ok(Gap { sink, time, events, earliest, latest })
        })?;
        Ok(gaps.collect::<Result<_, _>>()?)
    }

    /// Counts the events that each sink has ever lost.
    pub fn gap_totals(&self) -> anyhow::Result<Vec<(String, i64)>> {
        let view = self.current()?;
        let mut query =
            view.sql.prepare_cached("SELECT sink, sum(events) FROM gaps GROUP BY sink")?;
        Ok(query.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?)
    }
}
