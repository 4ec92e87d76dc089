//! Reads calls from a control connection one at a time, and passes each to the part that answers
//! it.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::timeout;

use super::admin::AdminForwarder;
use super::error::CallRefusal;
use super::maps::MapServer;
use super::queries::NodeQueries;
use crate::cluster::member::addresses::AddressBook;
use crate::cluster::member::local::LocalMember;
use crate::cluster::member::session::{ClusterSession, CurrentSession};
use crate::cluster::member::startup::peer_history;
use crate::cluster::rpc::{
    AdminCommand, Call, CallFailure, ControlClient, NodeInfo, OtherClusterSighting,
};
use crate::net::Socket;
use crate::net::peer::handshake::{Hello, Refusal};
use crate::net::peer::message;
use crate::net::peer::message::{Encoded, encode};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// Longer than callers keep a connection for reuse.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct CallServer {
    local: Arc<LocalMember>,
    client: Arc<ControlClient>,
    session: CurrentSession,
    addresses: Arc<AddressBook>,
    queries: NodeQueries,
    maps: MapServer,
    admin: AdminForwarder,
    is_closed: AtomicBool,
}

impl CallServer {
    pub fn new(
        local: Arc<LocalMember>,
        client: Arc<ControlClient>,
        session: CurrentSession,
        addresses: Arc<AddressBook>,
        queries: NodeQueries,
        maps: MapServer,
        admin: AdminForwarder,
    ) -> Self {
        Self {
            local,
            client,
            session,
            addresses,
            queries,
            maps,
            admin,
            is_closed: AtomicBool::new(false),
        }
    }

    /// Ends each connection at its next call, so that its caller reconnects to this node's next
    /// agent.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    /// Checks that this node is the member, and in the cluster, that a caller expects.
    pub fn check_hello(&self, hello: &Hello) -> Result<(), Refusal> {
        let checked = hello.check(self.local.cluster(), self.local.id());
        if let Err(Refusal::OtherCluster(_)) = checked
            && let Some(other) = hello.cluster
            && hello.node.is_some()
        {
            let addr = self.local.addr();
            let sighting = OtherClusterSighting::CalledUs { addr, other };
            self.client.other_cluster_warning().raise(sighting);
        }
        checked
    }

    /// Returns when the connection ends, or has been idle for too long.
    pub async fn serve(&self, mut socket: Socket, hello: Hello) {
        while let Some(answer) = self.answer_next(&mut socket, &hello).await {
            let answer = answer.map_err(CallFailure::from);
            let sent = timeout(IDLE_TIMEOUT, message::send(&mut socket, &answer)).await;
            if !matches!(sent, Ok(Ok(()))) {
                return;
            }
        }
    }

    /// `None` if the connection is to be closed.
    async fn answer_next(
        &self,
        socket: &mut Socket,
        hello: &Hello,
    ) -> Option<Result<Encoded, CallRefusal>> {
        let receive = message::receive(socket, message::MAX_MESSAGE);
        let mut call: Call = match timeout(IDLE_TIMEOUT, receive).await.ok()? {
            Ok(call) => call,
            // A newer release may know more calls.
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                let addr = self.local.addr().to_owned();
                return Some(Err(CallRefusal::Unreadable(addr, error)));
            }
            Err(_) => return None,
        };
        // This node may have changed its cluster or its id since the connection was opened.
        if self.is_closed.load(Relaxed) || self.check_hello(hello).is_err() {
            return None;
        }
        self.note_caller(&mut call, hello, socket);
        let is_query = call.is_query();
        tokio::select! {
            biased;
            answer = self.answer(call, hello) => Some(answer),
            () = disconnected(socket), if is_query => None,
        }
    }

    /// Does the part of a call that needs the caller's IP address.
    fn note_caller(&self, call: &mut Call, hello: &Hello, socket: &Socket) {
        let caller_ip = || socket.ips().map(|(_, peer)| peer);
        match call {
            Call::Lease(request) if hello.cluster.is_some() => {
                self.addresses
                    .note_caller(&mut request.profile, caller_ip());
            }
            Call::FetchMap {
                max_item: Some(limit),
                ..
            } => self.maps.compare_item_size(*limit, caller_ip()),
            _ => {}
        }
    }

    async fn answer(&self, call: Call, hello: &Hello) -> Result<Encoded, CallRefusal> {
        match call {
            Call::Introduce => Ok(encode(&self.node_info())),
            Call::Raft(message) => {
                let session = self.session_for_member(hello)?;
                Ok(session.consensus().inbound().receive(message).await?)
            }
            Call::EncodedRaft(_) => unreachable!("it is read as `Call::Raft`"),
            Call::History { node } => {
                let session = self.session.get();
                let history = session.map(|session| peer_history(&self.local, &session, node));
                Ok(encode(&history))
            }
            Call::Report { with_buckets } => {
                let absences = match self.session.get() {
                    Some(session) => session.absences().report(),
                    None => Vec::new(),
                };
                Ok(self.queries.report(with_buckets, absences).await)
            }
            Call::FetchMap { have, wait, .. } => self.maps.fetch(have, wait).await,
            Call::Hot => Ok(self.queries.hot_keys()),
            Call::Stats => Ok(self.queries.stats().await),
            Call::ListKeys(request) => Ok(self.queries.list_keys(request).await),
            Call::Flush {
                buckets,
                delay,
                not_after,
            } => self.queries.flush(buckets, delay, Moment(not_after)).await,
            Call::Import(call) => {
                let state = self.session()?.consensus().state();
                self.queries.import(call, state).await
            }
            Call::Admin {
                order: AdminCommand::Recover,
                ..
            } => self.admin.recover(&*self.session()?).await,
            Call::Admin {
                order,
                forwarded: false,
            } => self.admin.forward(&*self.session()?, order).await,
            Call::Admin { .. } | Call::Lease(_) | Call::Propose(_) => {
                let session = self.session_for_member(hello)?;
                Ok(session.leadership().answer(call).await?)
            }
        }
    }

    fn node_info(&self) -> NodeInfo {
        NodeInfo {
            node: self.local.id(),
            addr: self.local.addr().to_owned(),
            // Nodes that know only a cluster's id must not keep a dead cluster alive between them.
            cluster: self.local.joined_cluster(),
            founder: self.local.founder(),
            clock: clock::now().0,
            sockets: self.addresses.sockets(),
        }
    }

    fn session(&self) -> Result<Arc<ClusterSession>, CallRefusal> {
        self.session
            .get()
            .ok_or_else(|| CallRefusal::NoCluster(self.local.addr().to_owned()))
    }

    /// For a call that only a caller that names this cluster may make.
    fn session_for_member(&self, hello: &Hello) -> Result<Arc<ClusterSession>, CallRefusal> {
        let session = self.session()?;
        if hello.cluster != Some(session.cluster()) {
            return Err(CallRefusal::MembersOnly);
        }
        Ok(session)
    }
}

/// Returns if the caller closes the connection, as it does when it has given up on the answer.
async fn disconnected(socket: &mut Socket) {
    if let Ok(Some(_)) = socket.peek().await {
        std::future::pending::<()>().await;
    }
}
