//! JSON lines on standard output. A write that has returned counts as acknowledged.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Context;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::{Endpoint, Failure, Limits};
use crate::config::StdoutSink;
use crate::sink::feed::{self, Outgoing};

/// Held by the one thread that writes, which a full pipe may keep long after its sink has stopped.
static TURN: Mutex<()> = Mutex::const_new(());

pub struct Stdout;

impl Endpoint for Stdout {
    type Config = StdoutSink;

    fn limits(_: &StdoutSink) -> Limits {
        // A write cannot be taken back, so giving up on one would only repeat its lines.
        Limits { concurrency: 1, batch: 1000, timeout: Duration::MAX }
    }

    async fn connect(_: &StdoutSink) -> anyhow::Result<Self> {
        Ok(Self)
    }

    async fn deliver(&self, events: &[Outgoing]) -> Result<(), Failure> {
        let (lines, turn) = (feed::lines(events), TURN.lock().await);
        let written = spawn_blocking(move || {
            let (mut out, _turn) = (io::stdout().lock(), turn);
            out.write_all(&lines).and_then(|()| out.flush())
        });
        let written = written.await.map_err(io::Error::from).flatten();
        Ok(written.context("cannot write to standard output")?)
    }

    async fn probe(_: &StdoutSink) -> anyhow::Result<String> {
        Ok("it needs no connection".into())
    }
}
