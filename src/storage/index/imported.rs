//! The ids of all imported messages. Retention never drops one, and the checkpoint includes them.

use burstline_core::event::Id;

use super::Index;

pub const INSERT: &str = "INSERT OR IGNORE INTO imported VALUES (?)";

impl Index {
    /// For each of `ids`, whether the event log has ever recorded it as imported.
    pub fn were_imported(&self, ids: &[Id]) -> anyhow::Result<Vec<bool>> {
        let view = self.current()?;
        let mut query = view.sql.prepare_cached("SELECT 1 FROM imported WHERE id = ?")?;
        Ok(ids.iter().map(|id| query.exists([id.0])).collect::<Result<_, _>>()?)
    }
}
