//! A connection to an IMAP or SMTP server.

use std::fmt::Debug;
use std::sync::Arc;

use anyhow::Context;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::config::{MailServer, Security};
use crate::net::tls;

/// With or without TLS.
pub type Stream = Box<dyn Duplex>;

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + Debug {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Debug> Duplex for T {}

/// Returns the stream on which the server will greet.
pub async fn connect(server: &MailServer<'_>) -> anyhow::Result<Stream> {
    let stream = TcpStream::connect((server.host, server.port)).await?;
    stream.set_nodelay(true)?;
    match server.security {
        Security::Tls => secure(Box::new(stream), server).await,
        Security::StartTls | Security::Plain => Ok(Box::new(stream)),
    }
}

/// Shakes hands, and verifies the server's certificate and name.
pub async fn secure(stream: Stream, server: &MailServer<'_>) -> anyhow::Result<Stream> {
    let connector = TlsConnector::from(Arc::new(tls::client(server.ca_file)?));
    let name = ServerName::try_from(server.host.to_owned())?;
    let stream = connector.connect(name, stream).await;
    Ok(Box::new(stream.context("TLS failed (check the scheme, the port and `ca_file`)")?))
}
