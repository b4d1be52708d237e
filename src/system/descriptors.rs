//! How the limit on open files is shared out, so that no part can use up what another needs.

use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The limit, after it is raised as far as allowed.
pub fn limit() -> usize {
    static LIMIT: LazyLock<usize> = LazyLock::new(|| {
        let maximum = getrlimit(Resource::Nofile).maximum;
        // If this fails, the limit as it stands is what counts.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
    });
    *LIMIT
}

/// For the connections of all sinks together.
pub fn for_sinks() -> usize {
    limit() / 4
}

/// For the connections of API clients.
pub fn for_api() -> usize {
    (limit() / 8).min(512)
}

/// For the connections to the MO ports. Sinks seldom need their whole share of a high limit, so only
/// a part of it is kept free.
pub fn for_ingest() -> usize {
    let for_files_and_mt = (limit() / 8).min(1536);
    limit() - for_sinks().min(1024) - for_api() - for_files_and_mt
}
