//! Applies each committed state to the node, and tells the other parts which state the node acts
//! on. With a large map, that can be some versions behind Raft's state.

use std::convert::Infallible;
use std::sync::Arc;

use tokio::sync::watch;

use super::lease::Lease;
use super::local::LocalMember;
use super::node::LocalNode;
use super::session::ClusterSession;
use crate::cluster::state::ClusterState;
use crate::placement::Incarnation;

pub struct AppliedState {
    local: Arc<LocalMember>,
    /// `None` until the first state is applied.
    state: watch::Sender<Option<Arc<ClusterState>>>,
}

impl AppliedState {
    pub fn new(local: Arc<LocalMember>) -> Self {
        Self {
            local,
            state: watch::Sender::default(),
        }
    }

    pub fn get(&self) -> Option<Arc<ClusterState>> {
        self.state.borrow().clone()
    }

    /// 0 until the first state is applied.
    pub fn version(&self) -> u64 {
        self.get().map_or(0, |state| state.version)
    }

    /// This process's incarnation, if it is up.
    pub fn incarnation(&self) -> Option<Incarnation> {
        self.local.incarnation_in(&*self.get()?)
    }

    pub async fn wait_until(&self, mut is_wanted: impl FnMut(&ClusterState) -> bool) {
        let _ = self
            .state
            .subscribe()
            .wait_for(|state| state.as_deref().is_some_and(&mut is_wanted))
            .await;
    }

    /// Applies the session's states to `node`. States that arrive meanwhile are skipped, but for
    /// the newest.
    pub async fn follow(
        &self,
        session: &ClusterSession,
        node: &Arc<dyn LocalNode>,
        lease: &Lease,
    ) -> Infallible {
        let mut states = session.consensus().states();
        loop {
            let state = states.borrow_and_update().clone();
            // A state without buckets only shows that no log entry has arrived yet.
            if !state.buckets.is_empty() {
                session.absences().observe(&state);
                self.apply(state, node.clone(), lease).await;
            }
            if states.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    async fn apply(&self, state: Arc<ClusterState>, node: Arc<dyn LocalNode>, lease: &Lease) {
        let incarnation = self.local.incarnation_in(&state);
        // A lease is valid only in the incarnation that it was granted for.
        if incarnation != self.incarnation() {
            lease.revoke();
        }
        let shared = state.clone();
        state
            .compute(move |_| node.apply(&shared, incarnation))
            .await;
        self.state.send_replace(Some(state));
    }
}
