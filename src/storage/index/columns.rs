//! How our types are stored in columns.

use burstline_directip::Imei;
use rusqlite::ToSql;
use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ValueRef};

use crate::storage::slot_cursors::SlotCursors;

/// An IMEI as a column. Rejected frames count as one device, -1.
pub struct Device(pub Option<Imei>);

impl Device {
    pub fn imei(self) -> rusqlite::Result<Imei> {
        self.0.ok_or(rusqlite::Error::InvalidQuery)
    }
}

impl ToSql for Device {
    fn to_sql(&self, column: Assign) -> rusqlite::Result<()> {
        self.0.map_or(-1, |imei| imei.to_u64() as i64).to_sql(column)
    }
}

impl FromSql for Device {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        Ok(Self(Imei::from_u64(value.as_i64()? as u64)))
    }
}

impl ToSql for SlotCursors {
    fn to_sql(&self, column: Assign) -> rusqlite::Result<()> {
        postcard::to_stdvec(self).expect("a vector takes any offset").to_sql(column)
    }
}

impl FromSql for SlotCursors {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        postcard::from_bytes(value.as_blob()?).map_err(FromSqlError::other)
    }
}
