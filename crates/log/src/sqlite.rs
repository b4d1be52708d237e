//! How an offset is stored in an SQLite column.

use rusqlite::ToSql;
use rusqlite::types::{Assign, FromSql, FromSqlResult, ValueRef};

use crate::Offset;

impl ToSql for Offset {
    fn to_sql(&self, column: Assign) -> rusqlite::Result<()> {
        self.to_i64().to_sql(column)
    }
}

impl FromSql for Offset {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(Self::from_i64)
    }
}
