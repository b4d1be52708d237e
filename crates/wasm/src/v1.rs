//! The adapter for `burstline:plugin@1.0.0`, which `wit/plugin.wit` defines.

use std::time::Duration;

use anyhow::{anyhow, bail};
use bindings::burstline::plugin::{log, types as wit};
use burstline_core::event::{Event, LocationUpdate, MtRequest, Position, Problem, Source};
use burstline_core::text;
use burstline_core::time::Time;
use burstline_directip::Imei;
use tracing::Level;
use wasmtime::Store;
use wasmtime::component::{Component, Linker};

use super::output::UncheckedRecord;
use super::sandbox::{Sandbox, charge};
use super::{Decoded, Encoded, Mode, StateChange};

mod bindings {
    wasmtime::component::bindgen!({ path: "wit", world: "plugin" });
}

pub(crate) type Ready = bindings::PluginPre<Sandbox>;
pub(crate) type Exports = bindings::Plugin;

const CODEC: &str = "burstline:plugin/codec";
const VERSION: &str = "1.0.0";
const FIX: &str = "build it against the wit/plugin.wit that `burstline plugin new` writes";

pub(crate) fn check_exports(component: &Component) -> anyhow::Result<()> {
    let shape = component.component_type();
    let mut versions =
        shape.exports(component.engine()).filter_map(|(name, _)| name.strip_prefix(CODEC));
    match versions.next().map(|version| version.trim_start_matches('@')) {
        Some(VERSION) => Ok(()),
        Some(other) => bail!(
            "it was built for version `{}` of the plugin interface, and this release serves \
             {VERSION}; run a newer burstline, or {FIX}",
            text::one_line(other)
        ),
        None => bail!("it does not export {CODEC}@{VERSION}; {FIX}"),
    }
}

/// Provides the import `name`, if it belongs to this interface.
pub(crate) fn link(linker: &mut Linker<Sandbox>, name: &str) -> anyhow::Result<bool> {
    if name == "burstline:plugin/log@1.0.0" {
        let define = |linker: &mut Linker<Sandbox>| {
            linker.instance(name)?.func_wrap(
                "log",
                |mut store, (level, line): (log::Level, String)| {
                    charge(&mut store, line.len())?;
                    let level = match level {
                        log::Level::Debug => Level::DEBUG,
                        log::Level::Info => Level::INFO,
                        log::Level::Warn => Level::WARN,
                        log::Level::Error => Level::ERROR,
                    };
                    store.data_mut().log(level, &line);
                    Ok(())
                },
            )
        };
        define(linker).map_err(|error| anyhow!("{error:#}"))?;
        return Ok(true);
    }
    // Some toolchains also import the interface's types one by one.
    Ok(name == "burstline:plugin/types@1.0.0")
}

pub(crate) fn prepare(linker: &Linker<Sandbox>, component: &Component) -> anyhow::Result<Ready> {
    let ready = linker.instantiate_pre(component).and_then(Ready::new);
    ready.map_err(|error| anyhow!("it does not fit the plugin interface: {error:#}; {FIX}"))
}

pub(crate) fn configure(
    store: &mut Store<Sandbox>,
    exports: &Exports,
    settings: &String,
) -> wasmtime::Result<Result<(), String>> {
    exports.burstline_plugin_codec().call_configure(store, settings)
}

pub(crate) fn decode(
    store: &mut Store<Sandbox>,
    exports: &Exports,
    event: &Event<'_>,
    mode: Mode,
    state: Option<&[u8]>,
) -> wasmtime::Result<Result<Decoded<UncheckedRecord>, Problem>> {
    let session = event.session.unwrap_or_default();
    let message = wit::Message {
        imei: event.imei.as_ref().map(Imei::as_str).unwrap_or_default().to_owned(),
        source: match event.source {
            Source::DirectIp => wit::Source::Directip,
            Source::Legacy => wit::Source::Legacy,
            Source::Email => wit::Source::Email,
            Source::File => wit::Source::File,
        },
        received_at: event.received_at.millis(),
        mode: match mode {
            Mode::Live => wit::Mode::Live,
            Mode::Replay => wit::Mode::Replay,
            Mode::Import => wit::Mode::Import,
        },
        session: wit::Session {
            cdr: session.cdr,
            status: session.status,
            momsn: session.momsn,
            mtmsn: session.mtmsn,
            time: session.time.map(Time::millis),
        },
        location: event.location.map(|at| wit::Location {
            latitude: at.latitude,
            longitude: at.longitude,
            cep_km: at.cep_km,
        }),
        payload: event.payload.to_vec(),
        state: state.map(<[u8]>::to_vec),
    };
    let outcome = exports.burstline_plugin_codec().call_decode(store, &message)?;
    Ok(outcome.map_err(Problem::from).map(|decoded| Decoded {
        records: decoded.records.into_iter().map(UncheckedRecord::from).collect(),
        routes: decoded.routes,
        mt: decoded
            .mt
            .into_iter()
            .map(|mut request| (request.imei.take(), request.into()))
            .collect(),
        state: decoded.state.into(),
        warnings: decoded.warnings.into_iter().map(Problem::from).collect(),
    }))
}

pub(crate) fn encode(
    store: &mut Store<Sandbox>,
    exports: &Exports,
    imei: Imei,
    command: &str,
    state: Option<&[u8]>,
) -> wasmtime::Result<Result<Encoded, Problem>> {
    let outcome = exports.burstline_plugin_codec().call_encode(
        store,
        imei.as_str(),
        &command.to_owned(),
        state,
    )?;
    Ok(outcome.map_err(Problem::from).and_then(|wit::Encoded { mt, state }| {
        if mt.imei.as_deref().is_some_and(|named| named != imei.as_str()) {
            return Err(Problem::new(
                "wrong_device",
                "`encode` may address only the device that it was called for",
            ));
        }
        Ok(Encoded { mt: mt.into(), state: state.into() })
    }))
}

impl From<wit::Problem> for Problem {
    fn from(problem: wit::Problem) -> Self {
        Self { code: problem.code.into(), message: problem.message }
    }
}

impl From<wit::Position> for Position {
    fn from(wit::Position { latitude, longitude }: wit::Position) -> Self {
        Self { latitude, longitude }
    }
}

impl From<wit::Record> for UncheckedRecord {
    fn from(wit::Record { kind, time, position, data }: wit::Record) -> Self {
        Self { kind, time, position: position.map(Position::from), data }
    }
}

impl From<wit::StateChange> for StateChange {
    fn from(change: wit::StateChange) -> Self {
        match change {
            wit::StateChange::Keep => Self::Keep,
            wit::StateChange::Set(wit::NewState { value, lifetime_seconds }) => {
                Self::Set { value, lifetime: Duration::from_secs(lifetime_seconds.into()) }
            }
            wit::StateChange::Clear => Self::Clear,
        }
    }
}

impl From<wit::MtRequest> for MtRequest {
    fn from(request: wit::MtRequest) -> Self {
        Self {
            payload: request.payload,
            priority: request.priority,
            flush: request.flush,
            ring: request.ring,
            location: request.location.map(|update| match update {
                wit::LocationUpdate::Position(position) => {
                    LocationUpdate::Position(position.into())
                }
                wit::LocationUpdate::Cell(wit::Cell { lac, cell_id }) => {
                    LocationUpdate::Cell { lac, cell_id }
                }
            }),
            assign_mtmsn: request.assign_mtmsn,
            at_most_once: request.at_most_once,
            expires_in: request.expires_in_seconds,
        }
    }
}
