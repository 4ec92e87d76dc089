//! A pool's servers as they are written, where an entry is one server or a source of several, and
//! how the sources' answers make that one list.

use std::collections::HashSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::value::{self, ServerSource, ValueError};
use crate::net::Address;
use crate::net::resolver::DnsQueryKind;
use crate::placement::ring::{Distribution, Server};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ServerEntry {
    Fixed(Address, Server),
    /// Each server that the source gives has this weight.
    Source(ServerSource, u32),
}

/// A server as a source gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FoundServer {
    pub host: String,
    pub port: u16,
    /// The host's address, from a source that gives both.
    pub ip: Option<IpAddr>,
}

/// What one source gives, in the order that counts.
pub type FoundServers = Arc<[FoundServer]>;

impl FoundServer {
    /// `None` for a Unix socket, which no source may name.
    pub fn at(address: Address) -> Option<Self> {
        let ip = None;
        match address {
            Address::Tcp { port: 0, .. } | Address::Unix(_) => None,
            Address::Tcp { host, port } => Some(Self { host, port, ip }),
        }
    }

    pub fn address(&self) -> Address {
        Address::Tcp {
            host: self.host.clone(),
            port: self.port,
        }
    }

    fn address_by_ip(&self) -> Address {
        match self.ip {
            Some(ip) => SocketAddr::new(ip, self.port).into(),
            None => self.address(),
        }
    }
}

impl ServerEntry {
    /// `ADDRESS[:WEIGHT] [NAME]`, or `SOURCE[:WEIGHT]`.
    pub fn parse(text: &str) -> Result<Self, ValueError> {
        let error = match value::source(text) {
            Ok(Some(source)) => return Ok(Self::Source(source, 1)),
            Ok(None) => {
                let (address, server) = value::server(text)?;
                return Ok(Self::Fixed(address, server));
            }
            Err(error) => error,
        };
        let source_before = |(before, after)| Some((value::source(before).ok()??, after));
        let text = text.trim();
        if let Some((source, weight)) = text.rsplit_once(':').and_then(source_before) {
            return Ok(Self::Source(source, value::weight(weight)?));
        }
        match text.split_once(' ').and_then(source_before) {
            Some(_) => Err(ValueError::NamedSource(text.to_owned())),
            None => Err(error),
        }
    }

    pub fn source(&self) -> Option<&ServerSource> {
        match self {
            Self::Source(source, _) => Some(source),
            Self::Fixed(..) => None,
        }
    }

    /// The server, or for a source one that is like those it will give. With such stand-ins a
    /// pool's settings can be checked before any lookup. `index` tells them apart.
    pub(super) fn server_or_stand_in(&self, index: usize) -> (Address, Server) {
        let (source, weight) = match self {
            Self::Fixed(address, server) => return (address.clone(), server.clone()),
            Self::Source(source, weight) => (source, *weight),
        };
        let host = match source {
            ServerSource::Dns(query) if query.kind() == DnsQueryKind::ServiceNames => {
                query.name().to_owned()
            }
            _ => Ipv4Addr::UNSPECIFIED.to_string(),
        };
        let port = index as u16;
        let server = Server {
            weight,
            ..Server::new(&host, Some(port))
        };
        (Address::Tcp { host, port }, server)
    }
}

/// As it would be given to `--servers`.
impl fmt::Display for ServerEntry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (text, weight, name) = match self {
            Self::Fixed(address, server) => (address.to_string(), server.weight, &server.name),
            Self::Source(source, weight) => (source.to_string(), *weight, &None),
        };
        formatter.write_str(&text)?;
        if weight != 1 {
            write!(formatter, ":{weight}")?;
        }
        name.iter()
            .try_for_each(|name| write!(formatter, " {name}"))
    }
}

pub fn default_distribution(entries: &[ServerEntry]) -> Distribution {
    let mut sources = entries.iter().filter_map(ServerEntry::source);
    if sources.any(|source| matches!(source, ServerSource::ZooKeeper { .. })) {
        Distribution::Arcus
    } else {
        Distribution::Ketama
    }
}

