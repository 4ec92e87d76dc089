//! A pool that is a hashmask cluster.
//!
//! | file | job |
//! |---|---|
//! | `table.rs` | the routing table, built from one version of the map |
//! | `map.rs` | the current table, which all workers share |
//! | `watcher.rs` | fetches new maps from the nodes |
//! | `redirect.rs` | follows a node's "not mine" until a newer table arrives |
//! | `link.rs` | connects to a node, and writes frames |
//! | `frames.rs` | reads a node's frames |
//! | `probe.rs` | asks whether a refused write would now be accepted |

mod frames;
mod link;
mod map;
mod probe;
mod redirect;
mod table;
mod watcher;

pub use frames::FrameReader;
pub use link::NodeLink;
pub use map::{ClusterMap, NewerMap};
pub use probe::{NextAttempt, push_probe};
pub use table::RoutingTable;
pub use watcher::watch;

use std::sync::Arc;

use super::interface::{Encoding, LinkOpener, Pool, ValueLimit};
use super::sizes::RecentSizes;
use crate::placement::KeyHash;
use crate::protocol::link::RequestKind;
use crate::protocol::{Command, Fetch};
use crate::proxy::ids::LinkId;
use crate::proxy::request::Request;
use redirect::Redirects;

/// One worker's routing in a cluster: the shared table, turned into that worker's own links.
pub struct ClusterPool {
    map: Arc<ClusterMap>,
    table: Arc<RoutingTable>,
    /// One for each of the table's nodes.
    links: Vec<LinkId>,
    /// Whether each of the table's nodes is in the proxy's zone. Empty if the proxy has no zone.
    is_near: Vec<bool>,
    redirects: Redirects,
}

impl ClusterPool {
    pub fn open(map: Arc<ClusterMap>, links: &mut impl LinkOpener) -> Self {
        let mut pool = Self {
            map,
            table: Arc::default(),
            links: Vec::new(),
            is_near: Vec::new(),
            redirects: Redirects::default(),
        };
        pool.refresh(links);
        pool
    }

    fn is_near(&self, node: usize) -> bool {
        self.is_near.get(node) == Some(&true)
    }
}

impl Pool for ClusterPool {
    #[inline]
    fn encode_fetch(&self, key: &[u8], fetch: Fetch, request: &mut Request) -> Encoding {
        request.kind = RequestKind::write_fetch(fetch, key, request.payload.copied_mut());
        if fetch.touch.is_none() {
            return Encoding::NeedsHash;
        }
        request.hash = KeyHash::of(key);
        Encoding::Complete
    }

    /// A node takes a command just as the client sent it.
    #[inline]
    fn encode_command(
        &self,
        command: &Command<'_>,
        request: &mut Request,
        _: &mut RecentSizes,
    ) -> Encoding {
        request.kind = RequestKind::Command;
        request.hash = KeyHash::of(command.key);
        Encoding::NeedsTail(command.raw.len())
    }

    fn encode_discard(&self, key: &[u8], request: &mut Request) -> Encoding {
        request.kind = RequestKind::Discard;
        request.hash = KeyHash::of(key);
        request.payload.replace(key);
        Encoding::Complete
    }

    #[inline]
    fn value_limit(&self) -> ValueLimit {
        ValueLimit::Allowance
    }

    #[inline]
    fn link_for(&self, hash: KeyHash) -> Option<LinkId> {
        self.redirects
            .link_for(hash)
            .or_else(|| Some(self.links[self.table.primary(hash)?]))
    }

    fn home_link_for(&self, hash: KeyHash) -> Option<LinkId> {
        self.link_for(hash)
    }

    fn backup_link_for(
        &self,
        hash: KeyHash,
        turn: usize,
        is_usable: impl Fn(LinkId) -> bool,
    ) -> Option<LinkId> {
        let backups = self.table.backups(hash);
        let near = backups.clone().filter(|node| self.is_near(*node));
        let far = backups.filter(|node| !self.is_near(*node));
        let links = near.chain(far).map(|node| self.links[node]);
        let mut usable = links.filter(|link| is_usable(*link));
        let count = usable.clone().count();
        usable.nth(turn % count.max(1))
    }

    #[inline]
    fn is_backup_nearer(&self, hash: KeyHash) -> bool {
        !self.is_near.is_empty()
            && !self
                .table
                .primary(hash)
                .is_some_and(|node| self.is_near(node))
            && self.table.backups(hash).any(|node| self.is_near(node))
    }

    /// Must follow each refresh.
    fn set_zone(&mut self, zone: Option<&str>) {
        let nodes = self.table.nodes().iter().filter(|_| zone.is_some());
        self.is_near = nodes.map(|addr| self.table.zone_of(addr) == zone).collect();
    }

    fn links(&self) -> Vec<LinkId> {
        let redirected = self.redirects.links();
        self.links.iter().copied().chain(redirected).collect()
    }

    fn refresh(&mut self, links: &mut impl LinkOpener) {
        let table = self.map.table();
        if Arc::ptr_eq(&table, &self.table) {
            return;
        }
        if table.cluster() == self.table.cluster() {
            self.redirects.forget_up_to(table.version());
        } else {
            self.redirects.forget_all();
        }
        let nodes = table.nodes().iter();
        self.links = nodes.map(|addr| table.link_to(addr, links)).collect();
        self.table = table;
    }

    fn follow_redirect(
        &mut self,
        hash: KeyHash,
        redirect: &[u8],
        links: &mut impl LinkOpener,
    ) -> bool {
        self.redirects
            .follow(hash, redirect, &self.table, &self.map, links)
    }
}
