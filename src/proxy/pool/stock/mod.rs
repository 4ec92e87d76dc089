//! A pool of stock memcached servers.
//!
//! | file | job |
//! |---|---|
//! | `ring.rs` | the servers, their health, and the ring that places keys on them |
//! | `link.rs` | connects to a server, and reports to its health check |
//! | `fold.rs` | writes requests, and folds many gets into one |
//! | `demux.rs` | matches the server's replies to the attempts that they answer |

mod demux;
mod fold;
mod link;
mod ring;

pub use demux::Demux;
pub use link::StockLink;
pub use ring::StockServers;

use std::sync::Arc;

use super::interface::{Encoding, LinkOpener, Pool, ValueLimit};
use super::sizes::RecentSizes;
use crate::placement::KeyHash;
use crate::protocol::link::RequestKind;
use crate::protocol::{Command, Fetch, Operation, reply, stock};
use crate::proxy::ids::LinkId;
use crate::proxy::request::{ReplyFormat, Request};
use ring::LiveRing;

/// One worker's routing among stock servers: the shared ring, turned into that worker's own links.
pub struct StockPool {
    servers: Arc<StockServers>,
    ring: Arc<LiveRing>,
    /// One for each server.
    links: Vec<LinkId>,
}

impl StockPool {
    pub fn open(servers: Arc<StockServers>, links: &mut impl LinkOpener) -> Self {
        let ring = servers.live_ring();
        Self {
            links: open_links(&servers, &ring, links),
            servers,
            ring,
        }
    }

    /// Keys that share a hash tag share this hash, and so keep their order among themselves.
    #[inline]
    fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash(self.ring.ring.hash(key))
    }
}

fn open_links(servers: &StockServers, ring: &LiveRing, links: &mut impl LinkOpener) -> Vec<LinkId> {
    let servers = servers.iter().zip(&ring.health);
    servers
        .map(|(server, health)| links.link_to_server(server, *health))
        .collect()
}

/// A line that a server would read wrongly is rejected, because it would put a link that all
/// clients share out of step.
impl Pool for StockPool {
    #[inline]
    fn encode_fetch(&self, key: &[u8], fetch: Fetch, request: &mut Request) -> Encoding {
        request.kind = RequestKind::write_fetch(fetch, key, request.payload.copied_mut());
        request.hash = self.hash(key);
        if stock::can_carry(key) {
            Encoding::Complete
        } else {
            Encoding::Rejected(b"")
        }
    }

    #[inline]
    fn encode_command(
        &self,
        command: &Command<'_>,
        request: &mut Request,
        sizes: &mut RecentSizes,
    ) -> Encoding {
        if stock::is_quiet(&command.operation) {
            request.format = ReplyFormat::Quiet;
        }
        if let Operation::Store(_) | Operation::MetaSet(..) = command.operation {
            sizes.note(command.raw.len());
        }
        request.kind = RequestKind::Command;
        request.hash = self.hash(command.key);
        let tail = stock::write_line(command, request.payload.copied_mut());
        if stock::can_carry(request.payload.copied()) {
            Encoding::NeedsTail(tail)
        } else if command.silent {
            Encoding::Rejected(b"")
        } else {
            Encoding::Rejected(reply::BAD_FORMAT)
        }
    }

    fn encode_discard(&self, key: &[u8], request: &mut Request) -> Encoding {
        request.kind = RequestKind::Command;
        request.hash = self.hash(key);
        stock::write_delete(key, request.payload.copied_mut());
        if stock::can_carry(request.payload.copied()) {
            Encoding::Complete
        } else {
            Encoding::Rejected(b"")
        }
    }

    #[inline]
    fn value_limit(&self) -> ValueLimit {
        ValueLimit::Unlimited
    }

    #[inline]
    fn link_for(&self, hash: KeyHash) -> Option<LinkId> {
        // A pool has no links until its servers have been looked up.
        let server = self.ring.ring.server_of(hash.0);
        self.links.get(server).copied()
    }

    fn home_link_for(&self, hash: KeyHash) -> Option<LinkId> {
        let server = self.servers.whole_ring().server_of(hash.0 as _);
        self.links.get(server).copied()
    }

    fn backup_link_for(&self, _: KeyHash, _: usize, _: impl Fn(LinkId) -> bool) -> Option<LinkId> {
        None
    }

    #[inline]
    fn is_backup_nearer(&self, _: KeyHash) -> bool {
        false
    }

    fn set_zone(&mut self, _: Option<&str>) {}

    fn links(&self) -> Vec<LinkId> {
        self.links.clone()
    }

    fn refresh(&mut self, links: &mut impl LinkOpener) {
        let ring = self.servers.live_ring();
        if !Arc::ptr_eq(&ring, &self.ring) {
            self.links = open_links(&self.servers, &ring, links);
            self.ring = ring;
        }
    }

    /// A stock server never redirects.
    fn follow_redirect(&mut self, _: KeyHash, _: &[u8], _: &mut impl LinkOpener) -> bool {
        false
    }
}
