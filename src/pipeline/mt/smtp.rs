//! Hands a message to a mail server.
//!
//! Everything before `DATA` counts as connecting, because it sends no message. So a wrong password
//! or a refused recipient leaves messages `pending`, and not `unconfirmed`.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use burstline_core::text;
use mail_send::smtp::AssertReply;
use mail_send::smtp::message::Parameters;
use mail_send::{Credentials, Error, SmtpClient};
use tokio::time::timeout;

use super::mailed::Handover;
use crate::config::{Mt, Smtp};
use crate::net::mail_server;
use crate::net::mail_server::{Security, Stream};

/// How long to wait for the answer to `QUIT`. The server has answered the e-mail by then, so the
/// wait is short.
const QUIT_TIMEOUT: Duration = Duration::from_secs(1);

/// A connection to a mail server that has accepted the sender and the recipient.
pub struct SmtpTransaction(SmtpClient<Stream>);

impl SmtpTransaction {
    pub async fn open(config: &Smtp, times: &Mt) -> Result<Self, String> {
        let opened =
            timeout(times.connect_timeout + times.reply_timeout, start_transaction(config, times));
        opened.await.unwrap_or_else(|_| Err(anyhow!("no answer in time"))).map_err(|why| {
            format!("cannot use the mail server at {}: {}", config.url, text::describe(&why))
        })
    }

    pub async fn send(&mut self, mail: &[u8]) -> Handover {
        let shown = |why: &dyn ToString| text::one_line(&text::shorten(&why.to_string(), 200));
        match self.0.data(mail).await {
            Ok(_) => Handover::Taken,
            Err(Error::UnexpectedReply(reply)) if (400..600).contains(&reply.code) => {
                let why = format!("the mail server answered {} {}", reply.code, reply.message);
                Handover::Refused { why: shown(&why), is_temporary: reply.code < 500 }
            }
            Err(why) => Handover::Unknown(shown(&format!("the mail server did not answer: {why}"))),
        }
    }

    pub async fn close(self) {
        let _ = timeout(QUIT_TIMEOUT, self.0.quit()).await;
    }
}

async fn start_transaction(config: &Smtp, times: &Mt) -> anyhow::Result<SmtpTransaction> {
    let (server, name) = (config.server(), config.from.domain());
    let stream = timeout(times.connect_timeout, mail_server::connect(&server)).await;
    let stream = stream.map_err(|_| anyhow!("no connection within `mt.connect_timeout`"))??;
    let mut client = SmtpClient { stream, timeout: times.reply_timeout };
    client.read().await?.assert_positive_completion()?;
    let mut offers = client.ehlo(name).await?;
    if server.security == Security::StartTls {
        let answer = client.cmd("STARTTLS\r\n").await?.assert_positive_completion();
        answer.context("it refuses STARTTLS, and nothing is sent in the clear")?;
        client.stream = mail_server::secure(client.stream, &server).await?;
        offers = client.ehlo(name).await?;
    }
    if let Some((username, password)) = config.login() {
        let credentials = Credentials::Plain { username: &*username, secret: password.expose() };
        match client.authenticate(&credentials, &offers).await {
            Err(Error::UnsupportedAuthMechanism) => bail!(
                "it offers no login by PLAIN or LOGIN; check the scheme and the port, or leave out `username`"
            ),
            login => login.context("cannot log in; check `username` and `password`")?,
        };
    }
    let none = Parameters::default();
    client.mail_from(&config.from.to_string(), &none).await.context("it refuses `from`")?;
    client.rcpt_to(&config.to.to_string(), &none).await.context("it refuses `to`")?;
    Ok(SmtpTransaction(client))
}

/// Tests the mail server with every step before `DATA`, and describes the result. It sends no
/// e-mail.
pub async fn probe(config: &Smtp, times: &Mt) -> Result<String, String> {
    SmtpTransaction::open(config, times).await?.close().await;
    Ok(format!("{} would take mail for {}", config.url, config.to))
}
