//! An MQTT 5 client for one connection, over any stream. It never reconnects and never resends.
//!
//! Only the packet codec is `rumqttc`'s. Its client cannot use our TLS stream, and does not say
//! which message an acknowledgement belongs to.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use bytes::BytesMut;
use rumqttc::v5::mqttbytes::v5::{
    self, ConnAck, Connect, ConnectReturnCode, DisconnectReasonCode, Login, Packet, PacketType,
    PingReq, PubAckReason, Publish,
};
use rumqttc::v5::mqttbytes::{self, QoS};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until};

/// The most messages that wait for an acknowledgement. The broker may ask for fewer.
pub const MAX_IN_FLIGHT: u16 = 100;

/// The keep-alive interval that we ask for. The broker may choose another.
const KEEP_ALIVE_SECONDS: u16 = 30;

/// The largest packet that is read from the broker.
const MAX_INCOMING: u32 = 64 << 10;

const PACKET_TOO_LARGE: u8 = DisconnectReasonCode::PacketTooLarge as u8;

/// A connection to a broker. Dropping it closes the connection.
pub struct Client {
    requests: mpsc::Sender<Request>,
    max_packet: Option<u32>,
    /// Why the connection ended.
    ended: Arc<OnceLock<String>>,
    driver: AbortHandle,
}

/// The broker's answer to a published message.
#[derive(Debug)]
pub enum Answer {
    Acknowledged(PubAckReason),
    /// The message is too large. `limit` is set if the broker has announced one.
    TooLarge {
        limit: Option<u32>,
    },
}

/// Why the connection to a broker failed.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("the broker answered {0:?}")]
    Refused(ConnectReturnCode),
    #[error("{0}")]
    Handshake(anyhow::Error),
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0:#}")]
    Other(#[from] anyhow::Error),
}

struct Request {
    message: Publish,
    reply: oneshot::Sender<Answer>,
}

impl Client {
    /// Starts a clean session. An empty user name or password is not sent.
    pub async fn connect(
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        id: &str,
        login: Login,
    ) -> Result<Self, ConnectError> {
        let mut incoming = BytesMut::new();
        let ack = handshake(&mut stream, &mut incoming, id, login).await;
        let ConnAck { code, properties, .. } = ack.map_err(ConnectError::Handshake)?;
        if code != ConnectReturnCode::Success {
            return Err(ConnectError::Refused(code));
        }
        let properties = properties.as_ref();
        if properties.and_then(|properties| properties.max_qos) == Some(0) {
            let why = "it allows only QoS 0, which acknowledges nothing; have it allow QoS 1";
            return Err(anyhow!(why).into());
        }
        let keep_alive = properties.and_then(|properties| properties.server_keep_alive);
        let window =
            properties.and_then(|properties| properties.receive_max).unwrap_or(MAX_IN_FLIGHT);
        let (requests, queue) = mpsc::channel(MAX_IN_FLIGHT.into());
        let mut session = Session {
            queue,
            keep_alive: Duration::from_secs(keep_alive.unwrap_or(KEEP_ALIVE_SECONDS).into()),
            window: window.clamp(1, MAX_IN_FLIGHT).into(),
            in_flight: BTreeMap::new(),
            awaits_ping: false,
        };
        let ended = Arc::<OnceLock<String>>::default();
        let reason = ended.clone();
        let driver = tokio::spawn(async move {
            // The reason must be set before the session is dropped, because that wakes the
            // publishers.
            if let Err(error) = session.run(stream, incoming).await {
                reason.get_or_init(|| error.to_string());
            }
        });
        let max_packet = properties.and_then(|properties| properties.max_packet_size);
        Ok(Self { requests, max_packet, ended, driver: driver.abort_handle() })
    }

