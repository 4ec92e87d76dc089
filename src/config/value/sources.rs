//! Entries of a list that stand for servers or nodes which are looked up: `dns+HOST:PORT` and the
//! like.

use std::fmt;

use super::error::{MAX_NAME, ValueError};
use super::scalar::one_of;
use super::servers::{remote_address, source_prefix, tcp_address};
use crate::net::Address;
use crate::net::resolver::{DnsQuery, DnsQueryKind};

const ELASTICACHE: &str = "elasticache";
const ELASTICACHE_BY_IP: &str = "elasticacheip";
const ZOOKEEPER: &str = "zookeeper";

/// Where a list of stock servers comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ServerSource {
    Dns(DnsQuery),
    ElastiCache {
        /// The cluster's configuration endpoint.
        endpoint: Address,
        /// Keys are placed by each node's IP address, and not by its name.
        places_by_ip: bool,
    },
    /// An ARCUS service.
    ZooKeeper {
        ensemble: Vec<Address>,
        service: String,
    },
}

/// One entry of `--cluster` or `--join`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NodeSeed {
    Address(Address),
    Dns(DnsQuery),
}

#[derive(Clone, Copy)]
enum SourceKind {
    Dns(DnsQueryKind),
    ElastiCache { places_by_ip: bool },
    ZooKeeper,
}

impl SourceKind {
    fn named(prefix: &str) -> Result<Self, ValueError> {
        let dns = DnsQueryKind::ALL.map(|kind| (kind.prefix(), Self::Dns(kind)));
        let others = [
            (
                ELASTICACHE,
                Self::ElastiCache {
                    places_by_ip: false,
                },
            ),
            (ELASTICACHE_BY_IP, Self::ElastiCache { places_by_ip: true }),
            (ZOOKEEPER, Self::ZooKeeper),
        ];
        one_of(prefix, dns.into_iter().chain(others))
    }

    /// What follows the `+`.
    fn form(self) -> &'static str {
        match self {
            Self::Dns(DnsQueryKind::Addresses) | Self::ElastiCache { .. } => "HOST:PORT",
            Self::Dns(_) => "NAME, with a name like _memcache._tcp.cache.example",
            Self::ZooKeeper => "HOST:PORT,.../SERVICE",
        }
    }

    fn parse(self, text: &str) -> Option<ServerSource> {
        Some(match self {
            Self::Dns(kind) => ServerSource::Dns(DnsQuery::parse(kind, text)?),
            Self::ElastiCache { places_by_ip } => ServerSource::ElastiCache {
                endpoint: tcp_address(text).ok()?,
                places_by_ip,
            },
            Self::ZooKeeper => {
                let (hosts, service) = text.split_once('/')?;
                let ensemble: Result<_, _> = hosts.split(',').map(tcp_address).collect();
                ServerSource::ZooKeeper {
                    ensemble: ensemble.ok()?,
                    service: is_service_code(service).then(|| service.to_owned())?,
                }
            }
        })
    }
}

fn is_service_code(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"/:,".contains(&byte);
    (1..=MAX_NAME).contains(&text.len())
        && text.bytes().all(is_allowed)
        && !matches!(text, "." | "..")
}

/// `None` for text that is not written as a source.
pub fn source(text: &str) -> Result<Option<ServerSource>, ValueError> {
    let Some((prefix, rest)) = source_prefix(text) else {
        return Ok(None);
    };
    let kind = SourceKind::named(prefix)?;
    let malformed = || ValueError::NotASource {
        text: text.to_owned(),
        form: format!("{prefix}+{}", kind.form()),
    };
    kind.parse(rest).map(Some).ok_or_else(malformed)
}

pub fn node_seed(text: &str) -> Result<NodeSeed, ValueError> {
    match source(text)? {
        None => remote_address(text).map(NodeSeed::Address),
        Some(ServerSource::Dns(query)) => Ok(NodeSeed::Dns(query)),
        Some(_) => Err(ValueError::SourceOfStockServers(text.to_owned())),
    }
}

/// A flag's value is split at its commas, which also stand between ZooKeeper's addresses. This puts
/// those together again.
pub fn rejoin_ensembles(items: &[impl AsRef<str>]) -> Vec<String> {
    let is_unfinished = |entry: &str| {
        source_prefix(entry)
            .is_some_and(|(prefix, rest)| prefix == ZOOKEEPER && !rest.contains('/'))
    };
    let mut entries: Vec<String> = Vec::new();
    for item in items.iter().map(AsRef::as_ref) {
        match entries.last_mut() {
            Some(last) if is_unfinished(last) => *last = format!("{last},{item}"),
            _ => entries.push(item.to_owned()),
        }
    }
    entries
}

impl fmt::Display for ServerSource {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dns(query) => query.fmt(formatter),
            Self::ElastiCache {
                endpoint,
                places_by_ip: false,
            } => write!(formatter, "{ELASTICACHE}+{endpoint}"),
            Self::ElastiCache { endpoint, .. } => {
                write!(formatter, "{ELASTICACHE_BY_IP}+{endpoint}")
            }
            Self::ZooKeeper { ensemble, service } => {
                let hosts: Vec<_> = ensemble.iter().map(Address::to_string).collect();
                write!(formatter, "{ZOOKEEPER}+{}/{service}", hosts.join(","))
            }
        }
    }
}

impl fmt::Display for NodeSeed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(formatter),
            Self::Dns(query) => query.fmt(formatter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_read_back_and_addresses_are_left_alone() {
        for text in [
            "dns+cache.example.:11211",
            "dns+[::1]:11211",
            "dnssrv+_memcache._tcp.cache",
            "dnssrvnoa+_memcache._tcp.cache:11212",
            "elasticache+a.cfg.example:11211",
            "elasticacheip+a.cfg.example:11211",
            "zookeeper+a:2181,[::1]:2182/my-service",
        ] {
            assert_eq!(source(text).unwrap().unwrap().to_string(), text);
        }
        for text in ["a:1", "/run/dns+a:1", "a+b.sock", "c++/socket"] {
            assert_eq!(source(text).unwrap(), None, "{text}");
        }
    }

    #[test]
    fn a_malformed_source_is_told_its_form() {
        for (text, advice) in [
            ("dns+cache", "dns+HOST:PORT"),
            ("dns+cache:0", "dns+HOST:PORT"),
            ("dns+a..b:1", "dns+HOST:PORT"),
            ("dns+http://a:1", "dns+HOST:PORT"),
            ("dnssrv+", "dnssrv+NAME"),
            ("dnssrv+10.0.0.1", "dnssrv+NAME"),
            ("dnssvr+a", "did you mean \"dnssrv\""),
            ("elasticache+cache", "elasticache+HOST:PORT"),
            ("zookeeper+a:2181", "/SERVICE"),
            ("zookeeper+a/service", "/SERVICE"),
            ("zookeeper+a:2181/arcus/cache_list/service", "/SERVICE"),
            ("zookeper+a:2181/service", "did you mean \"zookeeper\""),
        ] {
            let error = source(text).unwrap_err().to_string();
            assert!(error.contains(advice), "{error}");
        }
        let error = node_seed("elasticache+a:1").unwrap_err().to_string();
        assert!(error.contains("dns+"), "{error}");
    }

    #[test]
    fn an_ensemble_survives_the_commas_of_a_flag() {
        let items: Vec<_> = "a:1,zookeeper+b:2,c:3,d:4/one,e:5".split(',').collect();
        let entries = ["a:1", "zookeeper+b:2,c:3,d:4/one", "e:5"];
        assert_eq!(rejoin_ensembles(&items), entries);
    }
}
