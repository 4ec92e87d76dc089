//! A node's agent in the cluster. It finds the cluster, runs a session in it, and decides what
//! follows when that session ends: another session, a new member, or the end of the node.

use std::sync::Arc;

use tokio::sync::Notify;
use tokio::time::sleep;

use super::addresses::AddressBook;
use super::applied::AppliedState;
use super::lease::Lease;
use super::lease_keeper::{LeaseKeeper, MembershipEnd};
use super::local::{LocalMember, Settings};
use super::node::LocalNode;
use super::progress::{ProgressEvents, report_progress};
use super::server::{AdminForwarder, CallServer, MapServer, NodeQueries};
use super::session::{ClusterSession, CurrentSession};
use super::shutdown::{GracefulShutdown, REDIRECT_PERIOD};
use super::startup::{ClusterDiscovery, DirectoryCheck, DiscoveryError, OldCopy, OldCopyEvidence};
use super::warnings::{ActiveWarnings, SettingsMonitor};
use crate::cluster::consensus::{ConsensusError, DiskError, StateDir};
use crate::cluster::rpc::{ControlClient, LeaseRefusal};
use crate::net::Socket;
use crate::net::peer::handshake::{Hello, Refusal};
use crate::placement::{ClusterId, NodeId};
use crate::runtime;
use crate::runtime::offload;

/// How an agent's run ends.
pub enum AgentExit {
    Ended(StopReason),
    /// The state directory was an old copy. The node goes on as a new member, with this agent.
    Replaced(Arc<Agent>),
}

/// Why a node stops by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StopReason {
    Drained,
    /// Carries the message for the operator.
    Failed(String),
}

/// Why a node cannot go on.
#[derive(Debug, thiserror::Error)]
enum AgentError {
    #[error(transparent)]
    Discovery(#[from] DiscoveryError),
    #[error(transparent)]
    Consensus(#[from] ConsensusError),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Refused(LeaseRefusal),
    #[error(
        "this node was removed from its cluster while it was down, and has now erased its state; \
         started once more, with --join, it comes back as a new member"
    )]
    RemovedWhileDown,
    #[error(
        "{0}, and has now been erased; started once more, with --join, the node comes back as a \
         new member"
    )]
    NowhereToRejoin(OldCopy),
}

/// Why a session ends, after which its Raft instance is stopped.
enum SessionEnd {
    Drained,
    /// The node is out of the cluster for another reason than a drain.
    Expelled(AgentError),
    OldCopy(OldCopy),
    DiskFailed(DiskError),
    /// An operator wants a new cluster founded from this node.
    Recover,
    /// The cluster that the node was joining is gone.
    ClusterGone,
}

pub struct Agent {
    local: Arc<LocalMember>,
    node: Arc<dyn LocalNode>,
    lease: Arc<Lease>,
    client: Arc<ControlClient>,
    applied: Arc<AppliedState>,
    addresses: Arc<AddressBook>,
    warnings: Arc<ActiveWarnings>,
    session: CurrentSession,
    /// Notified by `hashmask cluster recover`.
    recovery: Arc<Notify>,
    server: CallServer,
}

impl Agent {
    /// The id in this state directory, or else a new id that fits a JSON number exactly.
    pub fn node_id(disk: &StateDir) -> NodeId {
        match disk.identity() {
            Some(identity) => identity.node,
            None => NodeId(runtime::random() >> 11),
        }
    }

    pub fn new(
        id: NodeId,
        settings: Settings,
        disk: StateDir,
        node: Arc<dyn LocalNode>,
        lease: Arc<Lease>,
    ) -> Arc<Self> {
        let client = Arc::new(ControlClient::new(settings.credentials.clone()));
        let local = Arc::new(LocalMember::new(id, settings, disk));
        let applied = Arc::new(AppliedState::new(local.clone()));
        let addresses = AddressBook::new(local.clone(), client.clone(), applied.clone());
        let addresses = Arc::new(addresses);
        let warnings = Arc::<ActiveWarnings>::default();
        let session = CurrentSession::default();
        let recovery = Arc::<Notify>::default();

        // One queue for all the work that callers can ask of this node at any rate.
        let queue = Arc::<offload::SerialQueue>::default();
        let queries = NodeQueries::new(
            local.boot(),
            node.clone(),
            lease.clone(),
            client.clone(),
            warnings.clone(),
            queue.clone(),
        );
        let maps = MapServer::new(
            local.clone(),
            applied.clone(),
            lease.clone(),
            warnings.clone(),
            node.limits().max_item,
        );
        let admin = AdminForwarder::new(
            local.clone(),
            applied.clone(),
            lease.clone(),
            client.clone(),
            queue,
            recovery.clone(),
        );
        let server = CallServer::new(
            local.clone(),
            client.clone(),
            session.clone(),
            addresses.clone(),
            queries,
            maps,
            admin,
        );
        Arc::new(Self {
            local,
            node,
            lease,
            client,
            applied,
            addresses,
            warnings,
            session,
            recovery,
            server,
        })
    }

