//! Routes each e-mail to the journal, the import or the MT outbox.

use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_core::event::{Id, Source};
use burstline_core::rate::RateLimiter;
use burstline_core::time::Time;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tracing::field::display;
use tracing::{debug, warn};

use super::imap::Fetched;
use super::sender;
use crate::config::Imap;
use crate::formats::email;
use crate::formats::email::{Mail, Notice};
use crate::pipeline::owner::Owners;
use crate::sources::import;
use crate::sources::import::Importer;
use crate::sources::journal_handle::JournalHandle;
use crate::storage::journal::{Header, Kind, Rejection};
use crate::telemetry::metrics::Metrics;

/// Checks and parses fetched e-mails, and stores their content.
#[derive(Clone)]
pub struct MailRouter {
    journal_handle: JournalHandle,
    importer: Importer,
    owners: Owners,
    pub(super) metrics: Arc<Metrics>,
    log_lines: Arc<Mutex<RateLimiter>>,
}

#[derive(Default)]
struct SortedMail {
    /// The UIDs of the e-mails that the other fields come from.
    uids: Vec<u32>,
    live: Vec<(Header, Vec<u8>)>,
    history: Vec<(Header, Vec<u8>)>,
    rejected: Vec<(Header, Vec<u8>)>,
    notices: Vec<Notice>,
    refused: u64,
}

impl MailRouter {
    pub fn new(
        journal_handle: JournalHandle,
        importer: Importer,
        owners: Owners,
        metrics: Arc<Metrics>,
    ) -> Self {
        let log_lines = Arc::new(Mutex::new(RateLimiter::new(10, Duration::from_secs(60))));
        Self { journal_handle, importer, owners, metrics, log_lines }
    }

    /// Stores the e-mails. Once their content is durable, it returns the UIDs to mark.
    pub(super) async fn take(
        &self,
        config: &Arc<Imap>,
        mails: Vec<Fetched>,
    ) -> anyhow::Result<Vec<u32>> {
        let (mail_router, config) = (self.clone(), config.clone());
        let sorted = spawn_blocking(move || mail_router.sort(&config, &mails, Time::now())).await?;
        let SortedMail { uids, live, history, rejected, notices, refused } = sorted;
        let (messages, notice_count) = (live.len() + history.len(), notices.len());

        for notice in notices {
            self.owners.notice(notice).await?;
        }
        let journal_handle = self.journal_handle.clone();
        let store =
            move || anyhow::Ok((journal_handle.store(&live)?, journal_handle.store(&rejected)?));
        let (stored, rejected) = spawn_blocking(store).await??;
        let stored = stored + self.import(history).await?;

        let counts = &mut self.metrics.mailbox.lock().mails;
        counts.stored += stored as u64;
        counts.duplicates += (messages - stored) as u64;
        counts.notices += notice_count as u64;
        counts.rejected += rejected as u64;
        counts.refused += refused;
        Ok(uids)
    }

    /// Imports old e-mails, and returns how many were new.
    async fn import(&self, history: Vec<(Header, Vec<u8>)>) -> anyhow::Result<usize> {
        if history.is_empty() {
            return Ok(0);
        }
        loop {
            let (importer, history) = (self.importer.clone(), history.clone());
            match spawn_blocking(move || importer.add(history)).await? {
                Err(import::Error::Busy(_)) => {}
                added => return Ok(added?.into_iter().filter(|is_new| *is_new).count()),
            }
        }
    }

    fn sort(&self, config: &Imap, mails: &[Fetched], now: Time) -> SortedMail {
        let mut sorted = SortedMail::default();
        for Fetched { uid, arrived_at, bytes } in mails {
            if let Err(why) = sender::check(config, bytes) {
                if self.may_log() {
                    warn!(uid, "left a mail in the mailbox: {why}");
                }
                sorted.refused += 1;
                continue;
            }
            sorted.uids.push(*uid);
            let long_ago = arrived_at.filter(|at| now.since(*at) > config.history_after);
            for mail in email::unpack(bytes) {
                let header = |kind, id| {
                    let source = Source::Email;
                    Header { kind, id, source, imported: false, peer: None, received_at: now }
                };
                match (Mail::parse(&mail), long_ago) {
                    (Ok(Mail::Notice(notice)), _) => {
                        let (imei, mt) = notice.about.unzip();
                        let (imei, mt) = (imei.map(display), mt.map(display));
                        debug!(imei, mt, uid, "read a disposition notice from the mailbox");
                        sorted.notices.push(notice);
                    }
                    (Ok(Mail::Mo(mo)), None) => {
                        debug!(imei = %mo.imei, event = %mo.id, momsn = mo.momsn(), uid, "read a message from the mailbox");
                        sorted.live.push((header(Kind::Mo(mo.imei), mo.id), mail.into()));
                    }
                    (Ok(Mail::Mo(mo)), Some(arrived_at)) => {
                        debug!(imei = %mo.imei, event = %mo.id, momsn = mo.momsn(), uid, "read an old message from the mailbox");
                        let received_at = mo.time.map_or(arrived_at, |time| time.min(arrived_at));
                        let live = header(Kind::Mo(mo.imei), mo.id);
                        let header = Header { imported: true, received_at, ..live };
                        sorted.history.push((header, mail.into()));
                    }
                    (Err(why), _) => {
                        let id = Id::random();
                        if self.may_log() {
                            warn!(uid, event = %id, "rejected a mail: {why}");
                        }
                        let kind = Kind::Rejected(Rejection::Malformed);
                        sorted.rejected.push((header(kind, id), mail.into()));
                    }
                }
            }
        }
        sorted
    }

    /// Whether the rate limit allows another warning about a single e-mail.
    pub(super) fn may_log(&self) -> bool {
        self.log_lines.lock().allows(Instant::now())
    }
}
