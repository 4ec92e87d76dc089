//! Passes other nodes' messages to Raft, unless this node's journal cannot be trusted.

use std::sync::Arc;
use std::time::Duration;

use openraft::Raft;
use openraft::error::RaftError;
use openraft::raft::AppendEntriesResponse;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::election::Elections;
use super::storage::StateDir;
use super::transport::{NotOpen, RaftTransport};
use crate::cluster::rpc::raft::{JournalPosition, RaftMessage, RaftTypes};
use crate::net::peer::message::{Encoded, encode};
use crate::placement::NodeId;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

#[derive(Debug, thiserror::Error)]
pub enum RaftMessageError {
    #[error("this node's state directory is an old copy")]
    OldCopy,
    #[error(transparent)]
    NotOpen(#[from] NotOpen),
    #[error(transparent)]
    Raft(Box<RaftError<NodeId>>),
}

impl From<RaftError<NodeId>> for RaftMessageError {
    fn from(error: RaftError<NodeId>) -> Self {
        Self::Raft(Box::new(error))
    }
}

pub struct RaftInbound {
    id: NodeId,
    raft: Raft<RaftTypes>,
    disk: StateDir,
    transport: RaftTransport,
    elections: Arc<Elections>,
    /// When a message was first refused because the transport was not open yet.
    first_refusal: Mutex<Option<Moment>>,
    unknown_leader: Notify,
}

impl RaftInbound {
    pub(super) fn new(
        id: NodeId,
        raft: Raft<RaftTypes>,
        disk: StateDir,
        transport: RaftTransport,
        elections: Arc<Elections>,
    ) -> Self {
        Self {
            id,
            raft,
            disk,
            transport,
            elections,
            first_refusal: Mutex::default(),
            unknown_leader: Notify::new(),
        }
    }

    pub async fn receive(&self, message: RaftMessage) -> Result<Encoded, RaftMessageError> {
        self.check(&message)?;
        // A message from the leader, or from a candidate that this node backs, puts off elections.
        let (is_leader_contact, answer) = match message {
            RaftMessage::Append(request) => {
                let leader = request.vote.leader_id.node_id;
                self.transport.old_leases().note_quorum_check(Some(leader));
                let response = self.raft.append_entries(request).await?;
                let is_current = !matches!(response, AppendEntriesResponse::HigherVote(_));
                (is_current, encode(&response))
            }
            RaftMessage::Vote(request) => {
                let response = self.raft.vote(request).await?;
                let ballot = self.transport.old_leases().ballot(response);
                (ballot.response.vote_granted, encode(&ballot))
            }
            RaftMessage::Snapshot(vote, snapshot) => {
                let installed = self.raft.install_full_snapshot(vote, snapshot.into());
                let response = installed.await.map_err(RaftError::Fatal)?;
                (response.vote == vote, encode(&response))
            }
            RaftMessage::PreVote(last_log_id) => {
                (false, encode(&self.elections.would_vote_for(last_log_id)))
            }
            RaftMessage::Campaign => {
                self.elections.take_over().await;
                (true, encode(&()))
            }
        };
        if is_leader_contact {
            self.elections.note_leader_contact();
        }
        Ok(answer)
    }

    /// How long ago the first message was refused because the transport was not open yet.
    pub fn refusing_for(&self) -> Duration {
        self.first_refusal
            .lock()
            .map_or(Duration::ZERO, Moment::elapsed)
    }

    /// Waits until this node, as the only voter, hears from a leader that it never voted for. Its
    /// journal then lacks the entries that made other nodes voters, and so is an old copy.
    pub async fn unknown_leader(&self) {
        self.unknown_leader.notified().await;
    }

    /// Records what a message shows of its sender's journal, and decides whether Raft may have it.
    fn check(&self, message: &RaftMessage) -> Result<(), RaftMessageError> {
        let sender_position = match message {
            RaftMessage::Append(request) => Some(JournalPosition::after(request)),
            RaftMessage::Vote(request) => Some(JournalPosition::new(request.vote, None)),
            _ => None,
        };
        if let Some(position) = sender_position {
            self.transport.note_position(position.voted_for(), position);
            if matches!(message, RaftMessage::Append(_))
                && position.has_later_vote_than(self.disk.position())
                && self.is_only_voter()
            {
                self.unknown_leader.notify_one();
                return Err(RaftMessageError::OldCopy);
            }
        }
        if !self.transport.is_open() {
            self.first_refusal.lock().get_or_insert_with(clock::now);
            return Err(NotOpen.into());
        }
        Ok(())
    }

    fn is_only_voter(&self) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow();
        let voters = metrics.membership_config.membership().voter_ids();
        voters.eq([self.id])
    }
}
