//! Starts a node, and sorts the connections to its one port by their first byte.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::timeout;

use super::counters::Counters;
use super::link::{Link, Succession};
use super::plain::Plain;
use super::receiver::{Inboxes, Receiver};
use super::shared::{Hosting, Shared};
use super::worker::{self, Peer};
use crate::cluster::{Agent, AgentExit, Lease, Progress, StateDir, StopReason};
use crate::metrics::{Rejection, Traffic};
use crate::net::accept::Admission;
use crate::net::peer::handshake::{ConnectionKind, Hello, Refusal, Session, greet};
use crate::net::{DetachedSocket, Listener, Security, Socket, tls};
use crate::protocol::reply;
use crate::runtime::{Task, Workers, clock};
use crate::store::{Memory, Mixer};
use crate::{cluster, net, runtime};

/// How long a node that has no room for another client waits for a caller to show that it is a peer.
const FULL_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub struct Settings {
    pub cluster: cluster::Settings,
    pub memory: usize,
    pub max_item: usize,
    pub max_connections: usize,
    /// Bytes a second for filling new backups, or 0 for no limit.
    pub move_rate: u64,
    pub security: Security,
}

/// A running node. Dropping it stops the node, as a crash would.
pub struct Node {
    pub(super) shared: Arc<Shared>,
    addr: String,
    agent: Arc<ArcSwap<Agent>>,
    ending: watch::Receiver<Option<StopReason>>,
    _tasks: Vec<Task>,
}

struct Door {
    node: Arc<Shared>,
    agent: Arc<ArcSwap<Agent>>,
    workers: Vec<mpsc::UnboundedSender<(DetachedSocket, Peer)>>,
    turn: AtomicUsize,
    links: Mutex<BTreeMap<u64, Weak<Mutex<u64>>>>,
    inboxes: Inboxes,
}

impl Node {
    /// The calling thread carries consensus and takes connections; `workers` carry items.
    pub fn start(
        listener: Listener,
        mut settings: Settings,
        disk: StateDir,
        workers: Workers,
    ) -> Self {
        if let Ok(listening) = listener.address() {
            settings.cluster.profile.listen_on(&listening);
        }
        let (id, lease, (progress, reports)) = (
            Agent::id_on(&disk),
            Arc::<Lease>::default(),
            mpsc::unbounded_channel(),
        );
        let counters = Counters {
            started: clock::now(),
            traffic: (0..workers.count()).map(|_| Traffic::default()).collect(),
            admission: Admission::new(settings.max_connections, settings.security.timeouts),
            ..Counters::default()
        };
        let shared = Arc::new(Shared {
            id: id.0.into(),
            max_item: settings.max_item,
            move_rate: settings.move_rate,
            security: settings.security,
            mixer: Mixer([runtime::random(), runtime::random()]),
            memory: Arc::new(Memory::new(settings.memory)),
            lease: lease.clone(),
            workers: workers.clone(),
            counters,
            progress,
            layout: Default::default(),
            reshaping: Default::default(),
            applying: Default::default(),
            version: Default::default(),
            alarms: Default::default(),
            outboxes: Default::default(),
            garbage: Default::default(),
            has_garbage: Default::default(),
            hand: Default::default(),
            backup_budget: Default::default(),
            tokens: Default::default(),
            mean_items: Default::default(),
            recent_writes: Default::default(),
            spared: Default::default(),
            chores: Default::default(),
            turns: Semaphore::new(workers.count()),
            sharing: Semaphore::new(workers.count()),
            pace: Default::default(),
        });
        let agent = Agent::new(
            id,
            settings.cluster,
            disk,
            Arc::new(Hosting(shared.clone())),
            lease,
        );
        let addr = agent.addr().to_owned();
        let agent = Arc::new(ArcSwap::new(agent));
        let (mut tasks, mut doors) = (vec![workers.spawn(shared.clone().tidy())], Vec::new());
        for index in 0..workers.count() {
            let (door, arrivals) = mpsc::unbounded_channel();
            doors.push(door);
            tasks.push(workers.spawn_on(index, worker::run(shared.clone(), index, arrivals)));
        }
        let (turn, links, inboxes) = Default::default();
        let door = Arc::new(Door {
            node: shared.clone(),
            agent: agent.clone(),
            workers: doors,
            turn,
            links,
            inboxes,
        });
        let answering = door.take_connections(listener);
        #[cfg(test)]
        let answering = crate::simulation::barrable(answering);
        tasks.push(runtime::spawn(answering));
        let ((ended, ending), running) = (watch::channel(None), run_agents(agent.clone(), reports));
        tasks.push(runtime::spawn(async move {
            drop(ended.send_replace(Some(running.await)))
        }));
        Self {
            shared,
            addr,
            agent,
            ending,
            _tasks: tasks,
        }
    }