    /// Publishes at QoS 1. An error says why the connection ended before the answer came.
    pub async fn publish(&self, topic: &str, payload: Vec<u8>) -> Result<Answer, &str> {
        // The session chooses the packet id. This one only makes the size right.
        let message = Publish { pkid: 1, ..Publish::new(topic, QoS::AtLeastOnce, payload, None) };
        if self.max_packet.is_some_and(|limit| message.size() > limit as usize) {
            return Ok(Answer::TooLarge { limit: self.max_packet });
        }
        let (reply, answer) = oneshot::channel();
        // If the session has ended, this drops `reply`.
        let _ = self.requests.send(Request { message, reply }).await;
        answer.await.map_err(|_| self.ended.get().map_or("it was closed", String::as_str))
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

struct Session {
    queue: mpsc::Receiver<Request>,
    /// The time between pings. Zero turns them off.
    keep_alive: Duration,
    /// How many messages may be in flight.
    window: usize,
    /// The messages that wait for an acknowledgement, by packet id.
    in_flight: BTreeMap<u16, Request>,
    awaits_ping: bool,
}

impl Session {
    async fn run(
        &mut self,
        stream: impl AsyncRead + AsyncWrite,
        mut incoming: BytesMut,
    ) -> anyhow::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (mut outgoing, mut is_flushed, mut can_write) = (BytesMut::new(), true, true);
        let mut next_ping = Instant::now() + self.keep_alive;
        loop {
            tokio::select! {
                biased;
                frame = read_frame(&mut reader, &mut incoming) => self.receive(frame?)?,
                () = sleep_until(next_ping), if !self.keep_alive.is_zero() => {
                    ensure!(!self.awaits_ping, "the broker did not answer a ping");
                    PingReq::write(&mut outgoing)?;
                    (self.awaits_ping, is_flushed) = (true, false);
                    next_ping = Instant::now() + self.keep_alive;
                }
                request = self.queue.recv(), if self.in_flight.len() < self.window => {
                    let Some(request) = request else { return Ok(()) };
                    self.send(request, &mut outgoing)?;
                    is_flushed = false;
                }
                // After a failed write the reading goes on, since the broker may have said why.
                written = write(&mut writer, &mut outgoing), if can_write && !is_flushed => {
                    (can_write, is_flushed) = (written.is_ok(), true);
                }
            }
        }
    }

    fn send(&mut self, mut request: Request, outgoing: &mut BytesMut) -> anyhow::Result<()> {
        let id = (1..=MAX_IN_FLIGHT).find(|id| !self.in_flight.contains_key(id));
        request.message.pkid = id.expect("the window has room");
        request.message.write(outgoing)?;
        self.in_flight.insert(request.message.pkid, request);
        Ok(())
    }

    fn receive(&mut self, mut frame: Frame) -> anyhow::Result<()> {
        match (frame.kind, frame.body()) {
            // Mosquitto's answer to a payload over its `message_size_limit`. MQTT does not allow
            // this code in an acknowledgement, so the codec cannot read it.
            (PacketType::PubAck, &[high, low, PACKET_TOO_LARGE, ..]) => {
                self.answer(u16::from_be_bytes([high, low]), Answer::TooLarge { limit: None });
            }
            // The codec cannot read the short forms of this packet.
            (PacketType::Disconnect, body) => {
                let code = body.first().copied().unwrap_or_default();
                // The broker does not say which message it means, and may not have acknowledged
                // those before it. If any is too large, the largest is.
                let largest = self.in_flight.iter().max_by_key(|(_, sent)| sent.message.size());
                if let Some((&id, _)) = largest.filter(|_| code == PACKET_TOO_LARGE) {
                    self.answer(id, Answer::TooLarge { limit: None });
                }
                match DisconnectReasonCode::try_from(code) {
                    Ok(DisconnectReasonCode::SessionTakenOver) => {
                        bail!("another client has connected with the same `client_id`")
                    }
                    Ok(reason) => bail!("the broker disconnected with {reason:?}"),
                    Err(_) => bail!("the broker disconnected with the code {code:#04x}"),
                }
            }
            (kind, _) => match frame.decode()? {
                Packet::PubAck(ack) => self.answer(ack.pkid, Answer::Acknowledged(ack.reason)),
                Packet::PingResp(_) => self.awaits_ping = false,
                _ => bail!("the broker sent an unexpected {kind:?} packet"),
            },
        }
        Ok(())
    }

    fn answer(&mut self, id: u16, answer: Answer) {
        if let Some(request) = self.in_flight.remove(&id) {
            // Its delivery may have timed out.
            let _ = request.reply.send(answer);
        }
    }
}

/// One whole packet, not decoded yet.
struct Frame {
    kind: PacketType,
    bytes: BytesMut,
}

impl Frame {
    /// What follows the type and the length. The last byte of a length has its top bit clear.
    fn body(&self) -> &[u8] {
        let more = self.bytes[1..].iter().take_while(|byte| **byte >= 0x80).count();
        &self.bytes[2 + more..]
    }

    fn decode(&mut self) -> anyhow::Result<Packet> {
        let packet = Packet::read(&mut self.bytes, None);
        packet.map_err(|why| anyhow!("the broker sent a malformed {:?} packet ({why})", self.kind))
    }
}

async fn handshake(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    incoming: &mut BytesMut,
    id: &str,
    login: Login,
) -> anyhow::Result<ConnAck> {
    let connect = Connect {
        keep_alive: KEEP_ALIVE_SECONDS,
        client_id: id.to_owned(),
        clean_start: true,
        properties: None,
    };
    let mut outgoing = BytesMut::new();
    connect.write(&None, &Some(login), &mut outgoing)?;
    write(stream, &mut outgoing).await?;
    let mut frame = read_frame(stream, incoming).await?;
    match frame.decode()? {
        Packet::ConnAck(ack) => Ok(ack),
        _ => bail!("the broker sent an unexpected {:?} packet", frame.kind),
    }
}

/// Reads one packet. It is safe to cancel: what has been read stays in `buffer`.
async fn read_frame(
    reader: &mut (impl AsyncRead + Unpin),
    buffer: &mut BytesMut,
) -> anyhow::Result<Frame> {
    loop {
        match v5::check(buffer.iter(), Some(MAX_INCOMING)) {
            Err(mqttbytes::Error::InsufficientBytes(_)) => {
                buffer.reserve(1024);
                ensure!(reader.read_buf(buffer).await? > 0, "the broker closed the connection");
            }
            header => {
                let header = header?;
                let bytes = buffer.split_to(header.frame_length());
                return Ok(Frame { kind: header.packet_type()?, bytes });
            }
        }
    }
}

/// Writes and flushes `buffer`. It is safe to cancel: what has not been written stays in `buffer`.
async fn write(writer: &mut (impl AsyncWrite + Unpin), buffer: &mut BytesMut) -> io::Result<()> {
    writer.write_all_buf(buffer).await?;
    writer.flush().await
}
