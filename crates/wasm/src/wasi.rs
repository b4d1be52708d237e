//! As much of WASI 0.2 as a language's runtime needs to start and to print.
//!
//! There are no files, no environment and no input. Clocks stand still and random numbers are
//! fixed, because a plugin is a pure function. Everything else links, and traps if called. The
//! `wasmtime-wasi` crate would bring real files and sockets, to be switched off again.

use anyhow::anyhow;
use tracing::Level;
use wasmtime::StoreContextMut;
use wasmtime::component::types::ComponentItem;
use wasmtime::component::{
    ComponentNamedList, ComponentType, Linker, LinkerInstance, Lower, Resource, ResourceType,
};

use super::sandbox::{Sandbox, charge};

const MAX_HANDLES: usize = 1000;
const MAX_WRITE: u64 = 64 << 10;
const STDERR: u32 = 2;

/// A WASI resource. It is only a number, with no object behind it.
type Handle = Resource<()>;
type Context<'a> = StoreContextMut<'a, Sandbox>;
type Interface<'a> = LinkerInstance<'a, Sandbox>;
type Streamed<T> = (Result<T, StreamError>,);

#[derive(ComponentType, Lower)]
#[component(variant)]
enum StreamError {
    #[component(name = "last-operation-failed")]
    #[expect(dead_code, reason = "part of the type, though nothing here fails")]
    Failed(Handle),
    #[component(name = "closed")]
    Closed,
}

#[derive(ComponentType, Lower)]
#[component(record)]
struct Datetime {
    seconds: u64,
    nanoseconds: u32,
}

/// Provides the import `name`, if it is an interface of WASI 0.2.
pub(crate) fn link(
    linker: &mut Linker<Sandbox>,
    name: &str,
    import: &ComponentItem,
) -> anyhow::Result<bool> {
    let (Some((interface, _)), ComponentItem::ComponentInstance(items)) =
        (name.strip_prefix("wasi:").and_then(|name| name.split_once("@0.2.")), import)
    else {
        return Ok(false);
    };
    let engine = linker.engine().clone();
    let define = |linker: &mut Linker<Sandbox>| {
        let mut host = linker.instance(name)?;
        items.exports(&engine).try_for_each(|(item, export)| match export.ty {
            ComponentItem::ComponentFunc(_) => function(&mut host, interface, item),
            ComponentItem::Resource(_) => {
                host.resource(item, ResourceType::host::<()>(), |mut store, _| {
                    store.data_mut().handles -= 1;
                    Ok(())
                })
            }
            _ => Ok(()),
        })
    };
    define(linker).map(|()| true).map_err(|error| anyhow!("{error:#}"))
}

fn function(host: &mut Interface<'_>, interface: &str, name: &str) -> wasmtime::Result<()> {
    let short = name.rsplit('.').next().unwrap_or(name);
    match (interface, short) {
        ("cli/environment", "get-environment") => {
            constant(host, name, || (Vec::<(String, String)>::new(),))
        }
        ("cli/environment", "get-arguments") => constant(host, name, || (Vec::<String>::new(),)),
        ("cli/environment", "initial-cwd") => constant(host, name, || (None::<String>,)),
        ("filesystem/preopens", "get-directories") => {
            constant(host, name, || (Vec::<(Handle, String)>::new(),))
        }
        (_, "get-terminal-stdin" | "get-terminal-stdout" | "get-terminal-stderr") => {
            constant(host, name, || (None::<Handle>,))
        }
        ("clocks/monotonic-clock", "now" | "resolution") => constant(host, name, || (1_u64,)),
        ("clocks/wall-clock", "now" | "resolution") => {
            constant(host, name, || (Datetime { seconds: 0, nanoseconds: 1 },))
        }
        (_, "get-random-u64" | "get-insecure-random-u64") => {
            constant(host, name, || (0x9e37_79b9_7f4a_7c15_u64,))
        }
        ("random/insecure-seed", _) => constant(host, name, || ((1_u64, 2_u64),)),
        (_, "get-random-bytes" | "get-insecure-random-bytes") => {
            host.func_wrap(name, |mut store, (len,): (u64,)| {
                let len = len.min(MAX_WRITE) as usize;
                charge(&mut store, len)?;
                Ok(((0..len).map(|index| (index * 151 + 7) as u8).collect::<Vec<_>>(),))
            })
        }
        (_, "get-stdin" | "get-stdout") => host.func_wrap(name, |store, ()| open(store, 0)),
        (_, "get-stderr") => host.func_wrap(name, |store, ()| open(store, STDERR)),
        ("io/streams", "subscribe") => host.func_wrap(name, |store, _: (Handle,)| open(store, 0)),
        ("io/poll", "block") => {
            host.func_wrap(name, |mut store, _: (Handle,)| charge(&mut store, 0))
        }
        ("io/streams", "check-write") => {
            host.func_wrap(name, |store, _: (Handle,)| streamed(store, Ok(MAX_WRITE)))
        }
        ("io/streams", "flush" | "blocking-flush") => {
            host.func_wrap(name, |store, _: (Handle,)| streamed(store, Ok(())))
        }
        ("io/streams", "read" | "blocking-read") => host
            .func_wrap(name, |store, _: (Handle, u64)| {
                streamed::<Vec<u8>>(store, Err(StreamError::Closed))
            }),
        ("io/streams", "write" | "blocking-write-and-flush") => {
            host.func_wrap(name, |mut store, (stream, bytes): (Handle, Vec<u8>)| {
                charge(&mut store, bytes.len())?;
                store
                    .data_mut()
                    .print(if stream.rep() == STDERR { Level::ERROR } else { Level::INFO }, &bytes);
                streamed(store, Ok(()))
            })
        }
        _ => {
            let called = format!("wasi:{interface} `{name}`");
            host.func_new(name, move |_, _, _, _| {
                wasmtime::bail!("the plugin called {called}; a plugin cannot exit, wait, or use files or a network")
            })
        }
    }
}

fn constant<T>(host: &mut Interface<'_>, name: &str, value: fn() -> T) -> wasmtime::Result<()>
where
    T: ComponentNamedList + Lower + 'static,
{
    host.func_wrap(name, move |mut store, ()| charge(&mut store, 0).map(|()| value()))
}

fn streamed<T>(
    mut store: Context<'_>,
    outcome: Result<T, StreamError>,
) -> wasmtime::Result<Streamed<T>> {
    charge(&mut store, 0).map(|()| (outcome,))
}

fn open(mut store: Context<'_>, number: u32) -> wasmtime::Result<(Handle,)> {
    charge(&mut store, 0)?;
    store.data_mut().handles += 1;
    wasmtime::ensure!(
        store.data().handles <= MAX_HANDLES,
        "the plugin holds more than {MAX_HANDLES} WASI handles"
    );
    Ok((Resource::new_own(number),))
}