    pub fn addr(&self) -> &str {
        &self.addr
    }

    #[cfg(test)]
    pub fn lease_lapses(&self) -> u64 {
        self.shared.lease.past_lapses()
    }

    /// Waits until the node is drained or cannot go on.
    pub async fn ended(&self) -> StopReason {
        let ending = self
            .ending
            .clone()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|ending| ending.clone());
        ending.unwrap_or_else(|| StopReason::Failed("the node's agent stopped".to_owned()))
    }

    /// Hands the node's buckets to their backups, after which it can be dropped without a client noticing.
    pub async fn step_aside(&self) {
        self.agent.load_full().step_aside().await;
    }
}

async fn run_agents(
    agent: Arc<ArcSwap<Agent>>,
    mut progress: mpsc::UnboundedReceiver<(u64, Progress)>,
) -> StopReason {
    loop {
        match agent.load_full().run(&mut progress).await {
            AgentExit::Ended(ending) => return ending,
            AgentExit::Replaced(next) => agent.store(next),
        }
    }
}

impl Door {
    async fn take_connections(self: Arc<Self>, listener: Listener) {
        loop {
            runtime::spawn(self.clone().sort(listener.accept().await)).detach();
        }
    }

    async fn sort(self: Arc<Self>, mut stream: Socket) {
        let (admission, security) = (&self.node.counters.admission, &self.node.security);
        // A client that need not log in may rightly say nothing for long, so it is counted as a client meanwhile.
        if security.is_open()
            && let Some(_permit) = admission.reserve(&stream)
            && !speaks_within(&mut stream, security.timeouts.idle).await
        {
            return;
        }
        // Boxed, so that a connection that has sent nothing yet costs little.
        Box::pin(async {
            if let Some((stream, hello)) = admission
                .handshakes
                .receive(security.timeouts.login, stream, |stream| {
                    self.welcome(stream)
                })
                .await
            {
                self.agent.load_full().converse(stream, hello).await;
            }
        })
        .await;
    }

