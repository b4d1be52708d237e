//! The catalog: customers, their devices, sinks and tokens, as plain values.

pub mod claims;
pub mod customer;
pub mod plugin;
pub mod settings;
pub mod sink;
pub mod token;
