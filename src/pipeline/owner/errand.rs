//! What an owner can be asked to do, and the doing.
//!
//! Between nodes an errand is JSON, and nodes of two releases may meet: add, and do not rename.

use std::sync::Arc;

use burstline_core::event::{Id, MtOptions, MtRequest, Problem};
use burstline_core::partition::Share;
use burstline_directip::Imei;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use super::KeyLocks;
use crate::formats::email::Notice;
use crate::pipeline::decode::{Command, EncodeResult, Encoder, PluginStatus, Roster};
use crate::pipeline::delivery::{Monitor, SinkStatus, Skipped, StuckEvent, StuckFilter};
use crate::pipeline::mt;
use crate::pipeline::mt::{Message, Order, Refusal};
use crate::storage::event_log::{CursorUpdate, Draft, Stopping, Submitter};
use crate::storage::index::Index;

#[derive(Serialize, Deserialize)]
pub enum Errand {
    Send(Box<Order>),
    Cancel {
        imei: Imei,
        id: Id,
    },
    /// Runs the plugin's `encode`, and sends the result as `then_send` says. Release 0.1 neither
    /// gives nor reads `then_send`: the owner then answers with the result, for the caller to send.
    Encode {
        imei: Imei,
        customer: Option<String>,
        json: String,
        #[serde(default)]
        then_send: Option<Box<(Order, MtOptions)>>,
    },
    Notice(Notice),
    Pause {
        customer: Option<String>,
        paused: bool,
    },
    Commit(Vec<Draft>),
    Report,
    ListStuck(StuckFilter, usize),
    Skip(StuckFilter),
}

impl Errand {
    /// Whether doing it twice does no more than doing it once.
    pub fn may_be_repeated(&self) -> bool {
        !matches!(self, Self::Encode { .. } | Self::Commit(_) | Self::Skip(_))
    }