    /// The address that the node advertises.
    pub fn addr(&self) -> &str {
        self.local.addr()
    }

    /// Checks that this node is the member, and in the cluster, that a caller expects.
    pub fn check_hello(&self, hello: &Hello) -> Result<(), Refusal> {
        self.server.check_hello(hello)
    }

    /// Answers the calls on a control connection until it ends.
    pub async fn serve_calls(&self, socket: Socket, hello: Hello) {
        self.server.serve(socket, hello).await;
    }

    /// Hands this node's primaries, its leadership and, if need be, its vote to other nodes, so
    /// that the process can exit unnoticed. [`Self::run`] must go on meanwhile.
    pub async fn shut_down(&self) {
        if let Some(session) = self.session.get()
            && let Some(incarnation) = self.applied.incarnation()
        {
            let shutdown = GracefulShutdown::new(
                self.local.id(),
                incarnation,
                &session,
                &self.applied,
                &self.lease,
            );
            shutdown.run().await;
        }
    }

    /// Keeps the node in its cluster. When this returns, the node has no lease.
    pub async fn run(&self, progress: &mut ProgressEvents) -> AgentExit {
        let exit = self.run_sessions(progress).await;
        self.lease.revoke();
        if let Ok(AgentExit::Ended(StopReason::Drained)) = exit {
            sleep(REDIRECT_PERIOD).await;
        }
        exit.unwrap_or_else(|error| AgentExit::Ended(StopReason::Failed(error.to_string())))
    }

    async fn run_sessions(&self, progress: &mut ProgressEvents) -> Result<AgentExit, AgentError> {
        self.discovery().await_join_list().await;
        let mut cluster = match self.local.joined_cluster() {
            Some(cluster) => cluster,
            None => self.discovery().find_or_found().await?,
        };
        loop {
            let session = ClusterSession::start(&self.local, cluster, &self.client).await?;
            let session = Arc::new(session);
            self.session.set(Some(session.clone()));
            let end = self.run_session(&session, progress).await?;
            self.session.set(None);
            session.consensus().stop().await;
            // A node that is out of its cluster erases its directory, and next starts as a new
            // node.
            cluster = match end {
                SessionEnd::Drained => {
                    self.local.disk().erase().await?;
                    return Ok(AgentExit::Ended(StopReason::Drained));
                }
                SessionEnd::Expelled(error) => {
                    self.local.disk().erase().await?;
                    return Err(error);
                }
                SessionEnd::OldCopy(old_copy) => {
                    return Ok(AgentExit::Replaced(self.rejoin(old_copy).await?));
                }
                SessionEnd::DiskFailed(error) => return Err(error.into()),
                SessionEnd::Recover => self.recover(&session).await?,
                SessionEnd::ClusterGone => self.discovery().find_or_found().await?,
            };
        }
    }

    /// Runs all of a session's loops until one of them ends the session.
    async fn run_session(
        &self,
        session: &ClusterSession,
        progress: &mut ProgressEvents,
    ) -> Result<SessionEnd, AgentError> {
        let consensus = session.consensus();
        let discovery = self.discovery();
        let monitor = SettingsMonitor::new(
            &self.local,
            &*self.node,
            &self.applied,
            &self.client,
            &self.warnings,
        );
        tokio::select! {
            biased;
            never = self.applied.follow(session, &self.node, &self.lease) => match never {},
            never = self.addresses.follow(session, &self.lease) => match never {},
            never = monitor.run(session) => match never {},
            error = consensus.failure() => Err(error.into()),
            error = discovery.conflict_with_join_list(session, &self.applied, &self.lease) => {
                Err(error.into())
            }
            () = consensus.inbound().unknown_leader() => {
                Ok(self.old_copy(session, OldCopyEvidence::UnknownVoters))
            }
            end = self.take_part(session, progress) => Ok(end),
            () = self.recovery.notified() => Ok(SessionEnd::Recover),
            () = discovery.cluster_gone(session.cluster()) => Ok(SessionEnd::ClusterGone),
        }
    }