    /// Finds out who has connected. A control connection is returned, and any other goes to a worker.
    async fn welcome(self: &Arc<Self>, mut stream: Socket) -> Option<(Socket, Hello)> {
        let (admission, security) = (&self.node.counters.admission, &self.node.security);
        if security.is_open() && !speaks_within(&mut stream, Some(FULL_PATIENCE)).await {
            admission.reject(&mut stream).await;
            return None;
        }
        let mut first = stream.peek().await.ok()??;
        match &security.acceptor {
            // A peer without TLS is told so in its own protocol.
            Some(tls) if ConnectionKind::of(first).is_none() => {
                stream = {
                    let tls = tls.clone();
                    stream.on_worker(&self.node.workers, async move |stream| {
                        net::accept::secure(&tls, stream).await
                    })
                }
                .await?;
                first = stream.peek().await.ok()??;
            }
            None if first == tls::FIRST_BYTE => {
                Rejection::Tls.refused(
                    &stream.peer(),
                    "it speaks TLS, and this node has no --cluster-tls-cert",
                );
                stream.refuse(reply::ERROR).await;
                return None;
            }
            _ => {}
        }
        match ConnectionKind::of(first) {
            None => {
                if let Some(logins) = &security.logins {
                    stream = {
                        let logins = logins.clone();
                        stream.on_worker(&self.node.workers, async move |stream| {
                            logins.demand(stream).await
                        })
                    }
                    .await?;
                } else if security.credentials.secret.is_some() {
                    Rejection::Secret.refused(
                        &stream.peer(),
                        "it is a memcached client, and this node has no --auth-file",
                    );
                    stream.refuse(b"CLIENT_ERROR unauthenticated\r\n").await;
                    return None;
                }
                let permit = admission.admit(&mut stream).await?;
                self.hand_to_worker(stream, Peer::Plain(Plain::new(permit, self.node.max_item)));
            }
            Some(ConnectionKind::Link) => {
                let (stream, link) = greet(
                    stream,
                    &self.node.security,
                    self.agent.load_full().addr(),
                    |hello| self.succeed(self.session(hello)?),
                )
                .await?;
                self.hand_to_worker(stream, Peer::Link(Box::new(link)));
            }
            Some(ConnectionKind::Stream) => {
                let door = self.clone();
                let greeting = async move |stream| door.start_receiver(stream).await.and(None);
                stream.on_worker(&self.node.workers, greeting).await;
            }
            Some(ConnectionKind::Control) => {
                return greet(
                    stream,
                    &self.node.security,
                    self.agent.load_full().addr(),
                    |hello| self.agent.load().admits(hello).map(|()| *hello),
                )
                .await;
            }
        }
        None
    }

    fn session(&self, hello: &Hello) -> Result<Session, Refusal> {
        self.agent.load().admits(hello)?;
        hello
            .session
            .ok_or_else(|| Refusal::Other("no session".to_owned()))
    }

    /// Runs on a worker, since displacing an older stream waits for its receiver, and so for a new layout.
    async fn start_receiver(self: Arc<Self>, stream: Socket) -> Option<()> {
        let admit = |session| {
            let inbox = self.inboxes.admit(&self.node, session)?;
            Ok(Receiver {
                node: self.node.clone(),
                inbox,
                session,
            })
        };
        let (stream, receiver) = greet(
            stream,
            &self.node.security,
            self.agent.load_full().addr(),
            |hello| admit(self.session(hello)?),
        )
        .await?;
        let stream = stream.detach().ok()?;
        let receive = async move {
            if let Ok(stream) = stream.attach() {
                receiver.run(stream).await;
            }
        };
        self.node.workers.spawn(receive).detach();
        Some(())
    }

    /// Makes this connection the newest of its link.
    fn succeed(&self, session: Session) -> Result<Link, Refusal> {
        let mut links = self.links.lock();
        links.retain(|_, succession| succession.strong_count() > 0);
        let succession: Succession = links
            .get(&session.owner)
            .and_then(Weak::upgrade)
            .unwrap_or_default();
        links.insert(session.owner, Arc::downgrade(&succession));
        {
            let mut newest = succession.lock();
            *newest = Some(session.attempt)
                .filter(|attempt| attempt > &*newest)
                .ok_or_else(|| {
                    Refusal::Other("a newer connection has taken its place".to_owned())
                })?;
        }
        Ok(Link::new(succession, session.attempt))
    }

    fn hand_to_worker(&self, stream: Socket, peer: Peer) -> Option<()> {
        self.workers[self.turn.fetch_add(1, Relaxed) % self.workers.len()]
            .send((stream.detach().ok()?, peer))
            .ok()
    }
}

/// Whether the caller sends a byte, or leaves, in time.
async fn speaks_within(stream: &mut Socket, limit: Option<Duration>) -> bool {
    match limit {
        Some(limit) => Box::pin(timeout(limit, stream.peek())).await.is_ok(),
        None => {
            let _ = stream.peek().await;
            true
        }
    }
}
