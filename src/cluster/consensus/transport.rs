//! Sends Raft's messages over control connections, and records what the answers show of each
//! peer's journal.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, LogId, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::old_leases::{Ballot, OldLeases};
use crate::cluster::rpc::raft::{
    JournalPosition, RaftMessage, RaftTypes, StateSnapshot, are_large,
};
use crate::cluster::rpc::{Call, ControlClient};
use crate::net::peer::handshake::Hello;
use crate::net::peer::message::encode;
use crate::placement::{ClusterId, NodeId};
use crate::runtime;
use crate::runtime::{Task, offload};

/// openraft sets shorter timeouts of its own on everything but snapshots.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// How often openraft tries a peer that it cannot reach.
const RECONNECT_INTERVAL: Duration = Duration::from_millis(100);

type AppendResult = Result<AppendEntriesResponse<NodeId>, Unreachable>;
type RpcResult<T> = Result<T, RPCError<NodeId, BasicNode, RaftError<NodeId>>>;

#[derive(Debug, thiserror::Error)]
#[error("this node is still checking its state directory")]
pub struct NotOpen;

#[derive(Clone)]
pub struct RaftTransport {
    client: Arc<ControlClient>,
    cluster: ClusterId,
    /// openraft resumes its leadership as soon as it starts, which a node with an old copy of a
    /// journal must not do. So nothing is sent until the journal has been checked.
    is_open: Arc<AtomicBool>,
    /// The furthest that each peer's journal has been seen to come. Raft is safe only if no node
    /// forgets a vote or an entry, so a peer that restarts checks its journal against this.
    positions: Arc<Mutex<BTreeMap<NodeId, JournalPosition>>>,
    old_leases: Arc<OldLeases>,
}

impl RaftTransport {
    pub fn new(client: Arc<ControlClient>, cluster: ClusterId) -> Self {
        Self {
            client,
            cluster,
            is_open: Arc::default(),
            positions: Arc::default(),
            old_leases: Arc::new(OldLeases::new()),
        }
    }

    pub fn old_leases(&self) -> &OldLeases {
        &self.old_leases
    }

    pub fn open(&self) {
        self.is_open.store(true, Relaxed);
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    pub fn note_position(&self, node: NodeId, position: JournalPosition) {
        let mut positions = self.positions.lock();
        let furthest = positions.entry(node).or_default();
        *furthest = position.max(*furthest);
    }

    pub fn position_of(&self, node: NodeId) -> JournalPosition {
        let positions = self.positions.lock();
        positions.get(&node).copied().unwrap_or_default()
    }

    pub async fn send<T: DeserializeOwned + Send + 'static>(
        &self,
        node: NodeId,
        addr: &str,
        message: RaftMessage,
        timeout: Duration,
    ) -> Result<T, Unreachable> {
        if !self.is_open() {
            return Err(Unreachable::new(&NotOpen));
        }
        let call = if message.is_large() {
            Call::EncodedRaft(offload::run(move || encode(&message)).await)
        } else {
            Call::Raft(message)
        };
        let hello = Hello::to(Some(self.cluster), Some(node));
        let answer = self.client.call(addr, hello, &call, timeout).await;
        answer.map_err(|error| Unreachable::new(&error))
    }
}

impl RaftNetworkFactory<RaftTypes> for RaftTransport {
    type Network = RaftChannel;

    async fn new_client(&mut self, node: NodeId, address: &BasicNode) -> RaftChannel {
        let peer = RaftPeer {
            transport: self.clone(),
            node,
            addr: address.addr.clone(),
        };
        RaftChannel {
            peer,
            large_append: None,
        }
    }
}

#[derive(Clone)]
struct RaftPeer {
    transport: RaftTransport,
    node: NodeId,
    addr: String,
}

