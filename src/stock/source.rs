//! A pool of stock servers in a form that can be sent to other processes, and stored. An import
//! keeps its old pool this way.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::connection::StockConnection;
use super::error::ConnectError;
use crate::config::value::{self, ValueError};
use crate::config::{ServerAccess, StockConfig};
use crate::net::Address;
use crate::net::auth::LoginReference;
use crate::net::tls::ConnectorFiles;
use crate::placement::ring::{Placement, Ring, Server};
use crate::runtime::offload;

/// Names stay text here, so that a node can read the state even if it lacks a distribution.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolSource {
    distribution: String,
    hash: String,
    hash_tag: Option<[u8; 2]>,
    virtual_nodes: u32,
    servers: Vec<SourceServer>,
    /// Each node reads these files from its own disk.
    tls: Option<ConnectorFiles>,
    /// The same goes for the password.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    login: Option<LoginReference>,
}

/// An address, and the fields of its [`Server`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct SourceServer {
    addr: String,
    host: String,
    port: Option<u16>,
    weight: u32,
    name: Option<String>,
    points: Vec<u32>,
}

impl PoolSource {
    /// Paths are made absolute, since the nodes have other working directories.
    pub fn new(pool: &StockConfig) -> Self {
        let placement = pool.placement();
        let server = |(address, server): (&Address, &Server)| SourceServer {
            addr: match address {
                Address::Unix(path) => {
                    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.clone());
                    Address::Unix(absolute).to_string()
                }
                Address::Tcp { .. } => address.to_string(),
            },
            host: server.host.clone(),
            port: server.port,
            weight: server.weight,
            name: server.name.clone(),
            points: server.points.clone(),
        };
        Self {
            distribution: placement.distribution.name().to_owned(),
            hash: placement.hash.name().to_owned(),
            hash_tag: placement.hash_tag,
            virtual_nodes: placement.virtual_nodes,
            servers: pool
                .addresses
                .iter()
                .zip(pool.members())
                .map(server)
                .collect(),
            tls: pool.tls.as_ref().map(|tls| tls.files().absolute()),
            login: pool.login.as_ref().map(|login| login.reference()),
        }
    }

    pub fn addrs(&self) -> impl ExactSizeIterator<Item = &str> {
        self.servers.iter().map(|server| server.addr.as_str())
    }

    pub fn addr(&self, server: usize) -> &str {
        &self.servers[server].addr
    }
}

/// A [`PoolSource`] that is ready for use. Servers are named by their indexes in its list.
pub struct OpenPool {
    source: Arc<PoolSource>,
    ring: Ring,
    addresses: Vec<Address>,
    /// Loaded by the first connection, so that a missing file can be supplied later.
    access: OnceCell<ServerAccess>,
}

impl OpenPool {
    /// Builds the ring, which takes long for a large pool.
    pub fn new(source: Arc<PoolSource>) -> Result<Self, ValueError> {
        let distribution = value::distribution(&source.distribution)?;
        let placement = Placement {
            distribution,
            hash: value::hash(&source.hash, distribution)?,
            hash_tag: source.hash_tag,
            virtual_nodes: source.virtual_nodes,
        };
        let members = source.servers.iter().map(|server| Server {
            host: server.host.clone(),
            port: server.port,
            weight: server.weight,
            name: server.name.clone(),
            points: server.points.clone(),
        });
        let addresses = source.addrs().map(value::remote_address);
        Ok(Self {
            ring: Ring::new(placement, members.collect())?,
            addresses: addresses.collect::<Result<_, _>>()?,
            access: OnceCell::new(),
            source,
        })
    }

    /// As [`Self::new`], on a thread that may block.
    pub async fn new_offloaded(source: Arc<PoolSource>) -> Result<Self, ValueError> {
        offload::run(move || Self::new(source)).await
    }

    pub fn source(&self) -> &Arc<PoolSource> {
        &self.source
    }

    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    pub fn addresses(&self) -> &[Address] {
        &self.addresses
    }

    /// Also returns the server's version. `timeout` is for each later step on the connection.
    pub async fn connect(
        &self,
        server: usize,
        timeout: Duration,
    ) -> Result<(StockConnection, String), ConnectError> {
        let (address, access) = (&self.addresses[server], self.access().await?);
        let (connection, version) = StockConnection::open_with_version(address, access).await?;
        Ok((connection.with_timeout(timeout), version))
    }

    /// As [`Self::connect`], for a server that may never have been used.
    pub(super) async fn connect_first(
        &self,
        server: usize,
        timeout: Duration,
    ) -> Result<(StockConnection, String), ConnectError> {
        let (address, access) = (&self.addresses[server], self.access().await?);
        StockConnection::unless_sasl(address, access, self.connect(server, timeout)).await
    }

    async fn access(&self) -> Result<&ServerAccess, ConnectError> {
        let load = || {
            let (tls, login) = (self.source.tls.clone(), self.source.login.clone());
            offload::run_if(tls.is_some() || login.is_some(), move || {
                Ok(ServerAccess {
                    tls: tls.map(ConnectorFiles::load).transpose()?,
                    login: login.map(LoginReference::load).transpose()?,
                })
            })
        };
        self.access.get_or_try_init(load).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stock::build_ring;

    #[test]
    fn a_pool_places_keys_alike_after_it_has_travelled() {
        let servers = ["Cache-1:11211:3 one", "[::1]:11212", "./old.sock"];
        let pool = StockConfig::from_list(&servers).unwrap();
        let json = serde_json::to_string(&PoolSource::new(&pool)).unwrap();
        let open = OpenPool::new(serde_json::from_str(&json).unwrap()).unwrap();
        assert_eq!(*open.ring(), build_ring(&pool));
        assert_eq!(open.addresses()[..2], pool.addresses[..2]);
        assert!(matches!(&open.addresses()[2], Address::Unix(path) if path.is_absolute()));
    }
}
