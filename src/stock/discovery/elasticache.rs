//! ElastiCache's auto discovery, as a client. The endpoint answers either request with
//!
//! ```text
//! CONFIG cluster 0 LENGTH          or VALUE AmazonElastiCache:cluster 0 LENGTH
//! VERSION
//! NAME|IP|PORT NAME|IP|PORT ...    where IP may be empty
//!
//! END
//! ```

use std::net::IpAddr;
use std::time::Duration;

use super::error::SourceError;
use crate::config::{FoundServer, ServerAccess};
use crate::net::Address;
use crate::stock::connection::{StockConnection, UNAUTHENTICATED};
use crate::stock::error::{ConnectError, UnexpectedReply};

/// Each request, and how its reply starts. Engines before 1.4.14 know only the second.
const REQUESTS: [(&[u8], &[u8]); 2] = [
    (b"config get cluster\r\n", b"CONFIG "),
    (b"get AmazonElastiCache:cluster\r\n", b"VALUE "),
];
const REPLY_END: &[u8] = b"\nEND\r\n";
const STEP_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REPLY: usize = 1 << 20;
const READ_SIZE: usize = 16 << 10;

pub struct ElastiCacheLookup {
    endpoint: Address,
    access: ServerAccess,
    /// Of the last list that had a node.
    version: u64,
}

impl ElastiCacheLookup {
    pub fn new(endpoint: Address, access: ServerAccess) -> Self {
        Self {
            endpoint,
            access,
            version: 0,
        }
    }

    /// The nodes keep the endpoint's order, as they do in AWS's clients. The endpoint leads to any
    /// node, and one that lags gives a lower version.
    pub async fn look_up(&mut self) -> Result<Vec<FoundServer>, SourceError> {
        let (given, nodes) = parse(&self.fetch().await?)?;
        let known = self.version;
        if given < known {
            return Err(SourceError::Outdated { given, known });
        }
        if !nodes.is_empty() {
            self.version = given;
        }
        Ok(nodes)
    }

    /// The reply, without its first and last lines. Each request has a connection of its own, since
    /// a server may close at one that it does not know.
    async fn fetch(&self) -> Result<Vec<u8>, SourceError> {
        for (request, opening) in REQUESTS {
            let mut connection =
                StockConnection::open(&self.endpoint, &self.access, STEP_TIMEOUT).await?;
            match connection.ask(request).await {
                Ok(line) if line.starts_with(opening) => return read_body(&mut connection).await,
                Ok(line) if line.starts_with(UNAUTHENTICATED) => {
                    return Err(ConnectError::NeedsLogin.into_not_sent().into());
                }
                Err(error) if !error.is_closed() => return Err(error.into()),
                _ => {}
            }
        }
        Err(SourceError::NotElastiCache)
    }
}

/// The list is one line, which can be longer than any other reply's.
async fn read_body(connection: &mut StockConnection) -> Result<Vec<u8>, SourceError> {
    let mut body = Vec::new();
    while !body.ends_with(REPLY_END) {
        if body.len() > MAX_REPLY {
            return Err(SourceError::TooLong);
        }
        body.reserve(READ_SIZE);
        connection.read_more(&mut body).await?;
    }
    body.truncate(body.len() - REPLY_END.len());
    Ok(body)
}

fn parse(body: &[u8]) -> Result<(u64, Vec<FoundServer>), SourceError> {
    let malformed = |word: &str| SourceError::Malformed(UnexpectedReply::new(word.as_bytes()));
    let text = String::from_utf8_lossy(body);
    let mut words = text.split_ascii_whitespace();
    let first = words.next().unwrap_or_default();
    let version = first.parse().map_err(|_| malformed(first))?;
    let nodes = words.map(|word| parse_node(word).ok_or_else(|| malformed(word)));
    Ok((version, nodes.collect::<Result<_, _>>()?))
}

fn parse_node(word: &str) -> Option<FoundServer> {
    let [name, ip, port] = word.split('|').collect::<Vec<_>>()[..] else {
        return None;
    };
    let ip: Option<IpAddr> = match ip {
        "" => None,
        text => Some(text.parse().ok()?),
    };
    let host = if name.is_empty() {
        ip?.to_string()
    } else {
        name.to_owned()
    };
    let address = if host.contains(':') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    };
    let server = FoundServer::at(address.parse().ok()?)?;
    Some(FoundServer { ip, ..server })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_may_lack_its_address_and_the_order_is_kept() {
        let body = b"12\nb.example|10.0.0.2|11211 a.example||11212 |::1|3\n\r";
        let (version, nodes) = parse(body).unwrap();
        assert_eq!(version, 12);
        let addresses = nodes.iter().map(|node| node.address().to_string());
        let expected = ["b.example:11211", "a.example:11212", "[::1]:3"];
        assert_eq!(Vec::from_iter(addresses), expected);
        assert_eq!(
            (nodes[0].ip, nodes[1].ip),
            (Some([10, 0, 0, 2].into()), None)
        );
    }

    #[test]
    fn fuzz_elasticache_lists() {
        let samples = ["7\na.example|10.0.0.1|11211 b.example||11211\n\r"];
        crate::fuzz::check(&samples, |body| parse(body).is_ok());
    }

    #[test]
    fn one_bad_node_spoils_the_list() {
        for body in [
            "",
            "x\na||1",
            "1\na||1 b|1",
            "1\na|b|1",
            "1\n||1",
            "1\na||0",
            "1\n/run/a||1",
            "1\na\x1b||1",
        ] {
            let result = parse(body.as_bytes());
            assert!(matches!(result, Err(SourceError::Malformed(_))), "{body}");
        }
    }
}
