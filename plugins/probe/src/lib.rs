//! A plugin for testing the host. It does what its payload says, however unwise, and so
//! uses the raw bindings: the SDK's types rule most of this out.
//!
//! Settings, all optional: `tag` is echoed, `always` stands in for every payload, and
//! `reject` makes `configure` fail with that text.
//!
//! | Payload | Result |
//! |---|---|
//! | `echo`, or anything unknown | a record of all that the plugin was given |
//! | `error`, `warn` | the error `probe_error`, the warning `probe_warning` |
//! | `panic` | a panic in `explode` |
//! | `loop`, `alloc`, `recurse` | uses fuel, memory or stack without end |
//! | `log N`, `spin N` | N log lines or N rounds of work, then as `echo` |
//! | `json TEXT`, `position LAT LON`, `time MILLIS` | a record with that, unchecked |
//! | `records N`, `output N` | N records; one whose data is a JSON string of N bytes in all |
//! | `route a,b` | as `echo`, to those sinks |
//! | `count [LIFETIME]` | raises a decimal counter in the state, and reports it |
//! | `state N`, `clear` | sets N bytes of state; clears it |
//! | `mt [IMEI]` | an MT request with the payload `reply` |
//!
//! `encode` takes `{"text": TEXT, "priority": N, "count": true}`; only `text` is required.

#![cfg(target_arch = "wasm32")]

use std::hint::black_box;
use std::str::FromStr;
use std::sync::OnceLock;

use burstline_plugin::guest::bindings::burstline::plugin::log::{Level, log};
use burstline_plugin::guest::bindings::burstline::plugin::types::{
    Decoded, Encoded, Message, Mode, MtRequest, NewState, Position, Problem, Record, Source,
    StateChange,
};
use burstline_plugin::guest::bindings::exports::burstline::plugin::codec::Guest;
use burstline_plugin::guest::{bindings, report_panics};
use serde::Deserialize;
use serde_json::json;

const HOUR: u32 = 3600;

static SETTINGS: OnceLock<Settings> = OnceLock::new();

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    tag: Option<String>,
    always: Option<String>,
    reject: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Command {
    text: String,
    priority: Option<u8>,
    #[serde(default)]
    count: bool,
}

struct Probe;

bindings::export!(Probe with_types_in bindings);

impl Guest for Probe {
    fn configure(settings: String) -> Result<(), String> {
        report_panics();
        let settings: Settings = serde_json::from_str(&settings).map_err(|why| why.to_string())?;
        if let Some(why) = settings.reject {
            return Err(why);
        }
        SETTINGS.set(settings).map_err(|_| "configured twice".into())
    }

    fn decode(message: Message) -> Result<Decoded, Problem> {
        let settings = SETTINGS.get().expect("the host calls configure first");
        let payload = String::from_utf8_lossy(&message.payload);
        let line = settings.always.as_deref().unwrap_or(&payload);
        let (verb, argument) = line.split_once(' ').unwrap_or((line, ""));
        let given = Some(argument).filter(|argument| !argument.is_empty());

        let mut decoded = Decoded {
            records: Vec::new(),
            routes: None,
            mt: Vec::new(),
            state: StateChange::Keep,
            warnings: Vec::new(),
        };
        let mut record =
            Record { kind: verb.into(), time: None, position: None, data: "{}".into() };
        let mut copies = 1;
        let echo = || echo(&message, settings);
        match verb {
            "error" => return Err(problem("probe_error", "the probe failed, as asked")),
            "warn" => decoded.warnings.push(problem("probe_warning", "the probe warned, as asked")),
            "panic" => explode(),
            "loop" => loop {
                black_box(());
            },
            "alloc" => hoard(),
            "recurse" => recurse(),
            "log" => {
                (0..number::<u32>(argument)?).for_each(|n| log(Level::Info, &format!("line {n}")));
                record = echo();
            }
            "spin" => {
                (0..number::<u64>(argument)?).for_each(|round| _ = black_box(round));
                record = echo();
            }
            "json" => record.data = argument.into(),
            "position" => {
                let (north, east) = argument.split_once(' ').unwrap_or((argument, ""));
                let (latitude, longitude) = (number(north)?, number(east)?);
                record.position = Some(Position { latitude, longitude });
            }
            "time" => record.time = Some(number(argument)?),
            "records" => copies = number(argument)?,
            "output" => {
                let letters = number::<usize>(argument)?.saturating_sub(2);
                record.data = ["\"", &"x".repeat(letters), "\""].concat();
            }
            "route" => {
                decoded.routes = Some(argument.split_terminator(',').map(Into::into).collect());
                record = echo();
            }
            "count" => {
                let count = next_count(message.state.as_deref());
                decoded.state = set(count.to_string(), given.map_or(Ok(HOUR), number)?);
                record.data = json!({ "count": count }).to_string();
            }
            "state" => decoded.state = set("s".repeat(number(argument)?), HOUR),
            "clear" => decoded.state = StateChange::Clear,
            "mt" => decoded.mt.push(MtRequest { imei: given.map(Into::into), ..mt("reply") }),
            _ => record = echo(),
        }
        decoded.records = vec![record; copies];
        Ok(decoded)
    }