    fn is_within(&self, share: Share) -> bool {
        match self {
            Self::Send(order) => share.has(Some(order.imei)),
            Self::Cancel { imei, .. } | Self::Encode { imei, .. } => share.has(Some(*imei)),
            Self::Notice(notice) => share.has(notice.about.map(|(imei, _)| imei)),
            Self::Commit(drafts) => drafts.iter().all(|draft| share.has(draft.device)),
            Self::Pause { .. } => share != Share::default(),
            Self::Report | Self::ListStuck(..) | Self::Skip(_) => true,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Outcome {
    /// Nothing was done.
    NotMine,
    /// It may or may not have been done.
    Interrupted,
    Done,
    Sent(Box<Result<Message, Refusal>>),
    Cancelled(Box<Option<Message>>),
    Encoded(Option<Result<MtRequest, Problem>>),
    Report(Report),
    Stuck(Vec<StuckEvent>),
    Skipped(Skipped),
}

impl Outcome {
    pub fn done(self) -> Result<(), Stopping> {
        if matches!(self, Self::Done) { Ok(()) } else { Err(Stopping) }
    }
}

/// What only one node knows of its own work.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub plugins: Vec<PluginStatus>,
    pub sinks: Vec<SinkStatus>,
    #[serde(default)]
    pub outages: Vec<mt::Outage>,
}

/// The stages that work on this node's devices.
pub struct Duty {
    pub share: Share,
    pub roster: Arc<Roster>,
    pub index: Index,
    pub encoder: Encoder,
    pub events: Submitter,
    pub outbox: mt::Handle,
    pub sinks: Monitor,
    pub orders_in_hand: KeyLocks,
}

impl Duty {
    pub(super) async fn perform(&self, errand: Errand) -> Outcome {
        if !errand.is_within(self.share) {
            return Outcome::NotMine;
        }
        self.try_to(errand).await.unwrap_or(Outcome::Interrupted)
    }

    /// As [`Duty::perform`], for an errand that may have been here, or with a former owner, before.
    pub(super) async fn perform_once(&self, errand: Errand) -> Outcome {
        let order = match &errand {
            Errand::Send(order) => order,
            Errand::Encode { then_send: Some(then_send), .. } => &then_send.0,
            _ => return self.perform(errand).await,
        };
        let (id, key, index) =
            (order.id, order.idempotency.map(|(key, _)| key), self.index.clone());
        let _turn = self.orders_in_hand.lock(key.unwrap_or(id)).await;
        let earlier = spawn_blocking(move || {
            let record =
                key.map_or_else(|| index.mt_by_id(id), |key| index.mt_by_idempotency_key(key))?;
            record.map(|record| mt::parse_record(&record, index.log())).transpose()
        });
        match earlier.await {
            Ok(Ok(None)) => self.perform(errand).await,
            Ok(Ok(Some((message, hashes)))) if hashes == order.idempotency => {
                Outcome::Sent(Box::new(Ok(message)))
            }
            Ok(Ok(Some(_))) => Outcome::Sent(Box::new(Err(Refusal::KeyReused))),
            _ => Outcome::NotMine,
        }
    }

    async fn try_to(&self, errand: Errand) -> anyhow::Result<Outcome> {
        Ok(match errand {
            Errand::Send(order) => Outcome::Sent(Box::new(self.outbox.send(*order).await?)),
            Errand::Cancel { imei, id } => {
                Outcome::Cancelled(Box::new(self.outbox.cancel(imei, id).await?))
            }
            Errand::Encode { imei, customer, json, then_send } => {
                self.encode(imei, customer, json, then_send).await?
            }
            Errand::Notice(notice) => self.outbox.notice(notice).await.map(|()| Outcome::Done)?,
            Errand::Pause { customer, paused } => {
                self.outbox.pause(customer, paused).await.map(|()| Outcome::Done)?
            }
            Errand::Commit(drafts) => {
                let events = self.events.clone();
                spawn_blocking(move || events.commit(drafts)).await?.map(|()| Outcome::Done)?
            }
            Errand::ListStuck(filter, limit) => Outcome::Stuck(self.sinks.stuck(&filter, limit)),
            Errand::Skip(filter) => Outcome::Skipped(self.sinks.skip(&filter).await),
            Errand::Report => {
                let (sinks, index) = (self.sinks.clone(), self.index.clone());
                let sinks = spawn_blocking(move || sinks.status(&index)).await??;
                let (plugins, outages) = (self.roster.plugin_statuses(), self.outbox.outages());
                Outcome::Report(Report { plugins, sinks, outages })
            }
        })
    }

    async fn encode(
        &self,
        imei: Imei,
        customer: Option<String>,
        json: String,
        then_send: Option<Box<(Order, MtOptions)>>,
    ) -> anyhow::Result<Outcome> {
        let ((encoded_tx, encoded), (sent_tx, sent)) = (oneshot::channel(), oneshot::channel());
        let (outbox, events, sends) =
            (self.outbox.clone(), self.events.clone(), then_send.is_some());
        let submit = Box::new(move |result: EncodeResult| {
            let _ = encoded_tx
                .send(result.as_ref().map(|(request, _)| request.clone()).map_err(Problem::clone));
            let Ok((request, state)) = result else { return false };
            let Some((order, options)) = then_send.map(|boxed| *boxed) else {
                events.submit(Vec::from_iter(state), CursorUpdate::default());
                return true;
            };
            outbox.send_encoded(
                Order { request: options.apply_to(request), ..order },
                state,
                sent_tx,
            )
        });
        let encoder = self.encoder.clone();
        spawn_blocking(move || encoder.encode(Command { imei, customer, json, submit })).await?;
        Ok(match encoded.await.ok() {
            Some(Ok(_)) if sends => Outcome::Sent(Box::new(sent.await?)),
            Some(Ok(request)) => {
                // The caller's order may reach the next owner, who has to know the new state.
                let (_, events) = (sent.await, self.events.clone());
                spawn_blocking(move || events.commit(Vec::new())).await??;
                Outcome::Encoded(Some(Ok(request)))
            }
            other => Outcome::Encoded(other),
        })
    }
}
