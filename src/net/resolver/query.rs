//! Lists of addresses from DNS, spelled and looked up as Thanos and Mimir do.
//!
//! These lookups ask the name servers directly, since the system's resolver knows no SRV records,
//! and hides addresses of a family that this machine has no route for.

use std::collections::HashSet;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use hickory_resolver::TokioResolver;
use hickory_resolver::net::NetError;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use tokio::time::timeout;

use super::lookups::count_lookup;
use crate::net::Address;
use crate::runtime::offload;

/// For one type of record, through all of the search list.
const QUESTION_TIMEOUT: Duration = Duration::from_secs(8);
const MAX_TARGETS_AT_ONCE: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DnsQueryKind {
    /// The name's A and AAAA records.
    Addresses,
    /// The A and AAAA records of each target of the name's SRV records.
    ServiceAddresses,
    /// The targets themselves.
    ServiceNames,
}

impl DnsQueryKind {
    pub const ALL: [Self; 3] = [Self::Addresses, Self::ServiceAddresses, Self::ServiceNames];

    /// What comes before the `+`.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Addresses => "dns",
            Self::ServiceAddresses => "dnssrv",
            Self::ServiceNames => "dnssrvnoa",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DnsQuery {
    kind: DnsQueryKind,
    name: String,
    /// For SRV records, this overrides each record's own.
    port: Option<u16>,
}

#[derive(Debug, thiserror::Error)]
pub enum DnsQueryError {
    #[error("cannot use /etc/resolv.conf: {0}")]
    Settings(NetError),
    #[error("no name server answered for {0}")]
    Unanswered(String),
    #[error("the lookup of {name} failed: {cause}")]
    Failed { name: String, cause: NetError },
}

impl DnsQuery {
    /// Reads what follows the `+`: `NAME:PORT`, or for SRV records also `NAME`.
    pub fn parse(kind: DnsQueryKind, text: &str) -> Option<Self> {
        let has_port = kind == DnsQueryKind::Addresses || text.contains(':');
        let address = if has_port {
            text.parse::<Address>()
        } else {
            format!("{text}:1").parse()
        };
        let Ok(Address::Tcp {
            host,
            port: port @ 1..,
        }) = address
        else {
            return None;
        };
        let is_name = match host.parse::<IpAddr>() {
            Ok(_) => kind == DnsQueryKind::Addresses,
            Err(_) => Name::from_ascii(&host).is_ok_and(|name| !name.is_root()),
        };
        is_name.then_some(Self {
            kind,
            name: host,
            port: has_port.then_some(port),
        })
    }

    pub fn kind(&self) -> DnsQueryKind {
        self.kind
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The addresses, in no order. A name that does not exist has none. `last` is the last answer
    /// that was used.
    pub async fn look_up(&self, last: &[Address]) -> Result<Vec<Address>, DnsQueryError> {
        let result = self.ask(last).await;
        count_lookup(result.as_ref().is_ok_and(|found| !found.is_empty()));
        result
    }

    async fn ask(&self, last: &[Address]) -> Result<Vec<Address>, DnsQueryError> {
        let own_port = self.port.unwrap_or_default();
        if let Ok(ip) = self.name.parse() {
            return Ok(vec![SocketAddr::new(ip, own_port).into()]);
        }
        let client = DnsClient::new(last).await?;
        if self.kind == DnsQueryKind::Addresses {
            return client.addresses(&self.name, own_port).await;
        }
        let records = client.records(&self.name, RecordType::SRV).await?;
        let mut targets = Vec::new();
        for record in records {
            // The root as a target says that there is no such service.
            if let RData::SRV(service) = record
                && !service.target.is_root()
                && let port @ 1.. = self.port.unwrap_or(service.port)
            {
                targets.push((service.target.to_ascii(), port));
            }
        }
        if self.kind == DnsQueryKind::ServiceNames {
            let address = |(name, port): (String, u16)| {
                let address = format!("{}:{port}", name.trim_end_matches('.')).parse();
                address.ok().filter(|it: &Address| it.port().is_some())
            };
            return Ok(targets.into_iter().filter_map(address).collect());
        }
        let lookups: Vec<_> = targets
            .iter()
            .map(|(name, port)| client.addresses(name, *port))
            .collect();
        let answers = stream::iter(lookups).buffer_unordered(MAX_TARGETS_AT_ONCE);
        answers.try_concat().await
    }
}

impl fmt::Display for DnsQuery {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = self.kind.prefix();
        let host = self.name.clone();
        match self.port {
            Some(port) => write!(formatter, "{prefix}+{}", Address::Tcp { host, port }),
            None => write!(formatter, "{prefix}+{host}"),
        }
    }
}

/// Lasts for one lookup, so that it remembers no answer and sees changes to the system's settings.
struct DnsClient {
    resolver: TokioResolver,
    /// The types of record that the last answer had.
    known_types: HashSet<RecordType>,
}

impl DnsClient {
    async fn new(last: &[Address]) -> Result<Self, DnsQueryError> {
        let read_settings = || TokioResolver::builder_tokio()?.build();
        let resolver = offload::run(read_settings).await;
        let record_type = |ip| match ip {
            IpAddr::V4(_) => RecordType::A,
            IpAddr::V6(_) => RecordType::AAAA,
        };
        let ips = last.iter().filter_map(Address::ip);
        Ok(Self {
            resolver: resolver.map_err(DnsQueryError::Settings)?,
            known_types: ips.map(record_type).collect(),
        })
    }

    /// Some name servers fail every question for the family that they have no record of. That is
    /// passed over, unless the list had such addresses and would now lose them.
    async fn addresses(&self, name: &str, port: u16) -> Result<Vec<Address>, DnsQueryError> {
        let (v4, v6) = tokio::join!(
            self.records(name, RecordType::A),
            self.records(name, RecordType::AAAA)
        );
        let mut addresses = Vec::new();
        let mut passed_over = None;
        for (record_type, records) in [(RecordType::AAAA, v6), (RecordType::A, v4)] {
            match records {
                Ok(records) => {
                    let ips = records.iter().filter_map(RData::ip_addr);
                    addresses.extend(ips.map(|ip| Address::from(SocketAddr::new(ip, port))));
                }
                Err(error) if self.known_types.contains(&record_type) => return Err(error),
                Err(error) => passed_over = Some(error),
            }
        }
        match passed_over {
            Some(error) if addresses.is_empty() => Err(error),
            _ => Ok(addresses),
        }
    }

    async fn records(&self, name: &str, kind: RecordType) -> Result<Vec<RData>, DnsQueryError> {
        let question = async { self.resolver.lookup(Name::from_ascii(name)?, kind).await };
        let name = name.to_owned();
        match timeout(QUESTION_TIMEOUT, question).await {
            Ok(Ok(lookup)) => {
                let records = lookup.answers().iter();
                Ok(records.map(|record| record.data.clone()).collect())
            }
            Ok(Err(error)) if error.is_no_records_found() => Ok(Vec::new()),
            Ok(Err(NetError::Timeout)) | Err(_) => Err(DnsQueryError::Unanswered(name)),
            Ok(Err(cause)) => Err(DnsQueryError::Failed { name, cause }),
        }
    }
}
