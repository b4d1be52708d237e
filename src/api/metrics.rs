//! `GET /metrics`. No label names a device or a customer, so it needs no token.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use burstline_core::time::Time;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use super::cluster::ClusterStatus;
use super::status::Status;
use super::{Api, Problem};
use crate::catalog::Transport;
use crate::telemetry::metrics::{Histogram, MailboxStatus, Metrics};

const CONTENT: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Metrics for Prometheus.
#[utoipa::path(get, path = "/metrics", operation_id = "show_metrics", responses((status = OK, content_type = "application/openmetrics-text", body = String)))]
pub async fn show(State(api): State<Arc<Api>>) -> Result<impl IntoResponse, Problem> {
    let (metrics, status) = (&api.stages.metrics, Status::of(&api).await?);
    let lost = api.query(|index| index.gap_totals()).await?;
    let mut snapshot = Snapshot::of_ingest(metrics, status.started_at);
    snapshot.add_decoding(metrics, &status, &lost);
    status.cluster.iter().for_each(|cluster| snapshot.add_cluster(cluster));
    snapshot.into_response()
}

pub fn show_ingest(
    metrics: &Metrics,
    started_at: Time,
) -> Result<impl IntoResponse + use<>, Problem> {
    Snapshot::of_ingest(metrics, started_at).into_response()
}

/// The metrics at one moment: each with its name and help.
#[derive(Debug, Default)]
struct Snapshot(Vec<(&'static str, &'static str, Values)>);

#[derive(Debug)]
enum Values {
    Plain(f64),
    Count(u64),
    /// The label, and the value for each of its values.
    Labelled(MetricType, &'static str, Vec<(String, f64)>),
    Histogram(f64, Vec<(f64, u64)>),
}

fn timed(histogram: &Histogram) -> Values {
    Values::Histogram(histogram.total().as_secs_f64(), histogram.buckets())
}

fn flag(set: bool) -> f64 {
    f64::from(u8::from(set))
}

impl Snapshot {
    fn into_response(self) -> Result<impl IntoResponse, Problem> {
        let (mut registry, mut body) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        text::encode(&mut body, &registry).map_err(anyhow::Error::from)?;
        Ok(([(CONTENT_TYPE, CONTENT)], body))
    }

    fn of_ingest(metrics: &Metrics, started_at: Time) -> Self {
        let outcomes = metrics.mo.outcomes().map(|(name, count)| (name, count.get() as f64));
        let (ready, started_at) =
            (flag(metrics.ready.load(Relaxed)), started_at.millis() as f64 / 1e3);
        Self(vec![
            ("burstline_ready", "Whether the MO port is open.", Values::Plain(ready)),
            ("burstline_start_time_seconds", "When the server started.", Values::Plain(started_at)),
            (
                "burstline_log_lines_dropped",
                "Log lines that could not be written to standard error.",
                Values::Count(crate::telemetry::stderr::dropped_lines()),
            ),
            (
                "burstline_mo_connections",
                "Connections to the MO port, by what came of them.",
                labelled(Counter, "outcome", outcomes),
            ),
            (
                "burstline_mo_confirmation_seconds",
                "From a frame's last byte to its confirmation.",
                timed(&metrics.confirmation),
            ),
            (
                "burstline_journal_sync_seconds",
                "One durable write to the journal.",
                timed(&metrics.sync),
            ),
        ])
    }

    fn add_cluster(&mut self, cluster: &ClusterStatus) {
        let plain = |count: usize| Values::Plain(count as f64);
        let own =
            cluster.nodes.iter().find(|node| node.id == cluster.node).map(|node| &node.vitals);
        let (owned, lag) = own.map_or((0, 0), |own| (own.partitions.len(), own.lag_messages));
        self.0.extend([
            (
                "burstline_cluster_quorum",
                "Whether JetStream takes this node's writes.",
                Values::Plain(flag(cluster.quorum)),
            ),
            ("burstline_cluster_nodes", "Nodes that are there.", plain(cluster.nodes.len())),
            (
                "burstline_cluster_owned_partitions",
                "Partitions that this node works on.",
                plain(owned),
            ),
            (
                "burstline_cluster_unowned_partitions",
                "Partitions that no node works on.",
                plain(cluster.unowned.len()),
            ),
            (
                "burstline_cluster_lag_messages",
                "How much of the journal this node has yet to pass.",
                Values::Plain(lag as f64),
            ),
            (
                "burstline_cluster_differences",
                "How many of config, plugins and version the nodes differ in.",
                plain(cluster.differences.len()),
            ),
        ]);
    }

