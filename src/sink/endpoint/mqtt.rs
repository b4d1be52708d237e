//! MQTT 5 at QoS 1. Older versions acknowledge a message that the broker has turned down.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use parking_lot::Mutex;
use rumqttc::v5::mqttbytes::v5::{ConnectReturnCode, Packet, PubAckReason};
use rumqttc::v5::mqttbytes::{self, QoS};
use rumqttc::v5::{AsyncClient, ConnectionError, Event, EventLoop, MqttOptions, StateError};
use rumqttc::{NetworkOptions, Transport};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::{Endpoint, Failure, Limits};
use crate::config::MqttSink;
use crate::sink::feed::Outgoing;
use crate::tls;

const IN_FLIGHT: u16 = 100;
const KEEP_ALIVE: Duration = Duration::from_secs(30);

/// The most that a packet holds beside its topic and payload.
const PACKET_OVERHEAD: usize = 10;

/// What Mosquitto answers to a payload over its `message_size_limit`. MQTT does not allow this
/// code in an acknowledgement, so the client ends the connection.
const PACKET_TOO_LARGE: u8 = 0x95;

type Waiter = oneshot::Sender<Verdict>;

enum Verdict {
    Acknowledged(PubAckReason),
    TooLarge,
}

pub struct Mqtt {
    config: MqttSink,
    client: AsyncClient,
    max_packet: usize,
    link: Arc<Mutex<Link>>,
    driver: AbortHandle,
}

/// The client only queues a message, so each is matched with its acknowledgement here.
#[derive(Default)]
struct Link {
    /// In the order of the client's queue.
    queued: VecDeque<Waiter>,
    /// With their packet ids, oldest first.
    sent: VecDeque<(u16, Waiter)>,
    /// Why the connection ended.
    broken: Option<String>,
}

impl Endpoint for Mqtt {
    type Config = MqttSink;

    fn limits(config: &MqttSink) -> Limits {
        Limits { concurrency: IN_FLIGHT.into(), batch: 1, timeout: config.timeout }
    }

    async fn connect(config: &MqttSink) -> anyhow::Result<Self> {
        let (client, mut connection) = AsyncClient::new(options(config)?, IN_FLIGHT.into());
        let greeting = connection.poll().await.map_err(|error| {
            anyhow!("cannot connect to {}: {error}{}", config.url, fix_for(&error))
        })?;
        let offer = match greeting {
            Event::Incoming(Packet::ConnAck(ack)) => ack.properties,
            _ => None,
        };
        ensure!(
            offer.as_ref().and_then(|offer| offer.max_qos) != Some(0),
            "{} allows only QoS 0, which acknowledges nothing; have it allow QoS 1",
            config.url
        );
        let max_packet = offer.and_then(|offer| offer.max_packet_size);
        let max_packet = max_packet.map_or(usize::MAX, |size| size as usize);
        let link = Arc::<Mutex<Link>>::default();
        let driver = tokio::spawn(drive(connection, link.clone())).abort_handle();
        Ok(Self { config: config.clone(), client, max_packet, link, driver })
    }

    async fn deliver(&self, events: &[Outgoing]) -> Result<(), Failure> {
        let (event, url) = (&events[0], &self.config.url);
        let topic = self.config.topic.fill(&event.customer, event.imei, event.kind);
        if PACKET_OVERHEAD + topic.len() + event.json.len() > self.max_packet {
            let limit = self.max_packet;
            return Err(Failure::Refused(anyhow!("{url} takes packets of {limit} bytes at most")));
        }
        let (waiter, acknowledged) = oneshot::channel();
        {
            let link = &mut *self.link.lock();
            let payload = event.json.to_vec();
            if link.broken.is_none()
                && self.client.try_publish(&topic, QoS::AtLeastOnce, false, payload).is_ok()
            {
                link.queued.push_back(waiter);
            } else {
                drop(waiter);
            }
        }
        let verdict = acknowledged.await.map_err(|_| {
            let why = self.link.lock().broken.clone().unwrap_or_default();
            anyhow!("the connection to {url} ended: {why}")
        })?;
        let Verdict::Acknowledged(reason) = verdict else {
            let size = event.json.len();
            return Err(Failure::Refused(anyhow!("{url} takes no message of {size} bytes")));
        };
        let cause = || anyhow!("{url} answered {reason:?} for the topic {topic}");
        match reason {
            PubAckReason::Success | PubAckReason::NoMatchingSubscribers => Ok(()),
            PubAckReason::PayloadFormatInvalid => Err(Failure::Refused(cause())),
            _ => Err(Failure::Later { cause: cause(), pause: None }),
        }
    }

