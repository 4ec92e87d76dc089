//! The servers of an ARCUS service. Each keeps an ephemeral znode, named `IP:PORT-HOSTNAME`, under
//! `/arcus/cache_list/SERVICE`.
//!
//! A session holds nothing here but a watch. So one that is disturbed in any way is given up, and
//! the next lookup opens another. That also works when ZooKeeper comes back without its data.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use zookeeper_client::{Client, Error, SessionState};

use super::error::SourceError;
use crate::config::FoundServer;
use crate::net::Address;

const CACHE_LIST: &str = "/arcus/cache_list";
const SESSION_TIMEOUT: Duration = Duration::from_secs(15);
/// A server that is silent for this long is left for the next.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(4);

pub struct ZooKeeperLookup {
    ensemble: String,
    path: String,
    session: Option<WatchingSession>,
}

struct WatchingSession {
    client: Client,
    /// Ends when the list changes or the session is disturbed. It is never dropped before that
    /// while the session lasts, since ZooKeeper 3.4 cannot remove a watch.
    watch: Option<BoxFuture<'static, ()>>,
}

impl ZooKeeperLookup {
    pub fn new(ensemble: &[Address], service: &str) -> Self {
        let hosts: Vec<_> = ensemble.iter().map(Address::to_string).collect();
        Self {
            ensemble: hosts.join(","),
            path: format!("{CACHE_LIST}/{service}"),
            session: None,
        }
    }

    /// The servers, in no order. A znode that names none is passed over.
    pub async fn look_up(&mut self) -> Result<Vec<FoundServer>, SourceError> {
        let is_sound =
            |session: &WatchingSession| session.client.state() == SessionState::SyncConnected;
        let mut session = match self.session.take().filter(is_sound) {
            Some(session) => session,
            None => self.connect().await?,
        };
        let path = self.path.clone();
        let listed = session.list(&path).await;
        if matches!(listed, Ok(_) | Err(Error::NoNode)) {
            self.session = Some(session);
        }
        match listed {
            Ok(znodes) => Ok(znodes.iter().filter_map(|name| parse_znode(name)).collect()),
            Err(Error::NoNode) => Err(SourceError::NoService(path)),
            Err(cause) => Err(SourceError::Unlisted { path, cause }),
        }
    }

    /// Waits until another lookup is called for. It can be cancelled.
    pub async fn changed(&mut self) {
        if let Some(session) = &mut self.session
            && let Some(watch) = &mut session.watch
        {
            watch.await;
            session.watch = None;
        } else {
            std::future::pending().await
        }
    }

    async fn connect(&mut self) -> Result<WatchingSession, SourceError> {
        let connector = Client::connector()
            .with_session_timeout(SESSION_TIMEOUT)
            .with_connection_timeout(CONNECTION_TIMEOUT)
            .with_fail_eagerly();
        let client = connector.connect(&self.ensemble).await;
        Ok(WatchingSession {
            client: client.map_err(SourceError::NoSession)?,
            watch: None,
        })
    }
}

impl WatchingSession {
    async fn list(&mut self, path: &str) -> Result<Vec<String>, Error> {
        if self.watch.is_some() {
            return self.client.list_children(path).await;
        }
        let mut state = self.client.state_watcher();
        let (znodes, watcher) = self.client.list_and_watch_children(path).await?;
        let watch = async move {
            tokio::select! {
                _ = watcher.changed() => {}
                _ = state.changed() => {}
            }
        };
        self.watch = Some(watch.boxed());
        Ok(znodes)
    }
}

fn parse_znode(name: &str) -> Option<FoundServer> {
    let (host, rest) = name.split_once(':')?;
    let port = rest.split('-').next()?;
    FoundServer::at(format!("{host}:{port}").parse().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_znode_is_an_address_and_then_a_host_name() {
        for (name, address) in [
            ("10.0.0.1:11211-cache-1.example", Some("10.0.0.1:11211")),
            ("10.0.0.1:11211", Some("10.0.0.1:11211")),
            ("cache-1:11211-cache-1", Some("cache-1:11211")),
            ("group^M^10.0.0.1:11211-cache", None),
            ("10.0.0.1:0-cache", None),
            ("lock", None),
        ] {
            let parsed = parse_znode(name).map(|server| server.address().to_string());
            assert_eq!(parsed.as_deref(), address, "{name}");
        }
    }
}
