//! Gives a primary's buckets the streams and fences that a new map version calls for.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::fence::FenceLifter;
use super::sender::StreamOpener;
use crate::cluster::{ClusterState, Replica};
use crate::node::bucket::{BackupStreams, Layout};
use crate::node::stream::{Outbox, OutboxUpdate, StreamEnding};
use crate::placement::{Incarnation, NodeId};

pub struct StreamUpdate<'a> {
    pub(super) outboxes: OutboxUpdate<'a>,
    pub(super) opener: &'a Arc<StreamOpener>,
    pub(super) lifter: &'a Arc<FenceLifter>,
    pub(super) old: &'a Layout,
    pub(super) state: &'a ClusterState,
    pub(super) own_id: NodeId,
    pub(super) incarnation: Option<Incarnation>,
}

impl StreamUpdate<'_> {
    /// Lets the present streams to these nodes go on.
    pub fn keep(&mut self, backups: &BTreeSet<NodeId>) {
        self.outboxes.keep(backups);
    }

    /// Ends every stream that no bucket has asked for or kept.
    pub fn finish(self) {
        self.outboxes
            .finish(if self.old.incarnation() == self.incarnation {
                StreamEnding::BackupRemoved
            } else {
                StreamEnding::BucketsLost
            });
    }
}

impl BackupStreams for StreamUpdate<'_> {
    fn stream_to(&mut self, backup: NodeId) -> Arc<Outbox> {
        let incarnation = self
            .incarnation
            .expect("only a node that is up has buckets");
        let open = || {
            self.opener
                .open(self.state, self.own_id, incarnation, backup)
        };
        let outbox = self.outboxes.get_or_open(backup, open);
        outbox.require_map_version(self.state.version);
        outbox
    }

    fn fence(&mut self, removed: Replica) -> Option<Arc<Outbox>> {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::SkipFence) {
            return None;
        }
        // A member goes down only once it has no lease, and comes up again with no items. But a
        // drained node may leave the cluster before it has applied the loss of its last bucket.
        let member = self.state.members.get(&removed.node);
        let has_gone_down = member.is_some_and(|it| !it.up || it.since > removed.since);
        if has_gone_down || removed.node == self.own_id {
            return None;
        }
        let start = |fence| self.lifter.start(fence, self.state);
        Some(self.outboxes.get_or_raise_fence(removed.node, start))
    }

    fn possible_readers(&self) -> Box<[Replica]> {
        let copy_on = |(node, _)| Replica {
            node,
            since: self.state.version - 1,
        };
        self.state.up_members().map(copy_on).collect()
    }
}
