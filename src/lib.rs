//! A durable, decoding DirectIP server for Iridium Short Burst Data.
//!
//! This package is a program, and promises no Rust API. `ARCHITECTURE.md` is the map.

// Every module is private, so `pub` within one already means the crate at most.
#![allow(unreachable_pub)]

mod catalog;
mod checked_file;
#[doc(hidden)]
pub mod cli;
mod cluster;
mod config;
mod data_dir;
mod decode;
mod devices;
mod event_log;
mod formats;
mod http;
mod index;
mod journal;
mod maintenance;
mod mt;
mod net;
mod owners;
mod server;
mod sink;
mod sinks;
mod slot_cursors;
mod sources;
mod storage;
mod system;
mod telemetry;
