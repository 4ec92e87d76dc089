//! The part of a link that speaks to a node: the handshake, and the frames that the proxy sends.
//! docs/protocol.md has their layout.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::frames::FrameReader;
use super::probe::WriteProber;
use crate::net::auth::Credentials;
use crate::net::buffer::Output;
use crate::net::peer::features::{Feature, Features};
use crate::net::peer::handshake::{self, ConnectionKind, Hello, Session};
use crate::net::resolver;
use crate::placement::ClusterId;
use crate::protocol::link::{RequestHeader, RequestKind};
use crate::proxy::ids::AttemptId;
use crate::proxy::pool::kind::PoolKind;
use crate::proxy::pool::link_protocol::{
    Dialed, DialedBackend, EndedConnection, LinkFailure, LinkProtocol,
};
use crate::proxy::request::Request;
use crate::runtime;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

pub struct NodeLink {
    addr: String,
    /// Where the map said that the node is, if `addr` is a name.
    socket: Option<SocketAddr>,
    cluster: Option<ClusterId>,
    credentials: Credentials,
    /// Names the link across connections, so that the node can close an older connection before it
    /// runs anything from a newer one.
    session: Session,
    /// How many refusals have been read on this connection.
    refusals: u32,
    /// Where in this connection's bytes the latest frame ends that the node has answered.
    answered_until: u64,
    prober: WriteProber,
    /// The node's, once it has been connected to.
    features: Option<Features>,
}

impl NodeLink {
    pub fn new(
        addr: &str,
        socket: Option<SocketAddr>,
        cluster: Option<ClusterId>,
        credentials: Credentials,
    ) -> Self {
        Self {
            addr: addr.to_owned(),
            socket,
            cluster,
            credentials,
            session: Session {
                owner: runtime::random(),
                ..Session::default()
            },
            refusals: 0,
            answered_until: 0,
            prober: WriteProber::default(),
            features: None,
        }
    }

    pub fn leads_to(
        &self,
        addr: &str,
        socket: Option<SocketAddr>,
        cluster: Option<ClusterId>,
    ) -> bool {
        self.addr == addr && self.socket == socket && self.cluster == cluster
    }

    pub fn may_take_backup_reads(&self) -> bool {
        self.features
            .is_none_or(|features| features.has(Feature::BackupReads))
    }

    /// As [`LinkProtocol::push`], for a read that a backup may answer. A node that does not know of
    /// that redirects it.
    pub fn push_to_any_copy(
        &self,
        attempt: AttemptId,
        read: &Request,
        output: &mut Output,
    ) -> usize {
        push_frame(attempt, read, self.may_take_backup_reads(), output)
    }

    pub fn answered_until(&self) -> u64 {
        self.answered_until
    }

    #[inline]
    pub fn prober(&self) -> &WriteProber {
        &self.prober
    }

    pub fn prober_mut(&mut self) -> &mut WriteProber {
        &mut self.prober
    }

    /// Takes note of the frames that were just read.
    #[inline]
    pub fn note_frames(&mut self, frames: &FrameReader, output: &mut Output) {
        self.answered_until = self.answered_until.max(frames.answered_until());
        self.prober.note_writes_answered(frames.probed_bytes());
        if frames.refusals() > 0 {
            self.refusals = self.refusals.wrapping_add(frames.refusals());
            self.report_refusals(output);
        }
    }

    /// After a refusal, a node refuses that client's later requests for the key, so that none of
    /// them can overtake the refused one. It stops when it hears that the proxy has read the
    /// refusal.
    fn report_refusals(&self, output: &mut Output) {
        let seen = RequestHeader {
            id: self.refusals,
            kind: RequestKind::Seen,
            ..RequestHeader::default()
        };
        output.push(&seen.encode());
    }
}

impl LinkProtocol for NodeLink {
    fn address(&self) -> String {
        self.addr.clone()
    }

    fn dial(&mut self) -> BoxFuture<'static, Result<Dialed, LinkFailure>> {
        self.session.attempt += 1;
        let hello = Hello {
            session: Some(self.session),
            ..Hello::to(self.cluster, None)
        };
        dial_node(self.addr.clone(), hello, self.credentials.clone()).boxed()
    }

    fn connected(&mut self, backend: DialedBackend) {
        if let PoolKind::Cluster(features) = backend {
            self.features = Some(features);
        }
        self.refusals = 0;
    }

    fn disconnected(&mut self, _: EndedConnection, _: &str) -> bool {
        self.answered_until = 0;
        // The node may come back as another release.
        self.features = None;
        self.prober.forget_writes();
        true
    }

    /// The map says which nodes are down, by giving their buckets to others.
    #[inline]
    fn is_marked_down(&self) -> bool {
        false
    }

    #[inline]
    fn push(&mut self, attempt: AttemptId, request: &Request, output: &mut Output) -> usize {
        push_frame(attempt, request, false, output)
    }

    /// A node answers a whole batch with one write, so gathering would save it nothing.
    #[inline]
    fn can_gather(&self) -> bool {
        false
    }

    #[inline]
    fn end_batch(&mut self, _: &mut Output) {}

    fn review_memory(&mut self) -> usize {
        0
    }
}

#[inline]
fn push_frame(attempt: AttemptId, request: &Request, any_copy: bool, output: &mut Output) -> usize {
    let header = RequestHeader {
        length: request.payload.len() as u32,
        id: attempt.into(),
        hash: request.hash.0,
        client: request.client.into(),
        allowance: request.allowance.max(RequestHeader::WILL_PROBE),
        kind: request.kind,
        any_copy,
    };
    output.push(&header.encode());
    request.payload.write_to(output);
    output.len()
}

async fn dial_node(
    addr: String,
    hello: Hello,
    credentials: Credentials,
) -> Result<Dialed, LinkFailure> {
    // Looking up the name does not count towards the timeout.
    if let Ok(address) = addr.parse() {
        resolver::ready(&address)
            .await
            .map_err(LinkFailure::to_connect)?;
    }
    let dialing = handshake::dial(&credentials, &addr, ConnectionKind::Link, hello);
    let (socket, welcome) = tokio::time::timeout(CONNECT_TIMEOUT, dialing)
        .await
        .map_err(|_| LinkFailure::Timeout)?
        .map_err(LinkFailure::to_connect)?;
    Ok(Dialed {
        socket,
        backend: PoolKind::Cluster(welcome.features),
    })
}
