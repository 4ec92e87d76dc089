//! Finds out whether a node's state directory is an old copy. Such a node has forgotten votes and log entries that
//! others count on, so it must not take part under its old id. It asks its peers before it takes any part in Raft.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::absence::AbsenceReport;
use super::agent::{Agent, Seat};
use super::call::{Call, Grant, LeaseRequest};
use super::consensus::Position;
use super::peers::CallError;
use super::state::Member;
use crate::net::peer::handshake::Hello;
use crate::placement::NodeId;
use crate::runtime;
use crate::runtime::clock;

/// Why a leader refuses a lease for good. Release 0.1.0 says the same words, so they are how this is recognised.
pub const SUPERSEDED: &str =
    "a later process has used this node's state directory, or a copy of it";

const CALL_LIMIT: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(100);
/// Voters are always asked, and this many learners.
const MAX_LEARNERS: usize = 8;
/// How long a node that knows of no other listens for a leader that knows of it. Leaders try every 100 ms.
const LISTENING: Duration = Duration::from_millis(300);
/// A node that is sent Raft messages for this long, while no address that it knows answers, has been away while all
/// of them changed. It learns the new ones from the log, and the leader still checks its count of starts.
const MAX_UNANSWERED: Duration = Duration::from_secs(3);
const COMPLAINT: Duration = Duration::from_secs(5);

/// What one node remembers of another's journal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recollection {
    /// The answering node, and its process.
    node: NodeId,
    boot: u64,
    /// Of the node that was asked about: its latest start that reached the log, and how far its journal came.
    known_boot: u64,
    position: Position,
    voters: BTreeMap<NodeId, String>,
    /// So that the time that a stopped node has been away outlasts a restart of all the others in turn.
    absences: Vec<AbsenceReport>,
}

/// A node's state directory is an old copy.
pub struct Outdated {
    pub evidence: String,
    /// Where the cluster can be joined again.
    pub peers: Vec<String>,
}

/// Whether the member has had a process that the state directory of process `boot` does not know of.
pub fn is_superseded(member: &Member, boot: u64, last_boot: Option<u64>) -> bool {
    member.boot != boot && member.boot > last_boot.unwrap_or(boot)
}

/// Two starts from copies of one directory must not get one number, or the second would be taken for the first, and
/// be trusted with items that it does not have.
pub fn next_boot(last_boot: u64) -> u64 {
    last_boot + 2 + runtime::random() % (1 << 24)
}

impl Agent {
    pub(super) fn recollect(&self, seat: &Seat, node: NodeId) -> Recollection {
        Recollection {
            node: self.id,
            boot: self.boot,
            known_boot: seat.consensus.latest_boot_of(node),
            position: seat.consensus.position_of(node),
            voters: seat.consensus.roster().voter_addrs(),
            absences: seat.absences.lock().report(),
        }
    }

