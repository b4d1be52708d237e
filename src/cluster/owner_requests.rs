//! Requests from one node to another, over plain NATS. Nothing stores them.

use std::fmt;
use std::time::Duration;

use async_nats::{Request, RequestErrorKind};
use burstline_core::event::Id;
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::task::JoinSet;

use super::Cluster;

/// The most concurrent requests for one recipient. Others wait in the client's bounded buffer.
const MAX_AT_ONCE: usize = 256;

/// The node that a request is for.
#[derive(Clone, Copy)]
pub enum Recipient {
    /// The node that owns this partition.
    Owner(usize),
    Node(Id),
}

impl fmt::Display for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Owner(partition) => write!(f, "owner.{partition}"),
            Self::Node(id) => write!(f, "node.{id}"),
        }
    }
}

/// The reason why a request got no answer.
#[derive(Clone, Copy, PartialEq)]
pub enum Undelivered {
    /// No node received the request.
    Absent,
    /// No answer came, and the request may have been carried out.
    Unanswered,
}

impl Cluster {
    pub async fn ask(
        &self,
        to: Recipient,
        body: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, Undelivered> {
        let request = Request::new().payload(body).timeout(Some(timeout));
        match self.nats.client.send_request(self.nats.signal(to), request).await {
            Ok(reply) => Ok(reply.payload),
            Err(error) if error.kind() == RequestErrorKind::NoResponders => {
                Err(Undelivered::Absent)
            }
            Err(_) => Err(Undelivered::Unanswered),
        }
    }

    /// Answers the requests for `me`, until the future is dropped.
    pub async fn answer<F>(self, me: Recipient, answer: impl Fn(Bytes) -> F)
    where
        F: Future<Output = Bytes> + Send + 'static,
    {
        let Ok(mut requests) = self.nats.client.subscribe(self.nats.signal(me)).await else {
            return;
        };
        let mut open = Detached(JoinSet::new());
        while let Some(request) = requests.next().await {
            while open.0.try_join_next().is_some() {}
            if open.0.len() >= MAX_AT_ONCE {
                open.0.join_next().await;
            }
            let (answer, client) = (answer(request.payload), self.nats.client.clone());
            open.0.spawn(async move {
                let answer = answer.await;
                if let Some(reply) = request.reply {
                    let _ = client.publish(reply, answer).await;
                }
            });
        }
    }
}

/// Tasks that outlive their set, so that a request that has begun is always answered.
struct Detached(JoinSet<()>);

impl Drop for Detached {
    fn drop(&mut self) {
        self.0.detach_all();
    }
}
