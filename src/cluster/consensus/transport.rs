//! Carries openraft's messages over control connections.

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
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::positions::{Position, Positions};
use super::{Image, Types, are_large};
use crate::cluster::call::Call;
use crate::cluster::peers::{CallError, ControlClient};
use crate::net::peer::handshake::Hello;
use crate::net::peer::message::encode;
use crate::placement::{ClusterId, NodeId};
use crate::runtime;
use crate::runtime::{Task, offload};

/// openraft sets shorter limits of its own on all but snapshots.
const MAX_CALL: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<NodeId>),
    Snapshot(Vote<NodeId>, Image),
    /// Would the callee vote for a node whose log ends here?
    Canvass(Option<LogId<NodeId>>),
    /// The leader wants the callee to take its place.
    Campaign,
}

impl Message {
    fn is_large(&self) -> bool {
        match self {
            Self::Append(request) => are_large(&request.entries),
            Self::Snapshot(_, image) => image.state.is_large(),
            Self::Vote(_) | Self::Canvass(_) | Self::Campaign => false,
        }
    }
}

#[derive(Clone)]
pub struct Transport {
    peers: Arc<ControlClient>,
    cluster: ClusterId,
    /// openraft resumes a lead as soon as it starts, which an old copy of a journal must not do.
    pub is_open: Arc<AtomicBool>,
    pub positions: Arc<Positions>,
}

pub struct Channel {
    transport: Transport,
    node: NodeId,
    addr: String,
    large_append: Option<LargeAppend>,
}

type Appended = Result<AppendEntriesResponse<NodeId>, Unreachable>;

/// openraft gives up on a request after one heartbeat, which large entries can outlast every time. So such a request
/// goes on by itself, and the next try at those entries waits for it.
struct LargeAppend {
    /// The entry before its first, and its last.
    span: [Option<LogId<NodeId>>; 2],
    response: oneshot::Receiver<Appended>,
    _task: Task,
}

impl Transport {
    pub fn new(peers: Arc<ControlClient>, cluster: ClusterId) -> Self {
        Self {
            peers,
            cluster,
            is_open: Arc::default(),
            positions: Arc::default(),
        }
    }

    pub async fn send<T: DeserializeOwned + Send + 'static>(
        &self,
        node: NodeId,
        addr: &str,
        message: Message,
        limit: Duration,
    ) -> Result<T, CallError> {
        if !self.is_open.load(Relaxed) {
            return Err(CallError::NotSent(
                "this node is still checking its state directory".to_owned(),
            ));
        }
        let call = if message.is_large() {
            Call::EncodedRaft(offload::run(move || encode(&message)).await)
        } else {
            Call::Raft(message)
        };
        self.peers
            .call(
                addr,
                Hello::to(Some(self.cluster), Some(node)),
                &call,
                limit,
            )
            .await
    }
}

impl Channel {
    async fn append(&self, request: AppendEntriesRequest<Types>) -> Appended {
        let position = Position::after(&request);
        let response = self.send(Message::Append(request)).await?;
        if response == AppendEntriesResponse::Success {
            self.transport.positions.note(self.node, position);
        }
        Ok(response)
    }

    /// A channel serves one term of one leader, so an entry's index says which it is.
    async fn append_large(&mut self, request: AppendEntriesRequest<Types>) -> Appended {
        let span = [
            request.prev_log_id,
            request.entries.last().map(|entry| entry.log_id),
        ];
        self.large_append
            .take_if(|sent| sent.span[0] != span[0] || sent.span[1] > span[1]);
        let sent = self.large_append.get_or_insert_with(|| {
            let channel = Self {
                transport: self.transport.clone(),
                node: self.node,
                addr: self.addr.clone(),
                large_append: None,
            };
            let (respond, response) = oneshot::channel();
            let task =
                runtime::spawn(async move { drop(respond.send(channel.append(request).await)) });
            LargeAppend {
                span,
                response,
                _task: task,
            }
        });
        let (last, response) = (sent.span[1], (&mut sent.response).await);
        self.large_append = None;
        match response.map_err(|error| Unreachable::new(&error))?? {
            AppendEntriesResponse::Success if last != span[1] => {
                Ok(AppendEntriesResponse::PartialSuccess(last))
            }
            response => Ok(response),
        }
    }

    async fn send<T: DeserializeOwned + Send + 'static>(
        &self,
        message: Message,
    ) -> Result<T, Unreachable> {
        self.transport
            .send(self.node, &self.addr, message, MAX_CALL)
            .await
            .map_err(|error| Unreachable::new(&error))
    }
}

impl RaftNetworkFactory<Types> for Transport {
    type Network = Channel;

    async fn new_client(&mut self, node: NodeId, address: &BasicNode) -> Channel {
        Channel {
            transport: self.clone(),
            node,
            addr: address.addr.clone(),
            large_append: None,
        }
    }
}

type Called<T> = Result<T, RPCError<NodeId, BasicNode, RaftError<NodeId>>>;

impl RaftNetwork<Types> for Channel {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Called<AppendEntriesResponse<NodeId>> {
        if are_large(&request.entries) {
            Ok(self.append_large(request).await?)
        } else {
            Ok(self.append(request).await?)
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<NodeId>,
        _: RPCOption,
    ) -> Called<VoteResponse<NodeId>> {
        let position = Position::new(request.vote, None);
        let response: VoteResponse<NodeId> = self.send(Message::Vote(request)).await?;
        if response.vote_granted {
            self.transport.positions.note(self.node, position);
        }
        Ok(response)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<NodeId>,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<NodeId>, StreamingError<Types, Fatal<NodeId>>> {
        let image = Image {
            meta: snapshot.meta,
            state: *snapshot.snapshot,
        };
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            response = self.send(Message::Snapshot(vote, image)) => Ok(response?),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RETRY))
    }
}
