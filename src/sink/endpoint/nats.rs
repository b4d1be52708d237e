//! NATS JetStream. The message id lets a stream drop what it has stored already.

use std::error::Error as _;

use anyhow::{Context, anyhow, bail};
use async_nats::Event;
use async_nats::jetstream::context::{GetStreamByNameErrorKind, PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::{self, ErrorCode, stream};
use tokio::sync::watch;

use super::{Endpoint, Failure, Limits};
use crate::config::NatsSink;
use crate::sink::feed::Outgoing;

pub struct Nats {
    config: NatsSink,
    jetstream: jetstream::Context,
    /// What has gone wrong outside any request, which would leave them all to time out.
    trouble: watch::Receiver<Option<String>>,
}

impl Endpoint for Nats {
    type Config = NatsSink;

    fn limits(config: &NatsSink) -> Limits {
        // With no batches, a message that the stream turns down is never overtaken by the next.
        Limits { concurrency: 256, batch: 1, timeout: config.timeout }
    }

    async fn connect(config: &NatsSink) -> anyhow::Result<Self> {
        let nats = Self::open(config).await?;
        if let Some(name) = &config.stream {
            let subjects = vec![config.subject.wildcard()];
            let stream = stream::Config { name: name.clone(), subjects, ..Default::default() };
            let made = nats.jetstream.get_or_create_stream(stream).await;
            made.with_context(|| format!("cannot create the stream {name} at {}", config.url))?;
        }
        Ok(nats)
    }

    async fn deliver(&self, events: &[Outgoing]) -> Result<(), Failure> {
        let (event, mut trouble) = (&events[0], self.trouble.clone());
        let subject = self.config.subject.fill(&event.customer, event.imei, event.kind);
        let message =
            PublishMessage::build().message_id(event.key()).payload(event.json.to_vec().into());
        let publish = async { self.jetstream.send_publish(subject.clone(), message).await?.await };
        tokio::select! {
            outcome = publish => outcome.map(drop).map_err(|error| self.classify(error, &subject)),
            Ok(why) = trouble.wait_for(Option::is_some) => {
                Err(anyhow!("{}: {}", self.config.url, why.as_deref().unwrap_or_default()).into())
            }
        }
    }

    async fn probe(config: &NatsSink) -> anyhow::Result<String> {
        let (url, subjects) = (&config.url, config.subject.wildcard());
        let found = Self::open(config).await?.jetstream.stream_by_subject(&subjects).await;
        match (found.map_err(|error| (error.kind(), error)), &config.stream) {
            (Ok(name), _) => Ok(format!("the stream {name} at {url} takes {subjects}")),
            (Err((GetStreamByNameErrorKind::NotFound, _)), Some(name)) => {
                Ok(format!("no stream at {url} takes {subjects} yet; {name} is created if missing"))
            }
            (Err((GetStreamByNameErrorKind::NotFound, _)), None) => {
                bail!(no_stream(config, &subjects))
            }
            (Err((_, error)), _) => {
                bail!("cannot list the streams at {url}: {error}; is JetStream on?")
            }
        }
    }
}

impl Nats {
    async fn open(config: &NatsSink) -> anyhow::Result<Self> {
        let (report, trouble) = watch::channel(None);
        let on_event = move |event| {
            if let Event::Disconnected | Event::ServerError(_) = event {
                report.send_modify(|why| _ = why.get_or_insert_with(|| event.to_string()));
            }
            async {}
        };
        let client = crate::nats::options(config.login())
            .await?
            .connection_timeout(config.timeout)
            // The fewest that it takes. Reconnecting is the courier's job.
            .max_reconnects(1)
            .event_callback(on_event)
            .connect(config.url.to_string());
        let client = client.await.with_context(|| format!("cannot connect to {}", config.url))?;
        let mut jetstream = jetstream::new(client);
        jetstream.set_timeout(config.timeout);
        Ok(Self { config: config.clone(), jetstream, trouble })
    }

    fn classify(&self, error: PublishError, subject: &str) -> Failure {
        let answer = error.source().and_then(|cause| cause.downcast_ref::<jetstream::Error>());
        let (kind, code) = (error.kind(), answer.map(jetstream::Error::error_code));
        let cause = anyhow!(error).context(format!("cannot publish to {}", self.config.url));
        match (kind, code) {
            (PublishErrorKind::MaxPayloadExceeded, _)
            | (_, Some(ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM)) => Failure::Refused(cause),
            (PublishErrorKind::StreamNotFound, _) => {
                Failure::Down(anyhow!(no_stream(&self.config, subject)))
            }
            (_, Some(_)) => Failure::Later { cause, pause: None },
            (_, None) => Failure::Down(cause),
        }
    }
}

fn no_stream(config: &NatsSink, subject: &str) -> String {
    format!(
        "no stream at {} takes {subject}; create one, or name a new one in `stream`",
        config.url
    )
}