    /// Returns once a quorum and every other peer that can be reached has nothing against the directory, whose last
    /// start was `last_boot`.
    pub(super) async fn check_directory(
        &self,
        seat: &Seat,
        last_boot: u64,
    ) -> Result<(), Outdated> {
        let roster = seat.consensus.roster();
        let learners = roster
            .addrs
            .iter()
            .filter(|(id, _)| !roster.voters.contains(id))
            .take(MAX_LEARNERS);
        let mut addrs: BTreeSet<String> = roster.voter_addrs().into_values().collect();
        addrs.extend(learners.map(|(_, addr)| addr.clone()));
        // If this node has moved, the process that its directory was copied from may still be running.
        addrs.extend(roster.addrs.get(&self.id).cloned());
        addrs.extend(self.settings.join.iter().cloned());
        addrs.remove(self.addr());
        if addrs.is_empty() {
            sleep(LISTENING).await;
        }
        let mut complain_at = clock::now() + COMPLAINT;
        loop {
            let asked = addrs.len();
            let answers = self.ask_peers(seat, &addrs).await;
            let mut answered = BTreeSet::from([self.id]);
            let mut rosters = vec![roster.voters.clone()];
            let mut has_older_peer = false;
            for (addr, answer) in answers {
                let recollection = match answer {
                    Ok(Some(recollection)) => recollection,
                    // Release 0.1.0 does not know the call.
                    Err(CallError::Refused(_)) => {
                        has_older_peer = true;
                        continue;
                    }
                    Ok(None) | Err(_) => continue,
                };
                addrs.extend(
                    recollection
                        .voters
                        .values()
                        .filter(|addr| *addr != self.addr())
                        .cloned(),
                );
                if let Some(evidence) = self.evidence_in(&recollection, seat, last_boot) {
                    return Err(Outdated {
                        evidence: format!("{addr} {evidence}"),
                        peers: Vec::from_iter(addrs),
                    });
                }
                seat.absences.lock().merge(recollection.absences);
                answered.insert(recollection.node);
                rosters.push(recollection.voters.into_keys().collect());
            }
            if addrs.len() > asked {
                continue;
            }
            let is_quorum = |voters: &BTreeSet<NodeId>| {
                2 * voters.intersection(&answered).count() > voters.len()
            };
            let is_lost = answered.len() == 1 && seat.consensus.refusing_for() > MAX_UNANSWERED;
            if has_older_peer && self.is_refused_as(seat, &addrs, last_boot).await {
                let evidence = "the leader knows of a later start of this node".to_owned();
                return Err(Outdated {
                    evidence,
                    peers: Vec::from_iter(addrs),
                });
            }
            if has_older_peer || is_lost || rosters.iter().any(is_quorum) {
                return Ok(());
            }
            if clock::now() >= complain_at {
                tracing::warn!(
                    node = self.addr(),
                    "not serving: no majority of the voters answers; `hashmask cluster status` says what to do"
                );
                complain_at = clock::now() + COMPLAINT;
            }
            sleep(PAUSE).await;
        }
    }

    /// Asks for a lease as the directory's last process, in a way that none is granted. A leader of any release refuses
    /// that for good if it knows of a later process.
    async fn is_refused_as(&self, seat: &Seat, addrs: &BTreeSet<String>, last_boot: u64) -> bool {
        let call = Call::Lease(LeaseRequest {
            node: self.id,
            boot: last_boot,
            last_boot: None,
            profile: self.settings.profile.clone(),
            applied: 0,
            is_new: false,
            is_unreached: true,
            is_applying: false,
            take: Vec::new(),
        });
        let hello = Hello::to(Some(seat.cluster), None);
        let answers = join_all(
            addrs
                .iter()
                .map(|addr| self.peers.call(addr, hello, &call, CALL_LIMIT)),
        )
        .await;
        answers
            .iter()
            .any(|answer| matches!(answer, Ok(Grant::Never(reason)) if reason == SUPERSEDED))
    }

    /// A peer answers `None` while it has no part in Raft.
    async fn ask_peers(
        &self,
        seat: &Seat,
        addrs: &BTreeSet<String>,
    ) -> Vec<(String, Result<Option<Recollection>, CallError>)> {
        let (hello, call) = (
            Hello::to(Some(seat.cluster), None),
            &Call::Recall { node: self.id },
        );
        let ask = |addr: String| async move {
            let answer = self.peers.call(&addr, hello, call, CALL_LIMIT).await;
            (addr, answer)
        };
        join_all(addrs.iter().cloned().map(ask)).await
    }

    fn evidence_in(
        &self,
        recollection: &Recollection,
        seat: &Seat,
        last_boot: u64,
    ) -> Option<&'static str> {
        if recollection.node == self.id {
            // `--join` may name this very process by another address.
            (recollection.boot != self.boot).then_some("is running on the same state")
        } else if recollection.known_boot > last_boot {
            Some("knows of a later start of this node")
        } else if recollection.position > seat.consensus.position_at_start() {
            Some("has had votes or acknowledgements from this node that its journal lacks")
        } else {
            None
        }
    }

    /// For evidence that turns up after the check.
    pub(super) fn outdated(&self, seat: &Seat, evidence: &str) -> Outdated {
        let mut peers: BTreeSet<String> = seat
            .consensus
            .roster()
            .voter_addrs()
            .into_values()
            .collect();
        peers.extend(self.settings.join.iter().cloned());
        peers.remove(self.addr());
        Outdated {
            evidence: evidence.to_owned(),
            peers: Vec::from_iter(peers),
        }
    }
}