    fn encode(_: String, command: String, state: Option<Vec<u8>>) -> Result<Encoded, Problem> {
        let Command { text, priority, count } = serde_json::from_str(&command)
            .map_err(|why| problem("bad_command", &why.to_string()))?;
        let state = if count {
            set(next_count(state.as_deref()).to_string(), HOUR)
        } else {
            StateChange::Keep
        };
        Ok(Encoded { mt: MtRequest { priority, ..mt(&text) }, state })
    }
}

fn echo(message: &Message, settings: &Settings) -> Record {
    let session = &message.session;
    let data = json!({
        "tag": settings.tag,
        "imei": message.imei,
        "source": match message.source {
            Source::Directip => "directip",
            Source::Legacy => "legacy",
            Source::Email => "email",
            Source::File => "file",
        },
        "mode": match message.mode {
            Mode::Live => "live",
            Mode::Replay => "replay",
            Mode::Import => "import",
        },
        "received_at": message.received_at,
        "session": {
            "cdr": session.cdr,
            "status": session.status,
            "momsn": session.momsn,
            "mtmsn": session.mtmsn,
            "time": session.time,
        },
        "location": message.location.map(|at| {
            json!({ "latitude": at.latitude, "longitude": at.longitude, "cep_km": at.cep_km })
        }),
        "payload": hex::encode(&message.payload),
        "state": message.state.as_deref().map(String::from_utf8_lossy),
    });
    Record { kind: "echo".into(), time: None, position: None, data: data.to_string() }
}

#[inline(never)]
fn explode() -> ! {
    panic!("probe panicked");
}

/// Touches one byte a page, so that memory runs out long before fuel does.
fn hoard() -> ! {
    loop {
        let block = Box::leak(Box::<[u8]>::new_uninit_slice(1 << 20));
        block.iter_mut().step_by(4096).for_each(|byte| _ = byte.write(1));
        black_box(block);
    }
}

#[inline(never)]
fn recurse() {
    // The optimiser can neither see through this call nor turn it into a loop.
    black_box(recurse as fn())();
    black_box(());
}

fn next_count(state: Option<&[u8]>) -> u64 {
    state.and_then(|state| str::from_utf8(state).ok()?.parse().ok()).unwrap_or(0) + 1
}

fn number<T: FromStr>(text: &str) -> Result<T, Problem> {
    text.parse().map_err(|_| problem("bad_argument", &format!("`{text}` is not a fit number")))
}

fn problem(code: &str, message: &str) -> Problem {
    Problem { code: code.into(), message: message.into() }
}

fn set(value: String, lifetime_seconds: u32) -> StateChange {
    StateChange::Set(NewState { value: value.into(), lifetime_seconds })
}

fn mt(text: &str) -> MtRequest {
    burstline_plugin::Mt::new(text).into()
}
