//! Joins a [`Plugin`] to the component interface. Public only for `export!`.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;

use self::bindings::burstline::plugin::{log as wit_log, types as wit};
use self::bindings::exports::burstline::plugin::codec::Guest;
use crate::state::Change;
use crate::{
    Command, Level, Location, LocationUpdate, Message, Mode, Mt, Plugin, Position, Problem, Record,
    Session, Source, State, Timestamp, log, plugin,
};

#[allow(missing_docs, unsafe_code, reason = "generated")]
pub mod bindings {
    wit_bindgen::generate!({ path: "wit", world: "plugin", pub_export_macro: true });
}

thread_local! {
    // A static cannot be generic, so the plugin's type is erased here.
    static INSTANCE: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

/// Sends the message of any panic to the log, for the host to show with the trap.
pub fn report_panics() {
    std::panic::set_hook(Box::new(|panic| {
        let (file, line) = panic.location().map_or(("?", 0), |at| (at.file(), at.line()));
        let message = panic.payload_as_str().unwrap_or("no message");
        log(Level::Error, &format!("panicked at {file}:{line}: {message}"));
    }));
}

/// The exports of a component whose plugin is `P`.
pub struct Component<P>(PhantomData<P>);

impl<P: Plugin> Component<P> {
    fn call<T>(call: impl FnOnce(&P) -> Result<T, Problem>) -> Result<T, wit::Problem> {
        INSTANCE.with_borrow(|instance| {
            let plugin = instance.as_deref().and_then(<dyn Any>::downcast_ref);
            Ok(call(plugin.expect("the host calls configure first"))?)
        })
    }
}

impl<P: Plugin> Guest for Component<P> {
    fn configure(settings: String) -> Result<(), String> {
        report_panics();
        INSTANCE.set(Some(Box::new(plugin::configure::<P>(&settings)?)));
        Ok(())
    }

    fn decode(mut message: wit::Message) -> Result<wit::Decoded, wit::Problem> {
        let mut state = State::new(message.state.take());
        let decoded = Self::call(|plugin| plugin.decode(&message.into(), &mut state))?;
        Ok(wit::Decoded {
            records: convert_all(decoded.records),
            routes: decoded.routes,
            mt: convert_all(decoded.mt),
            state: state.into(),
            warnings: convert_all(decoded.warnings),
        })
    }

    fn encode(
        imei: String,
        json: String,
        state: Option<Vec<u8>>,
    ) -> Result<wit::Encoded, wit::Problem> {
        let mut state = State::new(state);
        let mt = Self::call(|plugin| plugin.encode(&Command { imei, json }, &mut state))?;
        Ok(wit::Encoded { mt: mt.into(), state: state.into() })
    }
}

fn convert_all<T, U: From<T>>(items: Vec<T>) -> Vec<U> {
    items.into_iter().map(U::from).collect()
}

impl From<wit::Message> for Message {
    fn from(message: wit::Message) -> Self {
        let timestamp = |millis| Timestamp::from_millisecond(millis).ok();
        let wit::Session { cdr, status, momsn, mtmsn, time } = message.session;
        Self {
            imei: message.imei,
            source: match message.source {
                wit::Source::Directip => Source::DirectIp,
                wit::Source::Legacy => Source::Legacy,
                wit::Source::Email => Source::Email,
                wit::Source::File => Source::File,
            },
            received_at: timestamp(message.received_at).unwrap_or_default(),
            mode: match message.mode {
                wit::Mode::Live => Mode::Live,
                wit::Mode::Replay => Mode::Replay,
                wit::Mode::Import => Mode::Import,
            },
            session: Session { cdr, status, momsn, mtmsn, time: time.and_then(timestamp) },
            location: message.location.map(|wit::Location { latitude, longitude, cep_km }| {
                Location { latitude, longitude, cep_km }
            }),
            payload: message.payload,
        }
    }
}

impl From<Record> for wit::Record {
    fn from(record: Record) -> Self {
        Self {
            kind: record.kind,
            time: record.time.map(Timestamp::as_millisecond),
            position: record.position.map(Into::into),
            data: record.json,
        }
    }
}

impl From<Position> for wit::Position {
    fn from(position: Position) -> Self {
        Self { latitude: position.latitude(), longitude: position.longitude() }
    }
}

impl From<Problem> for wit::Problem {
    fn from(problem: Problem) -> Self {
        Self { code: problem.code.into(), message: problem.message }
    }
}

impl From<State> for wit::StateChange {
    fn from(state: State) -> Self {
        match state.0 {
            Change::Keep(_) => Self::Keep,
            Change::Set { value, lifetime_seconds } => {
                Self::Set(wit::NewState { value, lifetime_seconds })
            }
            Change::Clear => Self::Clear,
        }
    }
}

impl From<Mt> for wit::MtRequest {
    fn from(mt: Mt) -> Self {
        Self {
            imei: mt.imei,
            payload: mt.payload,
            priority: mt.priority,
            flush: mt.flush,
            ring: mt.ring,
            location: mt.location.map(|location| match location {
                LocationUpdate::Position(at) => wit::LocationUpdate::Position(at.into()),
                LocationUpdate::Cell { lac, cell_id } => {
                    wit::LocationUpdate::Cell(wit::Cell { lac, cell_id })
                }
            }),
            assign_mtmsn: mt.assign_mtmsn,
            at_most_once: mt.at_most_once,
            expires_in_seconds: mt.expires_in_seconds,
        }
    }
}

impl From<Level> for wit_log::Level {
    fn from(level: Level) -> Self {
        match level {
            Level::Debug => Self::Debug,
            Level::Info => Self::Info,
            Level::Warn => Self::Warn,
            Level::Error => Self::Error,
        }
    }
}
