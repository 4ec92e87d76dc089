//! One source of any kind, with what it remembers from one lookup to the next.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::elasticache::ElastiCacheLookup;
use super::error::SourceError;
use super::zookeeper::ZooKeeperLookup;
use crate::config::value::ServerSource;
use crate::config::{FoundServer, FoundServers, ServerAccess};
use crate::net::Address;
use crate::net::resolver::DnsQuery;
use crate::placement::ring::natural_order;

/// With [`POLL_INTERVAL`], this keeps a change from taking more than 30 s.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(20);
pub const POLL_INTERVAL: Duration = Duration::from_secs(5);
/// For a source that tells of changes by itself, in case it has not.
const WATCHED_POLL_INTERVAL: Duration = Duration::from_secs(25);

pub enum SourceLookup {
    Dns { query: DnsQuery, last: Vec<Address> },
    ElastiCache(ElastiCacheLookup),
    ZooKeeper(ZooKeeperLookup),
}

impl SourceLookup {
    /// `access` is the pool's, since ElastiCache's endpoint is one of its servers.
    pub fn new(source: &ServerSource, access: &ServerAccess) -> Self {
        match source {
            ServerSource::Dns(query) => Self::Dns {
                query: query.clone(),
                last: Vec::new(),
            },
            ServerSource::ElastiCache { endpoint, .. } => {
                Self::ElastiCache(ElastiCacheLookup::new(endpoint.clone(), access.clone()))
            }
            ServerSource::ZooKeeper { ensemble, service } => {
                Self::ZooKeeper(ZooKeeperLookup::new(ensemble, service))
            }
        }
    }

    /// Never an empty list. The same servers always come in the same order.
    pub async fn look_up(&mut self) -> Result<FoundServers, SourceError> {
        let answer = timeout(LOOKUP_TIMEOUT, self.ask()).await;
        let servers = answer.map_err(|_| SourceError::Timeout)??;
        if servers.is_empty() {
            return Err(SourceError::Empty);
        }
        Ok(servers.into())
    }

    async fn ask(&mut self) -> Result<Vec<FoundServer>, SourceError> {
        match self {
            Self::Dns { query, last } => {
                let addresses = query.look_up(last).await?;
                if !addresses.is_empty() {
                    last.clone_from(&addresses);
                }
                let servers = addresses.into_iter().filter_map(FoundServer::at);
                Ok(in_natural_order(servers.collect()))
            }
            Self::ElastiCache(lookup) => lookup.look_up().await,
            Self::ZooKeeper(lookup) => lookup.look_up().await.map(in_natural_order),
        }
    }

    /// Waits until the list may have changed, after a lookup that was answered.
    pub async fn next_change(&mut self) {
        match self {
            Self::ZooKeeper(lookup) => drop(timeout(WATCHED_POLL_INTERVAL, lookup.changed()).await),
            _ => sleep(POLL_INTERVAL).await,
        }
    }
}

/// A server that is added to a numbered set comes last.
fn in_natural_order(mut servers: Vec<FoundServer>) -> Vec<FoundServer> {
    // Names that differ only in leading zeros are equal in natural order.
    servers.sort_by(|one, other| {
        natural_order(&one.host, &other.host)
            .then_with(|| (&one.host, one.port).cmp(&(&other.host, other.port)))
    });
    servers.dedup();
    servers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_order_of_an_answer_gives_one_list() {
        let sorted = [
            "10.0.0.9:900",
            "10.0.0.9:11211",
            "10.0.0.10:1",
            "cache-09.a:1",
            "cache-9.a:1",
            "cache-10.a:1",
        ];
        let sorted = sorted.map(|text| FoundServer::at(text.parse().unwrap()).unwrap());
        for seed in 0..20 {
            let mut answer = [&sorted[..], &sorted[..2]].concat();
            fastrand::Rng::with_seed(seed).shuffle(&mut answer);
            assert_eq!(in_natural_order(answer), sorted, "seed {seed}");
        }
    }
}