    fn add_decoding(&mut self, metrics: &Metrics, status: &Status, lost: &[(String, i64)]) {
        let storage = &status.storage;
        let logs = labelled(
            Gauge,
            "log",
            [
                ("journal", storage.journal_bytes as f64),
                ("event_log", storage.event_log_bytes as f64),
            ],
        );
        let by_plugin = |kind, value: &dyn Fn(&crate::pipeline::decode::PluginStatus) -> f64| {
            labelled(
                kind,
                "plugin",
                status.plugins.iter().map(|plugin| (plugin.plugin.as_str(), value(plugin))),
            )
        };
        let by_sink = |kind, value: &dyn Fn(&crate::pipeline::delivery::SinkStatus) -> f64| {
            labelled(
                kind,
                "sink",
                status.sinks.iter().map(|sink| (sink.name.as_str(), value(sink))),
            )
        };
        let lost = status
            .sinks
            .iter()
            .map(|sink| (sink.name.as_str(), 0.0))
            .chain(lost.iter().map(|(sink, events)| (sink.as_str(), *events as f64)));
        let states = crate::pipeline::mt::State::ALL.map(|state| {
            (state.name(), status.mt.states.get(state.name()).map_or(0.0, |count| *count as f64))
        });
        let unreachable =
            [("directip", Transport::DirectIp), ("email", Transport::Email)].map(|(name, by)| {
                (name, flag(status.mt.outages.iter().any(|outage| outage.transport == by)))
            });
        self.0.extend([
            ("burstline_decode_seconds", "Decoding one message.", timed(&metrics.decode)),
            (
                "burstline_plugin_calls",
                "Calls to a plugin.",
                by_plugin(Counter, &|plugin| plugin.call_counts.calls as f64),
            ),
            (
                "burstline_plugin_errors",
                "Calls that ended in an error.",
                by_plugin(Counter, &|plugin| plugin.call_counts.errors as f64),
            ),
            (
                "burstline_plugin_benched",
                "Customers for whom a plugin is benched.",
                by_plugin(Gauge, &|plugin| flag(plugin.benched)),
            ),
            (
                "burstline_plugin_load_failed",
                "Customers for whom a plugin's file cannot be loaded.",
                by_plugin(Gauge, &|plugin| flag(plugin.load_error.is_some())),
            ),
            (
                "burstline_plugin_held",
                "Customers whose messages wait for a plugin to load.",
                by_plugin(Gauge, &|plugin| flag(plugin.held)),
            ),
            (
                "burstline_devices",
                "Devices that have had a session.",
                Values::Plain(status.devices as f64),
            ),
            (
                "burstline_sink_delivered",
                "Events that a sink has taken.",
                by_sink(Counter, &|sink| sink.delivered as f64),
            ),
            (
                "burstline_sink_lag_bytes",
                "How much of the event log a sink has yet to pass.",
                by_sink(Gauge, &|sink| sink.lag_bytes as f64),
            ),
            (
                "burstline_sink_lag_seconds",
                "The age of a sink's oldest undelivered event.",
                by_sink(Gauge, &|sink| sink.lag_seconds),
            ),
            (
                "burstline_sink_failing",
                "Whether a sink's last attempt failed.",
                by_sink(Gauge, &|sink| flag(sink.failing)),
            ),
            (
                "burstline_sink_dead_letters",
                "Events that a sink refused for good.",
                by_sink(Gauge, &|sink| sink.dead_letters as f64),
            ),
            (
                "burstline_sink_lost_events",
                "Events deleted before a sink had them.",
                labelled(Counter, "sink", lost),
            ),
            (
                "burstline_mt_messages",
                "Stored MT messages, by state.",
                labelled(Gauge, "state", states),
            ),
            (
                "burstline_mt_paused",
                "Whether dispatch is paused for all.",
                Values::Plain(flag(status.mt.paused)),
            ),
            (
                "burstline_mt_unreachable",
                "Whether the gateway or the mail server does not answer.",
                labelled(Gauge, "transport", unreachable),
            ),
            ("burstline_storage_bytes", "The size of each log.", logs),
            (
                "burstline_storage_free_bytes",
                "Room on the data directory's disk.",
                Values::Plain(storage.free_bytes as f64),
            ),
        ]);
        if let Some(MailboxStatus { connected, mails, .. }) = &status.mailbox {
            let outcomes = [
                ("stored", mails.stored as f64),
                ("duplicate", mails.duplicates as f64),
                ("notice", mails.notices as f64),
                ("rejected", mails.rejected as f64),
                ("refused", mails.refused as f64),
                ("unreadable", mails.unreadable as f64),
            ];
            self.0.extend([
                (
                    "burstline_mailbox_connected",
                    "Whether the IMAP mailbox is being read.",
                    Values::Plain(flag(*connected)),
                ),
                (
                    "burstline_mailbox_mails",
                    "Mails, by what came of them.",
                    labelled(Counter, "outcome", outcomes),
                ),
            ]);
        }
    }
}

/// Values under the same name are added up.
fn labelled<'a>(
    kind: MetricType,
    label: &'static str,
    values: impl IntoIterator<Item = (&'a str, f64)>,
) -> Values {
    let mut sums = BTreeMap::new();
    for (name, value) in values {
        // A plugin's name is that of a file, and may hold anything.
        *sums
            .entry(name.replace(|c: char| c == '"' || c == '\\' || c.is_control(), "_"))
            .or_default() += value;
    }
    Values::Labelled(kind, label, sums.into_iter().collect())
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for (name, help, values) in &self.0 {
            match values {
                Values::Plain(value) => encoder
                    .encode_descriptor(name, help, None, MetricType::Gauge)?
                    .encode_gauge(value)?,
                Values::Count(count) => encoder
                    .encode_descriptor(name, help, None, MetricType::Counter)?
                    .encode_counter::<NoLabelSet, _, f64>(count, None)?,
                Values::Histogram(sum, buckets) => {
                    let count = buckets.iter().map(|(_, count)| count).sum();
                    encoder
                        .encode_descriptor(name, help, None, MetricType::Histogram)?
                        .encode_histogram::<NoLabelSet>(*sum, count, buckets, None)?;
                }
                Values::Labelled(kind, label, values) => {
                    let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
                    for (name, value) in values {
                        let labels = [(*label, name.as_str())];
                        match kind {
                            MetricType::Counter => family
                                .encode_family(&labels)?
                                .encode_counter::<NoLabelSet, _, f64>(value, None)?,
                            _ => family.encode_family(&labels)?.encode_gauge(value)?,
                        }
                    }
                }
            }
        }
        Ok(())
    }
}
