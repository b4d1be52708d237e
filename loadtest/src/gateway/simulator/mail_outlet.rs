//! Delivers one mail to a Maildir, or to a server by SMTP or LMTP.
//!
//! Invariant: the envelope has no sender, so a server that cannot deliver a mail sends no bounce.
//! The `From` header has the real gateway's address, which must never get mail because of a test.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;
use std::{fs, io, process};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::gateway::{Attempt, MailAddress};

/// The most bytes of a reply line that are read at a time. SMTP allows half as many.
const MAX_LINE: u64 = 1024;

/// Where the gateway's mails go, whatever their address.
///
/// As text it is `maildir:FOLDER`, `smtp:IP:PORT` or `lmtp:IP:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MailOutlet {
    /// A Maildir, which is made if it is not there.
    Maildir(PathBuf),
    /// An SMTP server, with no TLS and no login.
    Smtp(SocketAddr),
    /// An LMTP server.
    Lmtp(SocketAddr),
}

/// The error for text that is not a [`MailOutlet`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("give maildir:FOLDER, smtp:IP:PORT or lmtp:IP:PORT")]
#[non_exhaustive]
pub struct MailOutletError;

impl FromStr for MailOutlet {
    type Err = MailOutletError;

    fn from_str(text: &str) -> Result<Self, MailOutletError> {
        let outlet = match text.split_once(':') {
            Some(("maildir", folder)) if !folder.is_empty() => Some(Self::Maildir(folder.into())),
            Some(("smtp", address)) => address.parse().ok().map(Self::Smtp),
            Some(("lmtp", address)) => address.parse().ok().map(Self::Lmtp),
            _ => None,
        };
        outlet.ok_or(MailOutletError)
    }
}

impl MailOutlet {
    pub(super) fn address(&self) -> Option<SocketAddr> {
        match *self {
            Self::Maildir(_) => None,
            Self::Smtp(address) | Self::Lmtp(address) => Some(address),
        }
    }

    /// Delivers a mail. Returns no bytes if it was accepted, and otherwise the reply that refused
    /// it.
    pub(super) async fn send(&self, attempt: &Attempt) -> io::Result<Vec<u8>> {
        let recipient = attempt.recipient.as_ref().map_or("", MailAddress::as_str);
        match self {
            Self::Maildir(folder) => store(folder, &attempt.frame).map(|()| Vec::new()),
            Self::Smtp(server) => transfer(*server, "EHLO", recipient, &attempt.frame).await,
            Self::Lmtp(server) => transfer(*server, "LHLO", recipient, &attempt.frame).await,
        }
    }
}

pub(super) fn make_maildir(folder: &Path) -> io::Result<()> {
    ["tmp", "new", "cur"].into_iter().try_for_each(|part| fs::create_dir_all(folder.join(part)))
}

/// Writes a mail into a Maildir. The file names sort in the order of delivery.
fn store(folder: &Path, mail: &[u8]) -> io::Result<()> {
    static STORED: AtomicU64 = AtomicU64::new(0);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let (seconds, micros) = (now.as_secs(), now.subsec_micros());
    let count = STORED.fetch_add(1, Ordering::Relaxed);
    let name = format!("{seconds}.M{micros:06}P{}Q{count}.gateway", process::id());
    let draft = folder.join("tmp").join(&name);
    // A Maildir uses the system's line ends.
    fs::write(&draft, String::from_utf8_lossy(mail).replace("\r\n", "\n"))?;
    fs::rename(draft, folder.join("new").join(name))
}

async fn transfer(
    server: SocketAddr,
    hello: &str,
    recipient: &str,
    mail: &[u8],
) -> io::Result<Vec<u8>> {
    let mut stream = BufReader::new(TcpStream::connect(server).await?);
    // Each step's bytes, and the first digit of the expected reply. The server sends first.
    let steps = [
        (Vec::new(), b'2'),
        (format!("{hello} gateway.invalid\r\n").into(), b'2'),
        (b"MAIL FROM:<>\r\n".into(), b'2'),
        (format!("RCPT TO:<{recipient}>\r\n").into(), b'2'),
        (b"DATA\r\n".into(), b'3'),
        (dot_stuffed(mail), b'2'),
    ];
    let mut refusal = Vec::new();
    for (words, expected) in steps {
        stream.write_all(&words).await?;
        let reply = read_reply(&mut stream).await?;
        if !reply.starts_with(&[expected]) {
            refusal = reply;
            break;
        }
    }
    // The result is valid even if the server has already closed.
    let _ = stream.write_all(b"QUIT\r\n").await;
    Ok(refusal)
}

/// Reads a reply and returns its last line, which is never empty.
async fn read_reply(stream: &mut BufReader<TcpStream>) -> io::Result<Vec<u8>> {
    loop {
        let mut line = Vec::new();
        stream.take(MAX_LINE).read_until(b'\n', &mut line).await?;
        match line.trim_ascii_end() {
            [] => return Err(io::Error::other("the mail server gave no reply")),
            [_, _, _, b'-', ..] => {}
            last => return Ok(last.to_vec()),
        }
    }
}

/// Encodes a mail as SMTP data. A line of one dot ends the data, so a leading dot is doubled.
fn dot_stuffed(mail: &[u8]) -> Vec<u8> {
    let mut data = Vec::with_capacity(mail.len() + 8);
    for line in mail.split_inclusive(|byte| *byte == b'\n') {
        data.extend(line.starts_with(b".").then_some(b'.'));
        data.extend(line);
    }
    data.extend(if data.ends_with(b"\r\n") { &b".\r\n"[..] } else { b"\r\n.\r\n" });
    data
}
