//! Accepts connections on the node's one port, and tells by its first byte what each is for.
//!
//! | caller | goes to |
//! |---|---|
//! | a memcached client, or a proxy's link | the next worker's loop |
//! | a primary's stream | a task of its own on a worker |
//! | a control connection | the cluster agent, on the control thread |

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::link::{IncomingLink, LinkRegistry};
use super::plain::PlainClient;
use crate::cluster::Agent;
use crate::metrics::Rejection;
use crate::net::accept::{Admission, accept_tls};
use crate::net::peer::handshake::{self, ConnectionKind, Hello, Refusal, Session};
use crate::net::{DetachedSocket, Listener, Security, Socket, tls};
use crate::node::replication::IncomingStreams;
use crate::protocol::reply;
use crate::runtime::{self, Workers};

/// How long a node that is at its limit of clients waits for a caller to show that it is not one.
const FULL_TIMEOUT: Duration = Duration::from_millis(500);

/// The other end of a connection that a worker's loop serves.
pub enum Peer {
    Plain(Box<PlainClient>),
    Link(Box<IncomingLink>),
}

/// A connection on its way from the control thread to a worker.
pub struct AcceptedPeer {
    pub socket: DetachedSocket,
    pub peer: Peer,
}

/// Gives connections to the workers in turn.
#[derive(Default)]
pub struct WorkerQueues {
    queues: Vec<mpsc::UnboundedSender<AcceptedPeer>>,
    sent: AtomicUsize,
}

impl WorkerQueues {
    pub fn add_worker(&mut self) -> mpsc::UnboundedReceiver<AcceptedPeer> {
        let (queue, accepted) = mpsc::unbounded_channel();
        self.queues.push(queue);
        accepted
    }

    /// If the socket has failed or the node is stopping, the connection is closed instead.
    fn send(&self, socket: Socket, peer: Peer) {
        let queue = &self.queues[self.sent.fetch_add(1, Relaxed) % self.queues.len()];
        if let Ok(socket) = socket.detach() {
            let _ = queue.send(AcceptedPeer { socket, peer });
        }
    }
}

/// A method of this type that returns `None` has closed the connection or passed it on.
pub struct Dispatcher {
    security: Security,
    admission: Arc<Admission>,
    max_item: usize,
    agent: Arc<ArcSwap<Agent>>,
    workers: Workers,
    queues: WorkerQueues,
    links: LinkRegistry,
    streams: IncomingStreams,
}

impl Dispatcher {
    pub fn new(
        security: Security,
        admission: Arc<Admission>,
        max_item: usize,
        agent: Arc<ArcSwap<Agent>>,
        workers: Workers,
        queues: WorkerQueues,
        streams: IncomingStreams,
    ) -> Arc<Self> {
        Arc::new(Self {
            security,
            admission,
            max_item,
            agent,
            workers,
            queues,
            links: LinkRegistry::default(),
            streams,
        })
    }

    pub async fn run(self: Arc<Self>, listener: Listener) {
        loop {
            let socket = listener.accept().await;
            runtime::spawn(self.clone().handle(socket)).detach();
        }
    }

    async fn handle(self: Arc<Self>, mut socket: Socket) {
        let timeouts = &self.security.timeouts;
        // A client that need not log in may rightly say nothing for long, so a silent caller is
        // counted as a client meanwhile.
        if self.security.is_open()
            && let Some(_permit) = self.admission.reserve(&socket)
            && !speaks_within(&mut socket, timeouts.idle).await
        {
            return;
        }
        // Boxed, so that a connection that has sent nothing yet costs little.
        Box::pin(async {
            let handshakes = self.admission.handshakes();
            let dispatched = handshakes.run(timeouts.login, socket, |socket| self.dispatch(socket));
            if let Some((socket, hello)) = dispatched.await {
                self.agent.load_full().serve_calls(socket, hello).await;
            }
        })
        .await;
    }

