//! Reads a folder for as long as the server runs, over one connection after another.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use burstline_core::rate::RateLimiter;
use burstline_core::text;
use burstline_core::text::plural;
use burstline_core::time::Time;
use tracing::{debug, info, warn};

use super::imap::{Folder, Refusal};
use super::mail_router::MailRouter;
use super::progress::Progress;
use crate::config::Imap;
use crate::telemetry::metrics::MailboxError;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

/// The task that reads a folder, and reconnects after an error.
pub struct Reader {
    config: Arc<Imap>,
    mail_router: MailRouter,
    progress: Progress,
    /// Whether this connection has fetched an e-mail, or has found that there is none.
    has_worked: bool,
}

impl Reader {
    pub fn new(config: Arc<Imap>, mail_router: MailRouter) -> Self {
        Self { config, mail_router, progress: Progress::default(), has_worked: false }
    }

    pub async fn run(mut self) {
        let (mut pause, mut log_lines) = (FIRST_RETRY, RateLimiter::new(1, LONGEST_RETRY));
        loop {
            self.has_worked = false;
            let Err(error) = self.read().await;
            let message = text::describe(&error);
            if log_lines.allows(Instant::now()) {
                warn!(
                    mailbox = %self.config.url,
                    "cannot read the mailbox: {message}; its mail is kept, and it is tried again"
                );
            }
            self.mail_router.metrics.mailbox.lock().connected = false;
            self.show_error(message);
            pause = if self.has_worked { FIRST_RETRY } else { LONGEST_RETRY.min(2 * pause) };
            tokio::time::sleep(pause).await;
        }
    }

    /// Reads over one connection, until it fails.
    async fn read(&mut self) -> anyhow::Result<Infallible> {
        let config = self.config.clone();
        let (mut folder, mut is_announced) = (Folder::open(&config).await?, false);
        loop {
            self.progress.follow(folder.select().await?);
            self.mail_router.metrics.mailbox.lock().connected = true;
            self.progress.unmarked = folder.unmarked_of(&self.progress.unmarked).await?;
            self.mark(&mut folder).await?;
            self.read_new(&mut folder).await?;
            self.has_worked = true;
            if !std::mem::replace(&mut is_announced, true) {
                info!(mailbox = %config.url, "reading {} of the mailbox", config.folder);
            }
            // Each round has only one retry, so that new mail does not wait behind many.
            if let Some((_, uid)) =
                self.progress.next_retry().filter(|(due, _)| *due <= Instant::now())
            {
                self.fetch(&mut folder, &[uid]).await?;
            }
            let retry = self
                .progress
                .next_retry()
                .map(|(due, _)| due.saturating_duration_since(Instant::now()));
            folder.await_change(config.poll_interval.min(retry.unwrap_or(Duration::MAX))).await?;
        }
    }

    async fn read_new(&mut self, folder: &mut Folder<'_>) -> anyhow::Result<()> {
        let mut is_last = false;
        loop {
            while let Some(uids) = self.progress.next_fetch() {
                self.fetch(folder, &uids).await?;
            }
            if is_last {
                return Ok(());
            }
            let uids = folder.unmarked_in(&self.progress.next_search()).await?;
            is_last = self.progress.found(uids);
        }
    }

    /// Stores and marks the e-mails that come, and schedules a retry of the others.
    async fn fetch(&mut self, folder: &mut Folder<'_>, uids: &[u32]) -> anyhow::Result<()> {
        let (mails, outcome) = folder.fetch(uids).await;
        let (came, missing): (Vec<u32>, Vec<u32>) =
            uids.iter().partition(|uid| mails.iter().any(|mail| mail.uid == **uid));
        debug!("fetched {} of {}", came.len(), plural(uids.len(), "mail"));
        self.progress.unmarked = self.mail_router.take(&self.config, mails).await?;
        self.progress.settle(&came);
        self.has_worked |= !came.is_empty();

        let is_open = outcome.as_ref().err().is_none_or(|error| error.is::<Refusal>());
        if outcome.is_err() && uids.len() > 1 {
            self.progress.suspect(&missing);
        } else {
            // A mail that somebody has deleted meanwhile is no failure.
            let failed =
                if is_open { folder.unmarked_of(&missing).await? } else { missing.clone() };
            let why =
                outcome.as_ref().err().map_or("it came with no content".into(), text::describe);
            for uid in missing {
                match failed.contains(&uid) {
                    true => self.schedule_retry(uid, &why)?,
                    false => self.progress.settle(&[uid]),
                }
            }
        }
        match uids {
            _ if is_open => self.mark(folder).await,
            [uid] => outcome.with_context(|| format!("cannot fetch the mail with UID {uid}")),
            _ => outcome,
        }
    }

    async fn mark(&mut self, folder: &mut Folder<'_>) -> anyhow::Result<()> {
        folder.mark(&self.progress.unmarked).await?;
        self.progress.unmarked.clear();
        Ok(())
    }

    fn schedule_retry(&mut self, uid: u32, why: &str) -> anyhow::Result<()> {
        self.mail_router.metrics.mailbox.lock().mails.unreadable += 1;
        let pause = humantime::format_duration(self.progress.schedule_retry(uid, Instant::now())?);
        if self.mail_router.may_log() {
            warn!(uid, "cannot fetch a mail: {why}; it is tried again in {pause}");
        }
        self.show_error(format!("cannot fetch the mail with UID {uid}: {why}"));
        Ok(())
    }

    fn show_error(&self, message: String) {
        let error = MailboxError { time: Time::now(), message };
        self.mail_router.metrics.mailbox.lock().last_error = Some(error);
    }
}
