//! The port that takes MT mails: plain SMTP, for any recipient.
//!
//! Invariants: the number of connections, the size of a mail and the length of each wait are
//! limited. A mail is acknowledged only after the gateway has handled it, and is never forwarded.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::mt_port::accept;
use super::state::Shared;

const MAX_CONNECTIONS: usize = 64;
/// The largest mail, in bytes. It is several times a full queue of the longest payloads.
const MAX_MAIL: usize = 1 << 20;
const MAX_COMMAND: usize = 1024;

/// The state of an SMTP transaction.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Idle,
    HasSender,
    HasRecipient,
}

/// Serves SMTP clients until it is dropped.
pub(super) async fn run(listener: Option<TcpListener>, shared: Arc<Shared>, limit: Duration) {
    let Some(listener) = listener else { return std::future::pending().await };
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            (stream, peer) = accept(&listener), if clients.len() < MAX_CONNECTIONS => {
                let client = Client { stream: BufReader::new(stream), limit };
                clients.spawn_local(client.serve(shared.clone(), peer.ip()));
            }
            Some(_) = clients.join_next() => {}
        }
    }
}

struct Client {
    stream: BufReader<TcpStream>,
    limit: Duration,
}

impl Client {
    /// Serves one client. An error only means that the client has left or stalled.
    async fn serve(mut self, shared: Arc<Shared>, source: IpAddr) -> io::Result<()> {
        if !shared.lock().network.gateway().admits(source) {
            return self.send_reply("554 MT messages are not taken from your address").await;
        }
        self.send_reply("220 gateway.invalid ESMTP").await?;
        let mut stage = Stage::Idle;
        loop {
            let Some(line) = self.read_line(MAX_COMMAND).await? else {
                return self.send_reply("500 The line is too long").await;
            };
            let verb = line.split(u8::is_ascii_whitespace).next().unwrap_or_default();
            let reply;
            (stage, reply) = match (&verb.to_ascii_uppercase()[..], stage) {
                (b"EHLO", _) => (Stage::Idle, "250-gateway.invalid\r\n250 8BITMIME"),
                (b"HELO" | b"RSET", _) => (Stage::Idle, "250 OK"),
                (b"NOOP", _) => (stage, "250 OK"),
                (b"MAIL", Stage::Idle) => (Stage::HasSender, "250 OK"),
                (b"RCPT", Stage::HasSender | Stage::HasRecipient) => {
                    (Stage::HasRecipient, "250 OK")
                }
                (b"DATA", Stage::HasRecipient) => {
                    self.send_reply("354 End with a line of one dot").await?;
                    let Some(mail) = self.read_mail().await? else {
                        return self.send_reply("552 A mail is at most 1 MiB").await;
                    };
                    shared.update(|state| state.network.receive_mail(&mail));
                    (Stage::Idle, "250 OK")
                }
                (b"MAIL" | b"RCPT" | b"DATA", _) => (stage, "503 Send MAIL, RCPT and DATA in turn"),
                (b"QUIT", _) => return self.send_reply("221 Bye").await,
                _ => (stage, "502 This port has no TLS, login or other extension"),
            };
            self.send_reply(reply).await?;
        }
    }

    /// Reads a mail's data. Returns `None` if it is too long.
    async fn read_mail(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut mail = Vec::new();
        while let Some(line) = self.read_line(MAX_MAIL - mail.len()).await? {
            if matches!(&line[..], b".\r\n" | b".\n") {
                return Ok(Some(mail));
            }
            mail.extend(line.strip_prefix(b".").unwrap_or(&line));
        }
        Ok(None)
    }

    /// Reads one line. Returns `None` if it is over `max` bytes.
    async fn read_line(&mut self, max: usize) -> io::Result<Option<Vec<u8>>> {
        let (mut line, mut stream) = (Vec::new(), (&mut self.stream).take(max as u64));
        timeout(self.limit, stream.read_until(b'\n', &mut line)).await??;
        match line.last() {
            Some(b'\n') => Ok(Some(line)),
            _ if line.len() == max => Ok(None),
            _ => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    async fn send_reply(&mut self, reply: &str) -> io::Result<()> {
        timeout(self.limit, self.stream.write_all(format!("{reply}\r\n").as_bytes())).await?
    }
}