    /// Returns a control connection, and passes any other on.
    async fn dispatch(self: &Arc<Self>, mut socket: Socket) -> Option<(Socket, Hello)> {
        if self.security.is_open() && !speaks_within(&mut socket, Some(FULL_TIMEOUT)).await {
            self.admission.reject(&mut socket).await;
            return None;
        }
        let (socket, first_byte) = self.negotiate_tls(socket).await?;
        match ConnectionKind::of(first_byte) {
            None => {
                let mut socket = self.authenticate_client(socket).await?;
                let permit = self.admission.admit(&mut socket).await?;
                let client = PlainClient::new(permit, self.max_item);
                self.queues.send(socket, Peer::Plain(Box::new(client)));
            }
            Some(ConnectionKind::Link) => {
                let register = |hello: &Hello| {
                    let registration = self.links.register(session_of(hello)?)?;
                    Ok(Box::new(IncomingLink::new(registration, hello.features)))
                };
                let (socket, link) = self.accept_peer(socket, register).await?;
                self.queues.send(socket, Peer::Link(link));
            }
            Some(ConnectionKind::Stream) => {
                let dispatcher = self.clone();
                let accept = async move |socket| {
                    dispatcher.accept_stream(socket).await;
                    None
                };
                socket.on_worker(&self.workers, accept).await;
            }
            Some(ConnectionKind::Control) => {
                return self.accept_peer(socket, |hello| Ok(*hello)).await;
            }
        }
        None
    }

    /// Starts TLS if this node uses it. Also returns the first byte of the caller's own protocol.
    async fn negotiate_tls(&self, mut socket: Socket) -> Option<(Socket, u8)> {
        let mut first_byte = socket.peek().await.ok()??;
        match &self.security.acceptor {
            // A hashmask process that lacks TLS is let through, to be told so in its own protocol.
            Some(acceptor) if ConnectionKind::of(first_byte).is_none() => {
                let acceptor = acceptor.clone();
                let secure = async move |socket| accept_tls(&acceptor, socket).await;
                socket = socket.on_worker(&self.workers, secure).await?;
                first_byte = socket.peek().await.ok()??;
            }
            None if first_byte == tls::FIRST_BYTE => {
                let reason = "it speaks TLS, and this node has no --cluster-tls-cert";
                Rejection::Tls.refused(&socket.peer(), reason);
                socket.refuse(reply::ERROR).await;
                return None;
            }
            _ => {}
        }
        Some((socket, first_byte))
    }

    async fn authenticate_client(&self, mut socket: Socket) -> Option<Socket> {
        if let Some(logins) = self.security.logins.clone() {
            let log_in = async move |socket| logins.authenticate(socket).await;
            return socket.on_worker(&self.workers, log_in).await;
        }
        if self.security.credentials.secret.is_some() {
            let reason = "it is a memcached client, and this node has no --auth-file";
            Rejection::Secret.refused(&socket.peer(), reason);
            socket.refuse(b"CLIENT_ERROR unauthenticated\r\n").await;
            return None;
        }
        Some(socket)
    }

    /// The handshake with another hashmask process. `decide` sees a hello that is meant for this
    /// node and its cluster.
    async fn accept_peer<T>(
        &self,
        socket: Socket,
        decide: impl FnOnce(&Hello) -> Result<T, Refusal>,
    ) -> Option<(Socket, T)> {
        let agent = self.agent.load_full();
        handshake::accept(socket, &self.security, agent.addr(), |hello| {
            self.agent.load().check_hello(hello)?;
            decide(hello)
        })
        .await
    }

    /// Runs on a worker, since [`IncomingStreams::admit`] can block.
    async fn accept_stream(&self, socket: Socket) -> Option<()> {
        let admit = |hello: &Hello| self.streams.admit(session_of(hello)?);
        let (socket, receiver) = self.accept_peer(socket, admit).await?;
        let socket = socket.detach().ok()?;
        let receive = async move {
            if let Ok(socket) = socket.attach() {
                receiver.run(socket).await;
            }
        };
        self.workers.spawn(receive).detach();
        Some(())
    }
}

fn session_of(hello: &Hello) -> Result<Session, Refusal> {
    let missing = || Refusal::Other("no session".to_owned());
    hello.session.ok_or_else(missing)
}

/// Whether the caller sends a byte, or leaves, in time.
async fn speaks_within(socket: &mut Socket, limit: Option<Duration>) -> bool {
    match limit {
        Some(limit) => Box::pin(timeout(limit, socket.peek())).await.is_ok(),
        None => {
            let _ = socket.peek().await;
            true
        }
    }
}