    /// The loops that may run only once the state directory is known to be current.
    async fn take_part(
        &self,
        session: &ClusterSession,
        progress: &mut ProgressEvents,
    ) -> SessionEnd {
        if let Err(old_copy) = self.check_directory(session).await {
            return SessionEnd::OldCopy(old_copy);
        }
        // This process is recorded only now, so that starts that reach no peer cannot make an old
        // copy look recent.
        let identity = self.local.identity(session.cluster());
        if self.local.disk().identity() != Some(identity)
            && let Err(error) = self.local.disk().set_identity(identity).await
        {
            return SessionEnd::DiskFailed(error);
        }
        session.consensus().open();

        let id = self.local.id();
        let keeper = LeaseKeeper::new(
            &self.local,
            session,
            &self.applied,
            &self.lease,
            &self.client,
        );
        let end = tokio::select! {
            biased;
            never = session.consensus().elections().run() => match never {},
            never = session.leadership().run() => match never {},
            never = report_progress(id, session, &self.applied, progress) => match never {},
            end = keeper.run() => end,
        };
        match end {
            MembershipEnd::Drained => SessionEnd::Drained,
            MembershipEnd::RemovedWhileDown => SessionEnd::Expelled(AgentError::RemovedWhileDown),
            MembershipEnd::Refused(refusal) => SessionEnd::Expelled(AgentError::Refused(refusal)),
            MembershipEnd::Superseded => self.old_copy(session, OldCopyEvidence::Superseded),
        }
    }

    fn discovery(&self) -> ClusterDiscovery<'_> {
        ClusterDiscovery::new(&self.local, &self.client)
    }

    /// Only a directory that an earlier process used in this cluster can be an old copy.
    async fn check_directory(&self, session: &ClusterSession) -> Result<(), OldCopy> {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::TrustDirectory) {
            return Ok(());
        }
        match self.local.previous() {
            Some(previous) if previous.cluster == session.cluster() => {
                let check = DirectoryCheck::new(&self.local, session, &self.client, previous.boot);
                check.run().await
            }
            _ => Ok(()),
        }
    }

    fn old_copy(&self, session: &ClusterSession, evidence: OldCopyEvidence) -> SessionEnd {
        let membership = session.consensus().membership();
        SessionEnd::OldCopy(OldCopy::found_later(evidence, &self.local, &membership))
    }

    /// Erases an old copy of the state directory, and makes the agent of a new member.
    async fn rejoin(&self, old_copy: OldCopy) -> Result<Arc<Self>, AgentError> {
        let disk = self.local.disk();
        self.lease.revoke();
        self.server.close();
        disk.erase().await?;
        let peers = old_copy.peers();
        if peers.is_empty() {
            return Err(AgentError::NowhereToRejoin(old_copy));
        }
        tracing::warn!(
            node = self.addr(),
            "{old_copy}; erased it, and joining as a new member"
        );
        let id = Self::node_id(disk);
        self.node.change_id(id);
        let settings = Settings {
            join: peers,
            take: Vec::new(),
            ..self.local.settings().clone()
        };
        let node = self.node.clone();
        Ok(Self::new(
            id,
            settings,
            disk.clone(),
            node,
            self.lease.clone(),
        ))
    }

    /// Founds a new cluster of this node alone, from the last state of the session that has ended.
    async fn recover(&self, ended: &ClusterSession) -> Result<ClusterId, DiskError> {
        let cluster = ClusterId(runtime::random());
        let first = ended
            .consensus()
            .state()
            .recovered(cluster, self.local.id());
        let identity = self.local.identity(cluster);
        let disk = self.local.disk();
        disk.found_cluster(identity, self.addr(), first).await?;
        tracing::warn!(%cluster, "founded the cluster anew from this node");
        Ok(cluster)
    }
}
