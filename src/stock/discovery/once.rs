//! Looks a list up once, for a command. A command acts on all of a pool or on none of it, so a
//! source that fails or is empty is an error.

use std::panic::resume_unwind;
use std::{io, thread};

use futures_util::future::{join_all, try_join_all};

use super::error::ResolveError;
use super::lookup::SourceLookup;
use crate::config::value::{self, NodeSeed, ServerSource};
use crate::config::{Backend, DiscoveredPool, FoundServers, ServerAccess, StockConfig};
use crate::placement::ring::Placement;

async fn look_up(
    source: &ServerSource,
    access: &ServerAccess,
) -> Result<FoundServers, ResolveError> {
    let answer = SourceLookup::new(source, access).look_up().await;
    answer.map_err(|cause| ResolveError::Source {
        name: source.to_string(),
        cause: cause.into(),
    })
}

async fn resolve_pool(pool: &DiscoveredPool) -> Result<StockConfig, ResolveError> {
    let access = pool.access();
    let lookups: Vec<_> = pool.sources().map(|it| look_up(it, &access)).collect();
    Ok(pool.resolve(&try_join_all(lookups).await?)?)
}

/// Turns each [`Backend::Discovered`] into [`Backend::Servers`], and returns how that went for each
/// backend. The lookups have a thread of their own, so the caller may or may not be in a runtime.
pub fn resolve_blocking(backends: Vec<&mut Backend>) -> Vec<Result<(), ResolveError>> {
    let count = backends.len();
    let resolve = async |backend: &mut Backend| {
        if let Backend::Discovered(pool) = backend {
            *backend = Backend::Servers(resolve_pool(pool).await?);
        }
        Ok(())
    };
    let run = || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build()?;
        let results = runtime.block_on(join_all(backends.into_iter().map(resolve)));
        runtime.shutdown_background();
        io::Result::Ok(results)
    };
    let results = thread::scope(|scope| {
        let lookups = thread::Builder::new().spawn_scoped(scope, run)?;
        lookups.join().unwrap_or_else(|panic| resume_unwind(panic))
    });
    results.unwrap_or_else(|error| {
        let failed = |_| Err(ResolveError::Runtime(error.kind()));
        (0..count).map(failed).collect()
    })
}

/// The pool for a list as `--servers` takes it. With no placement, the list has its default.
pub async fn resolve_list(
    placement: Option<Placement>,
    servers: &[impl AsRef<str>],
) -> Result<StockConfig, ResolveError> {
    match Backend::servers(placement, servers)? {
        Backend::Servers(servers) => Ok(servers),
        Backend::Discovered(pool) => resolve_pool(&pool).await,
        Backend::Cluster(_) => unreachable!("a list of servers is no cluster"),
    }
}

/// The addresses for a list as `--cluster` takes it. Any one node will do, so this fails only if
/// there is none.
pub async fn resolve_nodes(seeds: &[String]) -> Result<Vec<String>, ResolveError> {
    let resolve_seed = async |seed: &String| match value::node_seed(seed)? {
        NodeSeed::Address(_) => Ok(vec![seed.clone()]),
        NodeSeed::Dns(query) => {
            let found = look_up(&ServerSource::Dns(query), &ServerAccess::default()).await?;
            Ok(found.iter().map(|it| it.address().to_string()).collect())
        }
    };
    let mut addrs = Vec::new();
    let mut failure = None;
    for result in join_all(seeds.iter().map(resolve_seed)).await {
        match result {
            Ok(found) => addrs.extend(found),
            Err(error) => failure = Some(error),
        }
    }
    match failure {
        Some(error) if addrs.is_empty() => Err(error),
        _ => Ok(addrs),
    }
}
