//! Reads the gateway's e-mails from an IMAP mailbox.
//!
//! An e-mail is marked only after its content is synced, and that flag is the only durable state.
//! After a crash or a change of UIDVALIDITY, the unmarked e-mails are read again, and their ids
//! keep them from counting twice. For the same reason, a second reader is harmless.

mod imap;
mod mail_router;
mod progress;
mod reader;
mod sender;

use std::sync::Arc;

use burstline_core::text;
use burstline_core::text::plural;
use imap::Folder;
pub use mail_router::MailRouter;
use progress::Progress;
use reader::Reader;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::config::{Config, Imap};

/// Reads the mailbox that the config names, if it names one.
pub struct Mailbox {
    mail_router: MailRouter,
    runtime: Handle,
    reading: Option<(Arc<Imap>, JoinHandle<()>)>,
}

impl Mailbox {
    /// Creates a mailbox that reads nothing until [`Mailbox::reconfigure`].
    pub fn new(mail_router: MailRouter, runtime: &Handle) -> Self {
        Self { mail_router, runtime: runtime.clone(), reading: None }
    }

    /// Reconnects if `[email.imap]` has changed.
    pub fn reconfigure(&mut self, config: &Config) {
        self.mail_router.metrics.mailbox.lock().is_standby = false;
        if self.reading.as_ref().map(|(old, _)| &**old) != config.email.imap.as_ref() {
            self.disconnect();
            self.reading = config.email.imap.clone().map(Arc::new).map(|config| {
                (
                    config.clone(),
                    self.runtime.spawn(Reader::new(config, self.mail_router.clone()).run()),
                )
            });
        }
    }

    /// Leaves the mailbox to another node, or to the next start. It is safe at any moment.
    pub fn stop(&mut self) {
        self.mail_router.metrics.mailbox.lock().is_standby = true;
        self.disconnect();
    }

    fn disconnect(&mut self) {
        if let Some((_, task)) = self.reading.take() {
            task.abort();
            let _ = self.runtime.block_on(task);
            self.mail_router.metrics.mailbox.lock().connected = false;
        }
    }
}

/// Logs in, changes nothing, and reports what it found.
pub async fn probe(config: &Imap) -> Result<String, String> {
    let count = async {
        let mut folder = Folder::open(config).await?;
        let (mut progress, mut count) = (Progress::default(), 0);
        progress.follow(folder.select().await?);
        loop {
            count += folder.unmarked_in(&progress.next_search()).await?.len();
            if progress.found(Vec::new()) {
                return anyhow::Ok(count);
            }
        }
    };
    let count = count.await.map_err(|why| format!("{}: {}", config.url, text::describe(&why)))?;
    Ok(format!("{} has {} to read in {}", config.url, plural(count, "mail"), config.folder))
}
