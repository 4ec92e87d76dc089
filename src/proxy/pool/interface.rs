//! What a worker asks of a pool, whichever kind it is.

use std::net::SocketAddr;
use std::sync::Arc;

use super::sizes::RecentSizes;
use crate::placement::{ClusterId, KeyHash};
use crate::protocol::{Command, Fetch};
use crate::proxy::ids::LinkId;
use crate::proxy::request::Request;
use crate::stock::{Health, MonitoredServer};

/// A pool, as one worker uses it. The `encode` methods give a new request its kind, hash and
/// payload.
pub trait Pool {
    /// Encodes one key of a `get`, `gets`, `gat` or `gats`.
    fn encode_fetch(&self, key: &[u8], fetch: Fetch, request: &mut Request) -> Encoding;

    /// Encodes any other command for one key.
    fn encode_command(
        &self,
        command: &Command<'_>,
        request: &mut Request,
        sizes: &mut RecentSizes,
    ) -> Encoding;

    /// Encodes the removal of an item whose new value was too large to store.
    fn encode_discard(&self, key: &[u8], request: &mut Request) -> Encoding;

    fn value_limit(&self) -> ValueLimit;

    /// The link to the backend that has a key. `None` while no backend is known to have it.
    fn link_for(&self, hash: KeyHash) -> Option<LinkId>;

    /// As [`Pool::link_for`], even while the key's own backend is down and another stands in for it.
    fn home_link_for(&self, hash: KeyHash) -> Option<LinkId>;

    /// The link to one of a key's backups that `is_usable`. One in the proxy's zone comes first, and
    /// each `turn` gives the next.
    fn backup_link_for(
        &self,
        hash: KeyHash,
        turn: usize,
        is_usable: impl Fn(LinkId) -> bool,
    ) -> Option<LinkId>;

    /// Whether a backup of the key is in the proxy's zone, and its primary is not.
    fn is_backup_nearer(&self, hash: KeyHash) -> bool;

    fn set_zone(&mut self, zone: Option<&str>);

    /// Every link that [`Pool::link_for`] can return.
    fn links(&self) -> Vec<LinkId>;

    /// Takes up the latest routing table or ring.
    fn refresh(&mut self, links: &mut impl LinkOpener);

    /// Acts on a backend's "not mine". Returns whether that changed any key's link.
    fn follow_redirect(
        &mut self,
        hash: KeyHash,
        redirect: &[u8],
        links: &mut impl LinkOpener,
    ) -> bool;
}

/// What is left to do for a request that its pool has encoded.
#[derive(Clone, Copy)]
pub enum Encoding {
    Complete,
    /// The payload is just the key, and the hash is not set. The caller hashes many such keys at
    /// once, which is faster.
    NeedsHash,
    /// The payload lacks this many bytes from the end of the command as the client sent it. The
    /// caller adds them, because it can share a large value instead of copying it.
    NeedsTail(usize),
    /// The backend cannot be sent this request. The client gets this reply instead.
    Rejected(&'static [u8]),
}

/// What bounds the size of a value that a read brings back.
#[derive(Clone, Copy)]
pub enum ValueLimit {
    /// The backend refuses to send more than the request's allowance.
    Allowance,
    /// The backend sends whatever it has.
    Unlimited,
}

/// Gives a pool the worker's link to a backend. Pools that have a backend in common share the link.
pub trait LinkOpener {
    /// `socket` is where the map says that the node is, if `addr` is a name.
    fn link_to_node(
        &mut self,
        addr: &str,
        socket: Option<SocketAddr>,
        cluster: Option<ClusterId>,
    ) -> LinkId;

    fn link_to_server(&mut self, server: &Arc<MonitoredServer>, health: Health) -> LinkId;
}