    async fn probe(config: &MqttSink) -> anyhow::Result<String> {
        Self::connect(config).await.map(|_| format!("{} accepted the connection", config.url))
    }
}

impl Drop for Mqtt {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

fn options(config: &MqttSink) -> anyhow::Result<MqttOptions> {
    let is_secure = config.url.scheme() == "mqtts";
    let port = config.url.expose().port().unwrap_or(if is_secure { 8883 } else { 1883 });
    let random_id = || format!("burstline{:012x}", rand::random::<u64>() >> 16);
    let id = config.client_id.clone().unwrap_or_else(random_id);
    let mut network = NetworkOptions::new();
    network.set_tcp_nodelay(true);

    let mut options = MqttOptions::new(id, config.url.host(), port);
    options
        .set_network_options(network)
        .set_keep_alive(KEEP_ALIVE)
        .set_connection_timeout(config.timeout.as_secs() + 1)
        .set_outgoing_inflight_upper_limit(IN_FLIGHT);
    let (username, password) =
        config.url.login(config.username.as_deref(), config.password.as_ref());
    if !username.is_empty() || !password.expose().is_empty() {
        options.set_credentials(username, password.expose());
    }
    if is_secure {
        let tls = tls::client(config.ca_file.as_deref()).context("cannot set up TLS")?;
        options.set_transport(Transport::tls_with_config(tls.into()));
    }
    Ok(options)
}

fn fix_for(error: &ConnectionError) -> &'static str {
    use ConnectReturnCode::{BadUserNamePassword, NotAuthorized};
    match error {
        ConnectionError::ConnectionRefused(BadUserNamePassword | NotAuthorized) => {
            "; check `username` and `password`"
        }
        ConnectionError::MqttState(_) => {
            "; check that this port speaks MQTT 5, and if it wants TLS"
        }
        _ => "",
    }
}

/// Keeps the connection going until it breaks. Polling on would make the client reconnect.
async fn drive(mut connection: EventLoop, link: Arc<Mutex<Link>>) {
    let error = loop {
        match connection.poll().await {
            Ok(event) => link.lock().note(event),
            Err(error) => break error,
        }
    };
    let link = &mut *link.lock();
    // The client reports an error ahead of the packets that it read before it.
    connection.state.events.drain(..).for_each(|event| link.note(event));
    if let ConnectionError::MqttState(StateError::Deserialization(
        mqttbytes::Error::InvalidConnectReturnCode(PACKET_TOO_LARGE),
    )) = error
        // A broker acknowledges in the order of receipt.
        && let Some((_, waiter)) = link.sent.pop_front()
    {
        let _ = waiter.send(Verdict::TooLarge);
    }
    *link = Link { broken: Some(error.to_string()), ..Link::default() };
}

impl Link {
    fn note(&mut self, event: Event) {
        match event {
            Event::Outgoing(rumqttc::Outgoing::Publish(id)) => {
                self.sent.extend(self.queued.pop_front().map(|waiter| (id, waiter)));
            }
            Event::Incoming(Packet::PubAck(ack)) => {
                let index = self.sent.iter().position(|(id, _)| *id == ack.pkid);
                if let Some((_, waiter)) = index.and_then(|index| self.sent.remove(index)) {
                    // Its delivery may have timed out.
                    let _ = waiter.send(Verdict::Acknowledged(ack.reason));
                }
            }
            _ => {}
        }
    }
}
