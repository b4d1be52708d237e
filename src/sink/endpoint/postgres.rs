//! Rows in PostgreSQL. A batch is one statement, and a row that is there already stays as it is.

use anyhow::{Context, anyhow};
use tokio::task::AbortHandle;
use tokio_postgres::Client;
use tokio_postgres::types::Type;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Endpoint, Failure, Limits};
use crate::config::PostgresSink;
use crate::sink::feed::Outgoing;
use crate::tls;

/// The name and type of each column, and its value given the event `e`.
const COLUMNS: [(&str, &str, &str); 17] = [
    ("id", "text", "e->>'id'"),
    ("revision", "integer", "e->>'revision'"),
    ("type", "text", "e->>'type'"),
    ("source", "text", "e->>'source'"),
    ("customer", "text", "e->>'customer'"),
    ("imei", "text", "e->>'imei'"),
    ("received_at", "timestamptz", "e->>'received_at'"),
    ("session_time", "timestamptz", "e#>>'{session,time}'"),
    ("session_status", "smallint", "e#>>'{session,status}'"),
    ("momsn", "integer", "e#>>'{session,momsn}'"),
    ("latitude", "double precision", "e#>>'{location,latitude}'"),
    ("longitude", "double precision", "e#>>'{location,longitude}'"),
    ("cep_km", "bigint", "e#>>'{location,cep_km}'"),
    ("payload", "bytea", "decode(e->>'payload', 'hex')"),
    ("plugin", "text", "e->>'plugin'"),
    ("records", "jsonb", "e->'records'"),
    ("event", "jsonb", "e"),
];

/// The classes of SQLSTATE that blame a value: bad data, a constraint, and a limit on size or depth.
const REFUSALS: [&str; 3] = ["22", "23", "54"];

pub struct Postgres {
    config: PostgresSink,
    client: Client,
    insert: String,
    driver: AbortHandle,
}

impl Endpoint for Postgres {
    type Config = PostgresSink;

    fn limits(config: &PostgresSink) -> Limits {
        Limits { concurrency: 1, batch: 500, timeout: config.timeout }
    }

    async fn connect(config: &PostgresSink) -> anyhow::Result<Self> {
        let postgres = Self::open(config).await?;
        postgres.create_table().await?;
        Ok(postgres)
    }

    async fn deliver(&self, events: &[Outgoing]) -> Result<(), Failure> {
        self.insert(events).await.map_err(|error| {
            let class = error.code().and_then(|state| state.code().get(..2));
            let is_refusal = class.is_some_and(|class| REFUSALS.contains(&class));
            let cause = self.cannot("insert into", error);
            if is_refusal { Failure::Refused(cause) } else { Failure::Down(cause) }
        })
    }

    /// Does all that a delivery does, in a transaction that is never committed.
    async fn probe(config: &PostgresSink) -> anyhow::Result<String> {
        let postgres = Self::open(config).await?;
        postgres.client.batch_execute("BEGIN").await?;
        let state = if postgres.create_table().await? { "created" } else { "written" };
        postgres.insert(&[]).await.map_err(|error| postgres.cannot("insert into", error))?;
        postgres.client.batch_execute("ROLLBACK").await?;
        Ok(format!("the table {} at {} can be {state}", config.table, config.url))
    }
}

impl Postgres {
    async fn open(config: &PostgresSink) -> anyhow::Result<Self> {
        let settings = config.connection().map_err(|(key, why)| anyhow!("{key}: {why}"))?;
        let tls = MakeRustlsConnect::new(tls::client(config.ca_file.as_deref())?);
        let connected = settings.connect(tls).await.map_err(cause_of);
        let (client, connection) =
            connected.with_context(|| format!("cannot connect to {}", config.url))?;
        let insert = format!(
            "INSERT INTO {} ({}) SELECT {} \
             FROM unnest($1::text[]::jsonb[]) WITH ORDINALITY AS batch (e, n) ORDER BY n \
             ON CONFLICT (id, revision) DO NOTHING",
            quoted(&config.table),
            COLUMNS.map(|(name, ..)| name).join(", "),
            COLUMNS.map(|(_, kind, value)| format!("({value})::{kind}")).join(", "),
        );
        let driver = tokio::spawn(connection).abort_handle();
        Ok(Self { config: config.clone(), client, insert, driver })
    }

    /// Says whether it did. It looks first, as `IF NOT EXISTS` takes the right to create.
    async fn create_table(&self) -> anyhow::Result<bool> {
        let table = quoted(&self.config.table);
        let create = async {
            let find = "SELECT WHERE to_regclass($1) IS NOT NULL";
            if !self.client.query_typed(find, &[(&table, Type::TEXT)]).await?.is_empty() {
                return Ok(false);
            }
            let columns = COLUMNS.map(|(name, kind, _)| format!("{name} {kind}")).join(", ");
            let create = format!(
                "CREATE TABLE {table} (seq bigint GENERATED ALWAYS AS IDENTITY, {columns}, \
                 PRIMARY KEY (id, revision)); CREATE INDEX ON {table} (imei, received_at)"
            );
            self.client.batch_execute(&create).await.map(|()| true)
        };
        create.await.map_err(|error| self.cannot("create", error))
    }

    async fn insert(&self, events: &[Outgoing]) -> Result<(), tokio_postgres::Error> {
        let texts: Vec<_> =
            events.iter().map(|event| String::from_utf8_lossy(&event.json)).collect();
        // An unnamed statement, which a connection pooler can pass on.
        self.client.query_typed(&self.insert, &[(&texts, Type::TEXT_ARRAY)]).await.map(drop)
    }

    fn cannot(&self, action: &str, error: tokio_postgres::Error) -> anyhow::Error {
        cause_of(error)
            .context(format!("cannot {action} {} at {}", self.config.table, self.config.url))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// The config has checked that it holds no quote.
fn quoted(table: &str) -> String {
    format!("\"{}\"", table.replace('.', "\".\""))
}

fn cause_of(error: tokio_postgres::Error) -> anyhow::Error {
    match error.as_db_error().map(|answer| (answer.message(), answer.detail())) {
        Some((message, Some(detail))) => anyhow!("{message}: {detail}"),
        Some((message, None)) => anyhow!("{message}"),
        None => error.into(),
    }
}
