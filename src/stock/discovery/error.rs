//! Why a source gave no list.

use crate::config::value::ValueError;
use crate::net::resolver::DnsQueryError;
use crate::placement::ring::RingError;
use crate::stock::error::{StockError, UnexpectedReply};

/// Each message follows the source's name, and so calls the source "it".
#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    #[error("it lists nothing")]
    Empty,
    #[error("it gave version {given} of its list, after version {known}")]
    Outdated { given: u64, known: u64 },
    #[error("no answer in time")]
    Timeout,
    #[error(transparent)]
    Dns(#[from] DnsQueryError),

    #[error(transparent)]
    Endpoint(#[from] StockError),
    #[error(
        "it knows neither of ElastiCache's requests; give the cluster's configuration endpoint"
    )]
    NotElastiCache,
    #[error("its list is malformed: {0}")]
    Malformed(UnexpectedReply),
    #[error("its list is too long")]
    TooLong,

    #[error("no ZooKeeper server gave a session ({0})")]
    NoSession(zookeeper_client::Error),
    #[error("ZooKeeper has no {0}")]
    NoService(String),
    #[error("ZooKeeper did not list {path}: {cause}")]
    Unlisted {
        path: String,
        cause: zookeeper_client::Error,
    },
}

/// Why a command has no servers or nodes to act on.
#[derive(Debug, thiserror::Error)]
pub enum ResolveError {
    #[error(transparent)]
    List(#[from] ValueError),
    #[error("cannot look up {name}: {cause}")]
    Source {
        name: String,
        cause: Box<SourceError>,
    },
    #[error("the servers that were looked up make no pool: {0}")]
    Ring(#[from] RingError),
    #[error("cannot start the lookups: {0}")]
    Runtime(std::io::ErrorKind),
}
