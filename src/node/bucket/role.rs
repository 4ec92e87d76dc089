//! What a node is to one of its buckets.

use crate::placement::NodeId;
use crate::runtime::clock::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The only role that serves requests.
    Primary,
    /// A primary that has stopped serving, so that its backups can catch up for a handover.
    Yielding { since: Moment },
    /// With the bucket's primary.
    Backup(NodeId),
    /// The bucket is not assigned yet, or it was dropped or split.
    Unassigned,
}

impl Role {
    #[inline]
    pub fn is_serving(self) -> bool {
        matches!(self, Self::Primary)
    }

    /// Whether the map names this node as the primary, serving or not.
    pub fn is_primary(self) -> bool {
        matches!(self, Self::Primary | Self::Yielding { .. })
    }
}
