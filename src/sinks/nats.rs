//! NATS JetStream. The message id lets a stream drop what it has stored already.

use std::error::Error as _;
use std::sync::Once;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use async_nats::Event;
use async_nats::jetstream::context::{
    CreateStreamErrorKind, GetStreamByNameErrorKind, PublishError, PublishErrorKind,
};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::{self, ErrorCode, stream};
use tokio::sync::watch;
use tokio::time::timeout;
use tracing::{debug, warn};

use super::{Endpoint, Failure, Limits};
use crate::config::NatsSink;
use crate::sink::feed::Outgoing;

/// How long JetStream gets to say which stream takes a subject, after a publish found none.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(2);

const NOT_READY: &str = "JetStream is electing a leader, has no quorum, or is off";

pub struct Nats {
    config: NatsSink,
    /// Set if the server is older than the lowest version that the sink supports.
    warning: Option<String>,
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
        static WARNED: Once = Once::new();
        let nats = Self::open(config).await?;
        if let Some(warning) = &nats.warning {
            WARNED.call_once(|| warn!(peer = %config.url, "{warning}"));
        }
        if let Some(name) = &config.stream {
            let subjects = vec![config.subject.wildcard()];
            let stream = stream::Config { name: name.clone(), subjects, ..Default::default() };
            let made = nats.jetstream.get_or_create_stream(stream).await;
            made.map_err(|error| {
                let context = format!("cannot find or create the stream {name} at {}", config.url);
                match error.kind() {
                    CreateStreamErrorKind::TimedOut
                    | CreateStreamErrorKind::JetStreamUnavailable => {
                        anyhow!("{context}: {error}; {NOT_READY}")
                    }
                    _ => anyhow!(error).context(context),
                }
            })?;
        }
        Ok(nats)
    }

    async fn deliver(&self, events: &[Outgoing]) -> Result<(), Failure> {
        let (event, mut trouble) = (&events[0], self.trouble.clone());
        let subject = self.config.subject.fill(&event.customer, event.imei, event.kind);
        let message =
            PublishMessage::build().message_id(event.key()).payload(event.json.to_vec().into());
        let publish = async { self.jetstream.send_publish(subject.clone(), message).await?.await };
        let url = &self.config.url;
        let outcome = tokio::select! {
            outcome = publish => outcome,
            Ok(why) = trouble.wait_for(Option::is_some) => {
                return Err(anyhow!("{url}: {}", why.as_deref().unwrap_or_default()).into());
            }
        };
        let ack = match outcome {
            Ok(ack) => ack,
            Err(error) => return Err(self.classify(error, &subject).await),
        };
        debug!(imei = %event.imei, event = %event.id, peer = %url, subject, ?ack, "published");
        // An old server remembers the id of a message that it refused, and calls the retry a
        // duplicate with sequence 0. It takes the message once its duplicate window has passed.
        if ack.sequence == 0 {
            let cause = anyhow!(
                "the stream {} at {url} has seen an event but may not have stored it; check \
                 whether the stream is full, and upgrade NATS to 2.11 or later",
                ack.stream
            );
            return Err(Failure::Later { cause, pause: None });
        }
        Ok(())
    }

    async fn probe(config: &NatsSink) -> anyhow::Result<String> {
        let (url, subjects) = (&config.url, config.subject.wildcard());
        let nats = Self::open(config).await?;
        let found = nats.jetstream.stream_by_subject(&subjects).await;
        let finding = match (found.map_err(|error| (error.kind(), error)), &config.stream) {
            (Ok(name), _) => format!("the stream {name} at {url} takes {subjects}"),
            (Err((GetStreamByNameErrorKind::NotFound, _)), Some(name)) => {
                format!("no stream at {url} takes {subjects} yet; {name} is created if missing")
            }
            (Err((GetStreamByNameErrorKind::NotFound, _)), None) => {
                bail!(no_stream(config, &subjects))
            }
            (Err((_, error)), _) => bail!("cannot list the streams at {url}: {error}; {NOT_READY}"),
        };
        Ok(match nats.warning {
            Some(warning) => format!("{finding}; warning: {warning}"),
            None => finding,
        })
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
        let client = crate::net::nats::options(config.login())
            .await?
            .connection_timeout(config.timeout)
            // The fewest that it takes. Reconnecting is the courier's job.
            .max_reconnects(1)
            .event_callback(on_event)
            .connect(config.url.to_string());
        let client = client.await.with_context(|| format!("cannot connect to {}", config.url))?;
        let warning = crate::net::nats::version_below(&client, 2, 11).map(|version| {
            format!(
                "NATS {version} can answer a repeat without saying whether it is stored, which \
                 holds the event up for the stream's duplicate window; upgrade it to 2.11 or later"
            )
        });
        let mut jetstream = jetstream::new(client);
        jetstream.set_timeout(config.timeout);
        Ok(Self { config: config.clone(), warning, jetstream, trouble })
    }

    async fn classify(&self, error: PublishError, subject: &str) -> Failure {
        let answer = error.source().and_then(|cause| cause.downcast_ref());
        let (kind, code) = (error.kind(), answer.map(jetstream::Error::error_code));
        let cause = anyhow!(error).context(format!("cannot publish to {}", self.config.url));
        match (kind, code) {
            (PublishErrorKind::MaxPayloadExceeded, _)
            | (_, Some(ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM)) => Failure::Refused(cause),
            (PublishErrorKind::StreamNotFound, _) => {
                Failure::Down(self.why_unanswered(subject).await)
            }
            (_, Some(_)) => Failure::Later { cause, pause: None },
            (_, None) => Failure::Down(cause),
        }
    }

    /// A stream that has no leader looks the same to a publisher as one that does not exist.
    async fn why_unanswered(&self, subject: &str) -> anyhow::Error {
        let (url, patience) = (&self.config.url, LOOKUP_PATIENCE.min(self.config.timeout / 2));
        match timeout(patience, self.jetstream.stream_by_subject(subject)).await {
            Ok(Ok(name)) => anyhow!(
                "the stream {name} at {url} has no leader; NATS elects one once more than half \
                 of its replicas are up"
            ),
            Ok(Err(error)) if error.kind() == GetStreamByNameErrorKind::NotFound => {
                anyhow!(no_stream(&self.config, subject))
            }
            _ => anyhow!("{url} has no answer for {subject}, and lists no streams; {NOT_READY}"),
        }
    }
}

fn no_stream(config: &NatsSink, subject: &str) -> String {
    format!(
        "no stream at {} takes {subject}; create one, or name a new one in `stream`",
        config.url
    )
}
