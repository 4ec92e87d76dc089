//! Why a listing ends with an error line, in place of its `END`.

use super::backlog::BacklogError;
use crate::cluster::CallError;
use crate::placement::Bucket;
use crate::stock::ListingError;

#[derive(Debug, thiserror::Error)]
pub enum ListingFailure {
    #[error("too many listings are under way")]
    TooMany,
    #[error("the client has stopped reading")]
    ReaderStalled,
    #[error(transparent)]
    Backlog(#[from] BacklogError),
    #[error("a reload has removed the listener")]
    NoListener,
    #[error("the pool's servers are not known yet")]
    NoServers,
    #[error("the server {0} is down")]
    ServerDown(String),
    #[error("the server {0} failed: {1}")]
    Server(String, ListingError),
    #[error("no node has sent the cluster's map")]
    NoMap,
    #[error("the proxy has begun to follow another cluster")]
    OtherCluster,
    #[error("these nodes run a release that cannot, and need an upgrade: {}", .0.join(", "))]
    OldNodes(Vec<String>),
    #[error("an import has yet to copy the old pool's items")]
    Importing,
    #[error("the node {0} failed: {1}")]
    Node(String, CallError),
    #[error("no node serves the bucket {0}")]
    NotServed(Bucket),
}

impl ListingFailure {
    /// A reason can quote a backend, and must stay on one line whatever that said.
    pub fn line(&self) -> Vec<u8> {
        let reason = self.to_string().replace(char::is_control, " ");
        format!("SERVER_ERROR cannot list keys: {reason}\r\n").into_bytes()
    }
}
