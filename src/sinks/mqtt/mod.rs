//! MQTT 5 at QoS 1. Older versions acknowledge a message that the broker has turned down.

mod client;

use std::sync::Arc;

use anyhow::{Context, anyhow};
use client::{Answer, Client, ConnectError};
use rumqttc::v5::mqttbytes::v5::{ConnectReturnCode, Login, PubAckReason};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tracing::debug;

use super::{Endpoint, Failure, Limits};
use crate::config::MqttSink;
use crate::net::tls;
use crate::sink::feed::Outgoing;

pub struct Mqtt {
    config: MqttSink,
    client: Client,
}

impl Endpoint for Mqtt {
    type Config = MqttSink;

    fn limits(config: &MqttSink) -> Limits {
        Limits { concurrency: client::MAX_IN_FLIGHT.into(), batch: 1, timeout: config.timeout }
    }

    async fn connect(config: &MqttSink) -> anyhow::Result<Self> {
        let client = connect(config, config.shares_client_id).await?;
        Ok(Self { config: config.clone(), client })
    }

    async fn deliver(&self, events: &[Outgoing]) -> Result<(), Failure> {
        let (event, url) = (&events[0], &self.config.url);
        let topic = self.config.topic.fill(&event.customer, event.imei, event.kind);
        let answer = self.client.publish(&topic, event.json.to_vec()).await;
        let answer = answer.map_err(|why| anyhow!("the connection to {url} ended: {why}"))?;
        debug!(imei = %event.imei, event = %event.id, peer = %url, topic, ?answer, "published");
        let reason = match answer {
            Answer::Acknowledged(reason) => reason,
            Answer::TooLarge { limit: Some(limit) } => {
                let cause = anyhow!("{url} takes packets of {limit} bytes at most");
                return Err(Failure::Refused(cause));
            }
            Answer::TooLarge { limit: None } => {
                let size = event.json.len();
                return Err(Failure::Refused(anyhow!("{url} takes no message of {size} bytes")));
            }
        };
        let cause = || anyhow!("{url} answered {reason:?} for the topic {topic}");
        match reason {
            PubAckReason::Success | PubAckReason::NoMatchingSubscribers => Ok(()),
            PubAckReason::PayloadFormatInvalid => Err(Failure::Refused(cause())),
            _ => Err(Failure::Later { cause: cause(), pause: None }),
        }
    }

    /// A running server may be connected with the same `client_id`.
    async fn probe(config: &MqttSink) -> anyhow::Result<String> {
        connect(config, true).await.map(|_| format!("{} accepted the connection", config.url))
    }
}

/// A broker drops the older of two connections with one id, so a `client_id` that `is_shared` gets
/// a random suffix. If the broker refuses that, the id is tried as it is written.
async fn connect(config: &MqttSink, is_shared: bool) -> anyhow::Result<Client> {
    let random = format!("{:012x}", rand::random::<u64>() >> 16);
    let outcome = match &config.client_id {
        None => connect_as(config, &format!("burstline{random}")).await,
        Some(id) if !is_shared => connect_as(config, id).await,
        Some(id) => match connect_as(config, &format!("{id}-{random}")).await {
            Err(ConnectError::Refused(code)) if blames_login(code) => connect_as(config, id).await,
            outcome => outcome,
        },
    };
    outcome.map_err(|error| {
        anyhow!("cannot connect to {}: {error}{}", config.url, fix_for(config, &error))
    })
}

async fn connect_as(config: &MqttSink, id: &str) -> Result<Client, ConnectError> {
    let (username, password) =
        config.url.login(config.username.as_deref(), config.password.as_ref());
    let login = Login::new(username, password.expose());
    let is_secure = config.url.scheme() == "mqtts";
    let host = config.url.host().trim_matches(['[', ']']);
    let port = config.url.expose().port().unwrap_or(if is_secure { 8883 } else { 1883 });
    let stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    if !is_secure {
        return Client::connect(stream, id, login).await;
    }
    let connector = TlsConnector::from(Arc::new(tls::client(config.ca_file.as_deref())?));
    let name = ServerName::try_from(host.to_owned()).context("TLS cannot verify this host")?;
    Client::connect(connector.connect(name, stream).await?, id, login).await
}

fn blames_login(code: ConnectReturnCode) -> bool {
    use ConnectReturnCode::{BadUserNamePassword, ClientIdentifierNotValid, NotAuthorized};
    matches!(code, BadUserNamePassword | ClientIdentifierNotValid | NotAuthorized)
}

fn fix_for(config: &MqttSink, error: &ConnectError) -> &'static str {
    match error {
        ConnectError::Refused(ConnectReturnCode::ClientIdentifierNotValid) => "; check `client_id`",
        ConnectError::Refused(code) if blames_login(*code) => "; check `username` and `password`",
        ConnectError::NoGreeting(_) if config.url.scheme() == "mqtts" => {
            "; check that this port speaks MQTT 5"
        }
        ConnectError::NoGreeting(_) => {
            "; check that this port speaks MQTT 5, and whether it wants mqtts://"
        }
        _ => "",
    }
}