impl RaftPeer {
    async fn send<T: DeserializeOwned + Send + 'static>(
        &self,
        message: RaftMessage,
    ) -> Result<T, Unreachable> {
        self.transport
            .send(self.node, &self.addr, message, CALL_TIMEOUT)
            .await
    }

    async fn append(&self, request: AppendEntriesRequest<RaftTypes>) -> AppendResult {
        let position = JournalPosition::after(&request);
        let response = self.send(RaftMessage::Append(request)).await?;
        if response == AppendEntriesResponse::Success {
            self.transport.note_position(self.node, position);
        }
        Ok(response)
    }

    async fn vote(
        &self,
        request: VoteRequest<NodeId>,
    ) -> Result<VoteResponse<NodeId>, Unreachable> {
        let position = JournalPosition::new(request.vote, None);
        let ballot: Ballot = self.send(RaftMessage::Vote(request)).await?;
        if ballot.response.vote_granted {
            self.transport.note_position(self.node, position);
            self.transport.old_leases.count_vote(&ballot);
        }
        Ok(ballot.response)
    }
}

/// An append that runs in a task of its own. openraft gives up on a request after one heartbeat,
/// which large entries can outlast every time. Its next try at those entries waits for this task.
struct LargeAppend {
    /// The entry before the first that was sent.
    previous: Option<LogId<NodeId>>,
    /// The last entry that was sent.
    last: Option<LogId<NodeId>>,
    response: oneshot::Receiver<AppendResult>,
    _task: Task,
}

impl LargeAppend {
    fn start(peer: RaftPeer, request: AppendEntriesRequest<RaftTypes>) -> Self {
        let (sender, response) = oneshot::channel();
        Self {
            previous: request.prev_log_id,
            last: last_entry(&request),
            response,
            _task: runtime::spawn(async move {
                let _ = sender.send(peer.append(request).await);
            }),
        }
    }

    /// A channel serves one term of one leader, so entries with equal ids are equal.
    fn is_prefix_of(&self, request: &AppendEntriesRequest<RaftTypes>) -> bool {
        self.previous == request.prev_log_id && self.last <= last_entry(request)
    }
}

fn last_entry(request: &AppendEntriesRequest<RaftTypes>) -> Option<LogId<NodeId>> {
    request.entries.last().map(|entry| entry.log_id)
}

/// openraft's connection to one peer.
pub struct RaftChannel {
    peer: RaftPeer,
    large_append: Option<LargeAppend>,
}

impl RaftChannel {
    async fn append_large(&mut self, request: AppendEntriesRequest<RaftTypes>) -> AppendResult {
        let last_wanted = last_entry(&request);
        self.large_append
            .take_if(|running| !running.is_prefix_of(&request));
        let running = self
            .large_append
            .get_or_insert_with(|| LargeAppend::start(self.peer.clone(), request));
        let last_sent = running.last;
        let response = (&mut running.response).await;
        self.large_append = None;
        match response.map_err(|error| Unreachable::new(&error))?? {
            AppendEntriesResponse::Success if last_sent != last_wanted => {
                Ok(AppendEntriesResponse::PartialSuccess(last_sent))
            }
            response => Ok(response),
        }
    }
}

impl RaftNetwork<RaftTypes> for RaftChannel {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<RaftTypes>,
        _: RPCOption,
    ) -> RpcResult<AppendEntriesResponse<NodeId>> {
        if are_large(&request.entries) {
            Ok(self.append_large(request).await?)
        } else {
            Ok(self.peer.append(request).await?)
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<NodeId>,
        _: RPCOption,
    ) -> RpcResult<VoteResponse<NodeId>> {
        Ok(self.peer.vote(request).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<NodeId>,
        snapshot: Snapshot<RaftTypes>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<NodeId>, StreamingError<RaftTypes, Fatal<NodeId>>> {
        let snapshot = StateSnapshot {
            meta: snapshot.meta,
            state: *snapshot.snapshot,
        };
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            response = self.peer.send(RaftMessage::Snapshot(vote, snapshot)) => Ok(response?),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RECONNECT_INTERVAL))
    }
}
