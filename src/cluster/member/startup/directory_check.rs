//! Finds out whether a node's state directory is an old copy, as after a restore from a backup.
//!
//! Such a node has forgotten votes and log entries that others count on, so it must not take part
//! in Raft under its old id. A node that restarts therefore first asks its peers what they have
//! seen of it.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use serde::de::DeserializeOwned;
use tokio::time::sleep;

use crate::cluster::consensus::{RaftMembership, is_majority};
use crate::cluster::member::local::LocalMember;
use crate::cluster::member::session::ClusterSession;
use crate::cluster::rpc::{
    Call, CallError, ControlClient, Grant, LeaseRefusal, LeaseRequest, PeerHistory,
};
use crate::cluster::state::BootId;
use crate::net::peer::features::Features;
use crate::placement::NodeId;
use crate::runtime::clock;

const CALL_TIMEOUT: Duration = Duration::from_secs(1);
const ASK_INTERVAL: Duration = Duration::from_millis(100);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);
/// Every voter is asked, and at most this many learners.
const MAX_LEARNERS_ASKED: usize = 8;
/// How long a node that knows of no peer waits for a leader that knows of it. A leader tries every
/// 100 ms.
const LEADER_WAIT: Duration = Duration::from_millis(300);
/// If Raft's messages arrive for this long while no known address answers, all the addresses have
/// changed while this node was away. The check is then given up. The node learns the new addresses
/// from the log, and the leader still checks its boot id.
const MAX_UNANSWERED: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
#[error("this node's state directory is an old copy ({evidence})")]
pub struct OldCopy {
    evidence: OldCopyEvidence,
    /// Where the cluster can be joined again.
    peers: BTreeSet<String>,
}

impl OldCopy {
    /// For evidence that turns up after the check has passed.
    pub fn found_later(
        evidence: OldCopyEvidence,
        local: &LocalMember,
        membership: &RaftMembership,
    ) -> Self {
        let peers = known_peers(local, membership.voter_addrs().into_values());
        Self { evidence, peers }
    }

    pub fn peers(&self) -> Vec<String> {
        self.peers.iter().cloned().collect()
    }
}

/// What shows that a state directory is an old copy. A `String` is the address of the peer that
/// says so.
#[derive(Debug, thiserror::Error)]
pub enum OldCopyEvidence {
    #[error("{0} is running on the same state")]
    StillRunning(String),
    #[error("{0} knows of a later start of this node")]
    LaterBoot(String),
    #[error("{0} has had votes or acknowledgements from this node that its journal lacks")]
    JournalBehind(String),
    #[error("the leader knows of a later start of this node")]
    LeaderKnowsLaterBoot,
    #[error("{}", LeaseRefusal::Superseded)]
    Superseded,
    #[error("the cluster has voters that this node does not know of")]
    UnknownVoters,
}

/// The other side of the check: what this node has seen of `node`, which is starting.
pub fn peer_history(local: &LocalMember, session: &ClusterSession, node: NodeId) -> PeerHistory {
    let consensus = session.consensus();
    PeerHistory {
        node: local.id(),
        boot: local.boot(),
        known_boot: consensus.latest_boot_of(node),
        position: consensus.position_of(node),
        voters: consensus.membership().voter_addrs(),
        absences: session.absences().report(),
    }
}

/// `members` and the `--join` list, without this node's own address.
fn known_peers(local: &LocalMember, members: impl Iterator<Item = String>) -> BTreeSet<String> {
    let join_list = local.join_list().addrs();
    let addrs = members.chain(join_list);
    addrs.filter(|addr| addr != local.addr()).collect()
}

/// What one round of asking every peer gave, when no peer had evidence against the directory.
struct CheckRound {
    /// The nodes that answered, and this node.
    answered: BTreeSet<NodeId>,
    /// The voters according to each of those nodes.
    voter_sets: Vec<BTreeSet<NodeId>>,
    /// Some peer does not know the call, as release 0.1.0 does not.
    has_older_peer: bool,
}

impl CheckRound {
    fn has_quorum(&self) -> bool {
        let mut voter_sets = self.voter_sets.iter();
        voter_sets.any(|voters| is_majority(voters, |voter| self.answered.contains(&voter)))
    }
}

pub struct DirectoryCheck<'a> {
    local: &'a LocalMember,
    session: &'a ClusterSession,
    client: &'a ControlClient,
    /// The last process that the directory knows of.
    last_boot: BootId,
    /// The voters according to the directory.
    voters: BTreeSet<NodeId>,
    /// The addresses to ask. Each answer adds the voters that it names.
    peers: BTreeSet<String>,
}

