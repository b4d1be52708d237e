//! Takes the gateway's mail from an IMAP mailbox.
//!
//! A mail is marked only once what it says is synced, and that mark is all the state there is. So
//! after a crash, a broken connection or a change of UIDVALIDITY the unmarked mails are simply read
//! again, and their ids keep them from counting twice. The same makes a second reader harmless.

mod imap;
mod sender;
mod sorter;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::config::{Config, Imap};
use crate::metrics::MailboxError;
use crate::rate::Rate;
use crate::text::{self, plural};
use crate::time::Time;
use imap::Folder;
pub use sorter::Sorter;

/// With the limit on a mail, it bounds memory.
const MAILS_A_FETCH: usize = 64;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

/// Reads the mailbox that the config names, if it names one.
pub struct Mailbox {
    sorter: Sorter,
    runtime: Handle,
    reading: Option<(Arc<Imap>, JoinHandle<()>)>,
}

impl Mailbox {
    /// It reads nothing yet.
    pub fn new(sorter: Sorter, runtime: &Handle) -> Self {
        Self { sorter, runtime: runtime.clone(), reading: None }
    }

    /// Connects anew if `[email.imap]` has changed.
    pub fn reconfigure(&mut self, config: &Config) {
        if self.reading.as_ref().map(|(old, _)| &**old) != config.email.imap.as_ref() {
            self.stop();
            self.reading = config.email.imap.clone().map(Arc::new).map(|config| {
                (config.clone(), self.runtime.spawn(keep_reading(config, self.sorter.clone())))
            });
        }
    }

    /// It is safe at any moment.
    pub fn stop(&mut self) {
        if let Some((_, task)) = self.reading.take() {
            task.abort();
            let _ = self.runtime.block_on(task);
            self.sorter.metrics.mailbox.lock().connected = false;
        }
    }
}

/// Logs in, changes nothing, and says what it found.
pub async fn probe(config: &Imap) -> Result<String, String> {
    let count = async {
        let mut folder = Folder::open(config).await?;
        folder.select().await?;
        anyhow::Ok(folder.unmarked_after(0).await?.len())
    };
    let count = count.await.map_err(|why| format!("{}: {}", config.url, text::describe(&why)))?;
    Ok(format!("{} has {} to read in {}", config.url, plural(count, "mail"), config.folder))
}

async fn keep_reading(config: Arc<Imap>, sorter: Sorter) {
    let (mut pause, mut log_lines) = (FIRST_RETRY, Rate::new(1, LONGEST_RETRY));
    loop {
        let mut has_worked = false;
        let Err(error) = read(&config, &sorter, &mut has_worked).await;
        let message = text::describe(&error);
        if log_lines.allows(Instant::now()) {
            let url = &config.url;
            tracing::warn!("mailbox {url}: {message}; its mail is kept, and it is tried again");
        }
        {
            let mut status = sorter.metrics.mailbox.lock();
            status.connected = false;
            status.last_error = Some(MailboxError { time: Time::now(), message });
        }
        pause = if has_worked { FIRST_RETRY } else { LONGEST_RETRY.min(2 * pause) };
        tokio::time::sleep(pause).await;
    }
}

/// One connection, until it fails.
async fn read(
    config: &Arc<Imap>,
    sorter: &Sorter,
    has_worked: &mut bool,
) -> anyhow::Result<Infallible> {
    let mut folder = Folder::open(config).await?;
    // Mail from other senders stays unmarked. This keeps it from being read in every round.
    let (mut validity, mut passed) = (None, 0);
    loop {
        let current = folder.select().await?;
        if validity.replace(current) != Some(current) {
            passed = 0;
        }
        sorter.metrics.mailbox.lock().connected = true;
        for uids in folder.unmarked_after(passed).await?.chunks(MAILS_A_FETCH) {
            let taken = sorter.take(config, folder.fetch(uids).await?).await?;
            folder.mark(&taken).await?;
            passed = uids.iter().copied().fold(passed, u32::max);
        }
        if !std::mem::replace(has_worked, true) {
            tracing::info!("reading {} of the mailbox {}", config.folder, config.url);
        }
        folder.await_news().await?;
    }
}
