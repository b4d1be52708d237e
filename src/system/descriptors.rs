//! How the limit on open files is divided, so that no part of the server can use up what another
//! needs.

use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The limit on open files. The first call raises it as far as allowed.
pub fn limit() -> usize {
    static LIMIT: LazyLock<usize> = LazyLock::new(|| {
        let maximum = getrlimit(Resource::Nofile).maximum;
        // If this fails, the current limit applies.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
    });
    *LIMIT
}

/// The number of descriptors for the connections of all sinks together.
pub fn for_sinks() -> usize {
    limit() / 4
}

/// The number of descriptors for the connections of API clients.
pub fn for_api() -> usize {
    (limit() / 8).min(512)
}

/// The number of descriptors for connections to the MO ports. Sinks seldom need their whole part of
/// a high limit, so only some of it is reserved.
pub fn for_ingest() -> usize {
    let for_files_and_mt = (limit() / 8).min(1536);
    limit() - for_sinks().min(1024) - for_api() - for_files_and_mt
}