/// Puts each source's servers in its place, leaving out those that the list has already. `answers`
/// has one item for each source.
pub(super) fn expand(
    entries: &[ServerEntry],
    answers: &[FoundServers],
    distribution: Distribution,
    uses_tls: bool,
) -> Vec<(Address, Server)> {
    let mut listed = HashSet::new();
    for entry in entries {
        if let ServerEntry::Fixed(address, _) = entry {
            listed.insert(address.clone());
        }
    }
    // Java's clients hash the address that they connect to.
    let is_java = matches!(
        distribution,
        Distribution::Spymemcached | Distribution::Arcus
    );
    let mut answers = answers.iter();
    let mut servers = Vec::new();
    for entry in entries {
        let (source, weight) = match entry {
            ServerEntry::Source(source, weight) => (source, *weight),
            ServerEntry::Fixed(address, server) => {
                servers.push((address.clone(), server.clone()));
                continue;
            }
        };
        let places_by_ip = is_java
            || matches!(source, ServerSource::ElastiCache { places_by_ip, .. } if *places_by_ip);
        for found in answers.next().into_iter().flat_map(|answer| answer.iter()) {
            let (by_name, by_ip) = (found.address(), found.address_by_ip());
            if !listed.insert(by_name.clone()) {
                continue;
            }
            let host = match found.ip {
                Some(ip) if places_by_ip => ip.to_string(),
                _ => found.host.clone(),
            };
            let server = Server {
                weight,
                ..Server::new(host, Some(found.port))
            };
            // A certificate is for the name.
            servers.push((if uses_tls { by_name } else { by_ip }, server));
        }
    }
    servers
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries(texts: &[&str]) -> Vec<ServerEntry> {
        let parsed = texts.iter().map(|text| ServerEntry::parse(text).unwrap());
        parsed.collect()
    }

    fn found(addresses: &[&str]) -> FoundServers {
        let server = |text: &&str| FoundServer::at(text.parse().unwrap()).unwrap();
        addresses.iter().map(server).collect()
    }

    #[test]
    fn entries_read_back_and_a_source_takes_no_name() {
        let texts = ["a:1:2 one", "dns+a:1:3", "dnssrv+a:1", "zookeeper+a:1/b:2"];
        let parsed = entries(&texts);
        assert_eq!(
            Vec::from_iter(parsed.iter().map(ToString::to_string)),
            texts
        );
        assert!(matches!(parsed[2], ServerEntry::Source(_, 1)));
        for (text, reason) in [("dns+a:1 one", "takes no name"), ("dns+a:1:0", "weight")] {
            let error = ServerEntry::parse(text).unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
    }

    #[test]
    fn sources_expand_in_place_and_repeat_no_server() {
        let list = entries(&["dns+x:1:2", "b:1", "dns+y:1"]);
        let answers = [found(&["a:1", "b:1", "c:1"]), found(&["c:1", "d:1"])];
        let servers = expand(&list, &answers, Distribution::Ketama, false);
        let weights = servers.iter().map(|(_, it)| (it.host.as_str(), it.weight));
        let expected = [("a", 2), ("c", 2), ("b", 1), ("d", 1)];
        assert_eq!(Vec::from_iter(weights), expected);
    }

    #[test]
    fn an_elasticache_node_is_hashed_and_dialled_by_name_or_by_address() {
        use Distribution::{Ketama, Spymemcached};
        let node = FoundServer {
            ip: Some([10, 0, 0, 1].into()),
            ..found(&["node:1"])[0].clone()
        };
        for (source, distribution, uses_tls, dialled, hashed) in [
            ("elasticache+a:1", Ketama, false, "10.0.0.1:1", "node"),
            ("elasticache+a:1", Ketama, true, "node:1", "node"),
            ("elasticache+a:1", Spymemcached, true, "node:1", "10.0.0.1"),
            ("elasticacheip+a:1", Ketama, false, "10.0.0.1:1", "10.0.0.1"),
        ] {
            let answers = [[node.clone()].into()];
            let servers = expand(&entries(&[source]), &answers, distribution, uses_tls);
            assert_eq!(servers[0].0.to_string(), dialled);
            assert_eq!(servers[0].1.host, hashed);
        }
    }
}