impl<'a> DirectoryCheck<'a> {
    pub fn new(
        local: &'a LocalMember,
        session: &'a ClusterSession,
        client: &'a ControlClient,
        last_boot: BootId,
    ) -> Self {
        let membership = session.consensus().membership();
        let members = || membership.addrs.iter();
        let voters = members().filter(|(id, _)| membership.is_voter(**id));
        let learners = members().filter(|(id, _)| !membership.is_voter(**id));
        // If this node has moved, the process that its directory was copied from may still be
        // running at the old address.
        let own_old_addr = membership.addrs.get_key_value(&local.id());
        let asked = voters
            .chain(learners.take(MAX_LEARNERS_ASKED))
            .chain(own_old_addr);
        let peers = known_peers(local, asked.map(|(_, addr)| addr.clone()));
        Self {
            local,
            session,
            client,
            last_boot,
            voters: membership.voters,
            peers,
        }
    }

    /// Succeeds once a quorum has answered, and no peer that can be reached has evidence against
    /// the directory.
    pub async fn run(mut self) -> Result<(), OldCopy> {
        self.ask_until_sure().await.map_err(|evidence| OldCopy {
            evidence,
            peers: self.peers,
        })
    }

    async fn ask_until_sure(&mut self) -> Result<(), OldCopyEvidence> {
        if self.peers.is_empty() {
            sleep(LEADER_WAIT).await;
        }
        let mut next_warning = clock::now() + WARNING_INTERVAL;
        loop {
            let asked = self.peers.len();
            let round = self.ask_for_histories().await?;
            if self.peers.len() > asked {
                continue;
            }
            if round.has_older_peer {
                return self.ask_leader_about_last_boot().await;
            }
            let have_all_moved = round.answered.len() == 1
                && self.session.consensus().inbound().refusing_for() > MAX_UNANSWERED;
            if have_all_moved || round.has_quorum() {
                return Ok(());
            }
            if clock::now() >= next_warning {
                tracing::warn!(
                    node = self.local.addr(),
                    "not serving: no majority of the voters answers; `hashmask cluster status` \
                     says what to do"
                );
                next_warning = clock::now() + WARNING_INTERVAL;
            }
            // The other members may be starting at new addresses, which DNS has yet to list.
            self.local.join_list().refresh();
            sleep(ASK_INTERVAL).await;
            self.peers
                .extend(known_peers(self.local, std::iter::empty()));
        }
    }

    async fn ask_for_histories(&mut self) -> Result<CheckRound, OldCopyEvidence> {
        let node = self.local.id();
        let mut round = CheckRound {
            answered: BTreeSet::from([node]),
            voter_sets: vec![self.voters.clone()],
            has_older_peer: false,
        };
        for (addr, answer) in self.ask_peers(&Call::History { node }).await {
            let history: PeerHistory = match answer {
                Ok(Some(history)) => history,
                Err(CallError::Refused(_)) => {
                    round.has_older_peer = true;
                    continue;
                }
                // A peer answers `None` until it has started Raft.
                Ok(None) | Err(_) => continue,
            };
            let voters = history.voters.values();
            let others = voters.filter(|addr| *addr != self.local.addr());
            self.peers.extend(others.cloned());
            self.compare(addr, &history)?;
            self.session.absences().merge(history.absences);
            round.answered.insert(history.node);
            round.voter_sets.push(history.voters.into_keys().collect());
        }
        Ok(round)
    }

    /// Compares the directory with what the peer at `addr` has seen of this node.
    fn compare(&self, addr: String, history: &PeerHistory) -> Result<(), OldCopyEvidence> {
        if history.node == self.local.id() {
            // `--join` may name this very process by another address.
            if history.boot != self.local.boot() {
                return Err(OldCopyEvidence::StillRunning(addr));
            }
        } else if history.known_boot > self.last_boot {
            return Err(OldCopyEvidence::LaterBoot(addr));
        } else if history.position > self.session.consensus().position_at_start() {
            return Err(OldCopyEvidence::JournalBehind(addr));
        }
        Ok(())
    }

    /// The check that works with every release: asks for a lease as the directory's last process.
    /// A leader that knows of a later process refuses that for good. No lease is granted in any
    /// case, since the request says that this node cannot be reached.
    async fn ask_leader_about_last_boot(&self) -> Result<(), OldCopyEvidence> {
        let call = Call::Lease(LeaseRequest {
            node: self.local.id(),
            boot: self.last_boot,
            last_boot: None,
            profile: self.local.settings().profile.clone(),
            applied: 0,
            is_new: false,
            is_unreachable: true,
            is_applying: false,
            take: Vec::new(),
            features: Features::KNOWN,
        });
        for (_, answer) in self.ask_peers(&call).await {
            if let Ok(Grant::Never(LeaseRefusal::Superseded)) = answer {
                return Err(OldCopyEvidence::LeaderKnowsLaterBoot);
            }
        }
        Ok(())
    }

    async fn ask_peers<T: DeserializeOwned + Send + 'static>(
        &self,
        call: &Call,
    ) -> Vec<(String, Result<T, CallError>)> {
        let hello = self.session.hello();
        let addrs = self.peers.iter();
        let calls = addrs.map(|addr| self.client.call(addr, hello, call, CALL_TIMEOUT));
        let answers = join_all(calls).await;
        self.peers.iter().cloned().zip(answers).collect()
    }
}
