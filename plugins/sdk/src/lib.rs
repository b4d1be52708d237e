//! Write a Burstline plugin in Rust: implement [`Plugin`], then call [`export!`].
//!
//! Everything here also builds natively, so `cargo test` needs no WebAssembly toolchain.
//!
//! ```
//! use burstline_plugin::testing::Device;
//! use burstline_plugin::{Decoded, Message, Plugin, Problem, Reader, Record, State, json};
//!
//! /// The fields are the customer's settings.
//! #[derive(serde::Deserialize)]
//! struct Thermometer {
//!     offset: f64,
//! }
//!
//! impl Plugin for Thermometer {
//!     fn decode(&self, message: &Message, _: &mut State) -> Result<Decoded, Problem> {
//!         if message.payload.is_empty() {
//!             return Ok(Decoded::default());
//!         }
//!         let tenths: i16 = Reader::new(&message.payload).be()?;
//!         let celsius = f64::from(tenths) / 10.0 + self.offset;
//!         Ok(Record::new("reading", &json!({ "celsius": celsius }))?.into())
//!     }
//! }
//!
//! burstline_plugin::export!(Thermometer);
//!
//! let mut device = Device::<Thermometer>::new(json!({ "offset": 0.5 })).unwrap();
//! let decoded = device.decode([0x00, 0xd2]).unwrap();
//! assert_eq!(decoded.records[0].data()["celsius"], 21.5);
//! assert_eq!(device.decode([0x00]).unwrap_err().code, "truncated");
//! ```
//!
//! The structs may gain fields, so start from a constructor or `default()` and set what differs.
//! [`Timestamp`] is that of `jiff` 1, and [`Value`] that of `serde_json` 1.

#![deny(missing_docs)]

mod decoded;
mod log;
mod message;
mod mt;
mod plugin;
mod problem;
mod reader;
mod state;

#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
pub mod guest;
pub mod testing;

pub use decoded::{Decoded, Position, Record, utc};
pub use jiff::Timestamp;
pub use log::{Level, log};
pub use message::{Location, Message, Mode, Session, Source};
pub use mt::{Command, LocationUpdate, Mt};
pub use plugin::Plugin;
pub use problem::Problem;
pub use reader::{BitReader, Number, Reader, Truncated};
pub use serde_json::{Value, json};
pub use state::State;

/// Makes a [`Plugin`] the one that this component exports. Does nothing in a native build.
#[macro_export]
macro_rules! export {
    ($plugin:ty) => {
        #[cfg(target_arch = "wasm32")]
        const _: () = {
            type Exported = $crate::guest::Component<$plugin>;
    $crate::guest::bindings::export!(Exported with_types_in $crate::guest::bindings);
        };
    };
}
