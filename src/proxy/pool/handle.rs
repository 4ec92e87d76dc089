//! One worker's handle on a pool, which passes each call to the implementation for the pool's kind.

use std::sync::Arc;
use std::time::Duration;

use super::cluster::ClusterPool;
use super::interface::{Encoding, LinkOpener, Pool, ValueLimit};
use super::kind::{PoolKind, dispatch};
use super::shared::SharedPool;
use super::sizes::RecentSizes;
use super::stock::StockPool;
use crate::config::OnReadError;
use crate::placement::KeyHash;
use crate::protocol::{Command, Fetch};
use crate::proxy::ids::LinkId;
use crate::proxy::request::Request;

pub struct PoolHandle {
    shared: Arc<SharedPool>,
    /// A copy of the setting, which every request reads.
    timeout: Duration,
    kind: PoolKind<ClusterPool, StockPool>,
}

impl PoolHandle {
    pub fn open(shared: Arc<SharedPool>, links: &mut impl LinkOpener) -> Self {
        let kind = match shared.backends() {
            PoolKind::Cluster(map) => PoolKind::Cluster(ClusterPool::open(map.clone(), links)),
            PoolKind::Stock(servers) => PoolKind::Stock(StockPool::open(servers.clone(), links)),
        };
        Self {
            timeout: shared.settings().timeout,
            shared,
            kind,
        }
    }

    pub fn shared(&self) -> &Arc<SharedPool> {
        &self.shared
    }

    #[inline]
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn hides_read_errors(&self) -> bool {
        self.shared.settings().on_read_error == OnReadError::Miss
    }
}

impl Pool for PoolHandle {
    #[inline]
    fn encode_fetch(&self, key: &[u8], fetch: Fetch, request: &mut Request) -> Encoding {
        dispatch!(&self.kind, pool => pool.encode_fetch(key, fetch, request))
    }

    #[inline]
    fn encode_command(
        &self,
        command: &Command<'_>,
        request: &mut Request,
        sizes: &mut RecentSizes,
    ) -> Encoding {
        dispatch!(&self.kind, pool => pool.encode_command(command, request, sizes))
    }

    fn encode_discard(&self, key: &[u8], request: &mut Request) -> Encoding {
        dispatch!(&self.kind, pool => pool.encode_discard(key, request))
    }

    #[inline]
    fn value_limit(&self) -> ValueLimit {
        dispatch!(&self.kind, pool => pool.value_limit())
    }

    #[inline]
    fn link_for(&self, hash: KeyHash) -> Option<LinkId> {
        dispatch!(&self.kind, pool => pool.link_for(hash))
    }

    fn home_link_for(&self, hash: KeyHash) -> Option<LinkId> {
        dispatch!(&self.kind, pool => pool.home_link_for(hash))
    }

    fn backup_link_for(
        &self,
        hash: KeyHash,
        turn: usize,
        is_usable: impl Fn(LinkId) -> bool,
    ) -> Option<LinkId> {
        dispatch!(&self.kind, pool => pool.backup_link_for(hash, turn, is_usable))
    }

    #[inline]
    fn is_backup_nearer(&self, hash: KeyHash) -> bool {
        dispatch!(&self.kind, pool => pool.is_backup_nearer(hash))
    }

    fn set_zone(&mut self, zone: Option<&str>) {
        dispatch!(&mut self.kind, pool => pool.set_zone(zone));
    }

    fn links(&self) -> Vec<LinkId> {
        dispatch!(&self.kind, pool => pool.links())
    }

    fn refresh(&mut self, links: &mut impl LinkOpener) {
        dispatch!(&mut self.kind, pool => pool.refresh(links));
    }

    fn follow_redirect(
        &mut self,
        hash: KeyHash,
        redirect: &[u8],
        links: &mut impl LinkOpener,
    ) -> bool {
        dispatch!(&mut self.kind, pool => pool.follow_redirect(hash, redirect, links))
    }
}
