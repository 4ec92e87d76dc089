//! Answers requests for leases.
//!
//! A process that has just started needs three answers. Its first request registers it, as a member
//! that is down. Once it has applied that change, a request brings it up. The next gets a lease.

use parking_lot::Mutex;

use super::table::LeaseTable;
use crate::cluster::consensus::{Consensus, NotLeading};
use crate::cluster::leader::last_contacts::LastContacts;
use crate::cluster::leader::quorum::QuorumCheck;
use crate::cluster::leader::voters::can_spare;
use crate::cluster::rpc::{Grant, LeaseRefusal, LeaseRequest};
use crate::cluster::state::{self, Change, ClusterState, Intent, Member};
use crate::placement::{Incarnation, NodeId};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// What a request for a lease calls for.
enum LeaseDecision {
    Renewed {
        incarnation: Incarnation,
        is_needed: bool,
    },
    Answer(Grant),
    /// The member must first be registered, or brought up.
    Commit(Change),
}

pub struct LeaseGranter<'a> {
    consensus: &'a Consensus,
    quorum: &'a QuorumCheck,
    last_contacts: &'a LastContacts,
    leases: &'a Mutex<LeaseTable>,
}

impl<'a> LeaseGranter<'a> {
    pub fn new(
        consensus: &'a Consensus,
        quorum: &'a QuorumCheck,
        last_contacts: &'a LastContacts,
        leases: &'a Mutex<LeaseTable>,
    ) -> Self {
        Self {
            consensus,
            quorum,
            last_contacts,
            leases,
        }
    }

    pub async fn grant(&self, request: LeaseRequest) -> Result<Grant, NotLeading> {
        let node = request.node;
        let asked = clock::now();
        self.last_contacts.record(node, asked);
        self.quorum.confirm().await?;
        // This is read before the state, which then has at least as much.
        let is_current = !self.consensus.is_applying();
        let state = self.consensus.state();
        match self.decide(&state, request, asked) {
            LeaseDecision::Renewed {
                incarnation,
                is_needed,
            } => Ok(Grant::Lease {
                incarnation,
                version: state.version,
                is_needed,
                millis: Some(state.lease.millis),
                is_current,
            }),
            LeaseDecision::Answer(grant) => Ok(grant),
            LeaseDecision::Commit(change) => match state::check(&state, &change) {
                Ok(()) => self.commit(node, change).await,
                Err(error) => Ok(Grant::NotYet(LeaseRefusal::Change(error))),
            },
        }
    }

    fn decide(&self, state: &ClusterState, request: LeaseRequest, asked: Moment) -> LeaseDecision {
        match state.members.get(&request.node) {
            None if !request.is_new => LeaseDecision::Answer(Grant::Removed),
            Some(member) if member.supersedes(request.boot, request.last_boot) => {
                LeaseDecision::Answer(Grant::Never(LeaseRefusal::Superseded))
            }
            Some(member) if member.boot == request.boot => {
                self.decide_for_registered(state, member, request, asked)
            }
            // The caller may be a copy of a node that is still running, and still has a lease.
            Some(member) if member.up && member.profile.addr != request.profile.addr => {
                let refusal = LeaseRefusal::UpElsewhere(member.profile.addr.clone());
                LeaseDecision::Answer(Grant::NotYet(refusal))
            }
            _ => decide_for_unregistered(state, request),
        }
    }

    /// For the process that the state has as the member's latest.
    fn decide_for_registered(
        &self,
        state: &ClusterState,
        member: &Member,
        request: LeaseRequest,
        asked: Moment,
    ) -> LeaseDecision {
        let node = request.node;
        let mut leases = self.leases.lock();
        let record = leases.record(node, member);
        if request.is_unreachable {
            let refusal = LeaseRefusal::Unreachable(member.profile.addr.clone());
            return LeaseDecision::Answer(Grant::NotYet(refusal));
        }
        if member.up {
            let is_needed = match member.intent {
                Intent::Stay => false,
                Intent::Stop | Intent::Drain => {
                    let previous_request = record.note_leaving(asked);
                    self.is_needed_for_quorum(state, node, previous_request)
                }
            };
            return match record.renew(&request, state.version) {
                Ok(incarnation) => LeaseDecision::Renewed {
                    incarnation,
                    is_needed,
                },
                Err(answer) => LeaseDecision::Answer(answer),
            };
        }
        record.note_heard();
        if request.applied < member.since {
            return LeaseDecision::Answer(Grant::CatchUp(member.since));
        }
        LeaseDecision::Commit(Change::Up {
            node,
            since: member.since,
            take: request.take,
        })
    }

    /// Whether a leaving member's exit could cost the quorum. A voter counts as alive only if it
    /// has asked for a lease since the leaving member's previous request.
    fn is_needed_for_quorum(
        &self,
        state: &ClusterState,
        node: NodeId,
        previous_request: Option<Moment>,
    ) -> bool {
        let since = previous_request.unwrap_or(Moment::NEVER);
        let is_alive = |voter| self.last_contacts.was_alive_after(voter, since);
        !can_spare(state, &self.consensus.membership(), node, is_alive)
    }

    async fn commit(&self, node: NodeId, change: Change) -> Result<Grant, NotLeading> {
        if let Err(error) = self.consensus.commit(change).await? {
            return Ok(Grant::NotYet(LeaseRefusal::Change(error)));
        }
        let state = self.consensus.state();
        if let Some(member) = state.members.get(&node) {
            tracing::info!(
                node = member.profile.addr,
                "a node is {}",
                if member.up { "up" } else { "starting" }
            );
            self.leases.lock().record(node, member).note_heard();
        }
        Ok(Grant::CatchUp(state.version))
    }
}

/// For a new node, or a new process of a member.
fn decide_for_unregistered(state: &ClusterState, request: LeaseRequest) -> LeaseDecision {
    if let Err(error) = state::check_features(state, request.features) {
        return LeaseDecision::Answer(Grant::Never(LeaseRefusal::Change(error)));
    }
    for bucket in &request.take {
        if let Err(error) = state::check_bucket(state, *bucket) {
            return LeaseDecision::Answer(Grant::Never(LeaseRefusal::CannotTake(error)));
        }
    }
    LeaseDecision::Commit(Change::Register {
        node: request.node,
        boot: request.boot,
        profile: request.profile,
        returning: !request.is_new,
        features: request.features,
    })
}
