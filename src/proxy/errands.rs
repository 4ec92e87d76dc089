//! Requests for all the pools behind a listener, `flush_all` and `stats`. They are rare, so they go over
//! connections of their own as ordinary futures, which the client's worker polls.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::pool::Pool;
use super::server::Shared;
use super::topology::Setup;
use super::worker::Core;
use crate::cluster::ControlClient;
use crate::protocol::stats::Group;

pub struct Errand {
    pub shared: Arc<Shared>,
    pub peers: Arc<ControlClient>,
    pub setup: Arc<Setup>,
    pub listener: u64,
    pub pools: Vec<Arc<Pool>>,
}

impl Errand {
    pub fn new(core: &Core, listener: u64) -> Self {
        let setup = core.router.setup().clone();
        let pools = setup.pools_behind(listener);
        Self {
            shared: core.shared.clone(),
            peers: core.peers.clone(),
            setup,
            listener,
            pools,
        }
    }

    pub fn flush(self, delay: i32, silent: bool) -> BoxFuture<'static, Vec<u8>> {
        async move {
            let reply = self.flush_pools(delay).await;
            if silent { Vec::new() } else { reply.to_vec() }
        }
        .boxed()
    }

    pub fn stats(self, group: &[u8]) -> BoxFuture<'static, Vec<u8>> {
        let group = Group::parse(group);
        async move { self.report(group).await }.boxed()
    }
}
