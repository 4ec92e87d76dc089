//! Connects to a server to learn whether it answers, and whether it is memcached, twemproxy or a
//! hashmask node.

use tokio::sync::watch;

use crate::config::ServerAccess;
use crate::net::Address;
use crate::protocol::{reply, stats};
use crate::stock::connection::StockConnection;
use crate::stock::error::ConnectError;

/// Enough keys that a node among several is all but sure to be asked for another node's key.
const PROBE_KEYS: usize = 32;

/// What a successful probe found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerKind {
    /// The only node of a hashmask cluster. It has every key, and so can stand in for a stock
    /// server.
    LoneNode,
    Other,
}

#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(
        "it is a node of a hashmask cluster, not a memcached server, and has only some of the keys; \
         use --cluster in place of --servers, or `cluster` in place of `servers` in a config file"
    )]
    ClusterNode,
}

/// Probes one server, and remembers whether the server is a twemproxy.
#[derive(Default)]
pub struct Prober {
    /// `None` until the first probe has got far enough to say.
    is_twemproxy: watch::Sender<Option<bool>>,
}

impl Prober {
    pub async fn probe(
        &self,
        address: &Address,
        access: &ServerAccess,
    ) -> Result<ServerKind, ProbeError> {
        let connecting = connect_unless_twemproxy(address, access);
        let connected = StockConnection::unless_sasl(address, access, connecting).await;
        let is_twemproxy = match &connected {
            Ok(connection) => connection.is_none(),
            Err(_) => self.is_twemproxy(),
        };
        self.is_twemproxy.send_replace(Some(is_twemproxy));
        match connected? {
            Some((mut connection, version)) => identify(&mut connection, &version).await,
            None => Ok(ServerKind::Other),
        }
    }

    /// Waits until a probe has told whether the server is a twemproxy, or has failed to connect.
    pub async fn first_result(&self) {
        let _ = self
            .is_twemproxy
            .subscribe()
            .wait_for(Option::is_some)
            .await;
    }

    pub fn is_twemproxy(&self) -> bool {
        *self.is_twemproxy.borrow() == Some(true)
    }
}

/// twemproxy closes the connection at a meta command. So does a memcached that stops just then,
/// hence the second try.
async fn connect_unless_twemproxy(
    address: &Address,
    access: &ServerAccess,
) -> Result<Option<(StockConnection, String)>, ConnectError> {
    for _ in 0..2 {
        let (mut connection, version) = StockConnection::open_with_version(address, access).await?;
        let reply = connection.ask(b"mn\r\n").await;
        if !reply.is_err_and(|error| error.is_closed()) {
            return Ok(Some((connection, version)));
        }
    }
    Ok(None)
}

async fn identify(
    connection: &mut StockConnection,
    version: &str,
) -> Result<ServerKind, ProbeError> {
    // Every release of hashmask gives this version, and has the figure `backup_evictions`.
    if version != reply::VERSION_NUMBER {
        return Ok(ServerKind::Other);
    }
    let lines = connection.stats("").await.unwrap_or_default();
    if stats::figure(&lines, "backup_evictions").is_none() {
        return Ok(ServerKind::Other);
    }
    let has_other_nodes = match stats::figure(&lines, "hashmask_cluster_nodes") {
        Some(nodes) => nodes > 1,
        None => redirects_keys(connection).await,
    };
    if has_other_nodes {
        Err(ProbeError::ClusterNode)
    } else {
        Ok(ServerKind::LoneNode)
    }
}

/// An older node does not report its cluster's size. It shows that it has peers only by redirecting
/// some key.
async fn redirects_keys(connection: &mut StockConnection) -> bool {
    let keys: String = (0..PROBE_KEYS)
        .map(|number| format!(" hashmask-probe-{number}"))
        .collect();
    let reply = connection.ask(format!("get{keys}\r\n").as_bytes()).await;
    reply.is_ok_and(|line| line.starts_with(b"SERVER_ERROR not_mine"))
}
