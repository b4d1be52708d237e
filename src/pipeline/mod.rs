//! The stages after the journal: decoding, delivery to sinks, and MT messages.
//!
//! Each stage follows a log with a cursor. In a cluster, it works on this node's partitions only.

pub mod decode;
pub mod delivery;
pub mod mt;
pub mod owner;
