//! Who this process is in the cluster: its node id, its boot id, its settings and its state
//! directory.

use parking_lot::Mutex;

use crate::cluster::consensus::{Identity, StateDir};
use crate::cluster::state::{BootId, ClusterState, NodeProfile};
use crate::net::auth::Credentials;
use crate::placement::{Bucket, ClusterId, Incarnation, NodeId};
use crate::runtime;
use crate::stock::discovery::NodeList;

#[derive(Clone, Debug)]
pub struct Settings {
    pub profile: NodeProfile,
    /// The nodes whose cluster this node joins, as addresses or as entries like `dns+HOST:PORT`.
    pub join: Vec<String>,
    /// The fewest nodes that found a cluster, if `join` is looked up.
    pub min_founders: usize,
    /// Used only if this node founds a cluster.
    pub backups: Option<usize>,
    /// Used only if this node founds a cluster.
    pub buckets: Option<u32>,
    /// In milliseconds. Used only if this node founds a cluster.
    pub lease: Option<u64>,
    /// Buckets to move to this node when it first joins.
    pub take: Vec<Bucket>,
    pub credentials: Credentials,
}

pub struct LocalMember {
    id: NodeId,
    boot: BootId,
    /// What the state directory held when this process started.
    previous: Option<Identity>,
    settings: Settings,
    join_list: NodeList,
    /// The node that this one agrees to have found a cluster.
    founder: Mutex<Option<NodeId>>,
    disk: StateDir,
}

impl LocalMember {
    pub fn new(id: NodeId, settings: Settings, disk: StateDir) -> Self {
        let previous = disk.identity();
        Self {
            id,
            boot: previous.map_or(BootId(1), |previous| next_boot(previous.boot)),
            previous,
            join_list: NodeList::follow(&settings.join),
            founder: Mutex::default(),
            settings,
            disk,
        }
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn boot(&self) -> BootId {
        self.boot
    }

    /// The identity of the last process that used the state directory, if there was one.
    pub fn previous(&self) -> Option<Identity> {
        self.previous
    }

    pub fn last_boot(&self) -> Option<BootId> {
        self.previous.map(|previous| previous.boot)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn join_list(&self) -> &NodeList {
        &self.join_list
    }

    pub fn founder(&self) -> Option<NodeId> {
        *self.founder.lock()
    }

    pub fn set_founder(&self, founder: Option<NodeId>) {
        *self.founder.lock() = founder;
    }

    pub fn addr(&self) -> &str {
        &self.settings.profile.addr
    }

    pub fn disk(&self) -> &StateDir {
        &self.disk
    }

    /// The cluster that the state directory names, which the node may still be joining.
    pub fn cluster(&self) -> Option<ClusterId> {
        self.disk.identity().map(|identity| identity.cluster)
    }

    /// The node's cluster, once some of that cluster's log has reached the node.
    pub fn joined_cluster(&self) -> Option<ClusterId> {
        self.cluster().filter(|_| self.disk.has_log())
    }

    pub fn identity(&self, cluster: ClusterId) -> Identity {
        Identity {
            node: self.id,
            cluster,
            boot: self.boot,
        }
    }

    /// This process's incarnation. An earlier process's does not count, since its items are gone.
    pub fn incarnation_in(&self, state: &ClusterState) -> Option<Incarnation> {
        state
            .members
            .get(&self.id)
            .filter(|member| member.boot == self.boot)?
            .incarnation()
    }
}

/// The step is random. If two processes that started from copies of one directory got the same id,
/// the second would be taken for the first, and be trusted with items that it does not have.
fn next_boot(last: BootId) -> BootId {
    BootId(last.0.saturating_add(2 + runtime::random() % (1 << 24)))
}
