//! The main task of one worker thread: a loop over its share of the links and plain clients. The
//! thread's runtime also runs the loop's timers, streams and background work, between turns.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use slab::Slab;
use tokio::sync::mpsc;

use super::bucket::SharedLayout;
use super::command::{CommandRunner, Flusher};
use super::connection::{
    AcceptedPeer, ConnectionId, NextTurn, Notifier, Peer, PlainContext, TurnContext,
};
use super::counters::NodeCounters;
use super::import::Importer;
use super::stats::NodeStats;
use super::stream::BackupWait;
use crate::net::Connection;
use crate::net::accept::{ClientTimeouts, IdleTimer};
use crate::net::buffer::{Account, Budget, Buffers, Usage};
use crate::runtime::clock::{self, Moment};
use crate::runtime::{Poller, TickTimer};

/// How often a worker reviews the memory of its connections.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// Plain clients are read in groups, then written to. That keeps the code of each half in the
/// processor's cache, and a peer that is woken by the first reply finds the rest waiting.
const MAX_GROUP: usize = 32;
/// A group ends early when its replies would push each other out of that cache.
const MAX_GROUP_BYTES: usize = 32 << 10;

/// What a worker is woken for. A turn handles these from the last to the first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum WorkerWake {
    /// Handled last, so that a client whose input has arrived is not found overdue.
    IdleCheck,
    Accepted,
    Connection(ConnectionId),
    /// The tick timer has fired, or the layout has changed.
    Tick,
}

/// What all of a node's workers use.
pub struct WorkerDependencies {
    pub runner: CommandRunner,
    pub importer: Arc<Importer>,
    pub flusher: Arc<Flusher>,
    pub stats: Arc<NodeStats>,
    pub layout: Arc<SharedLayout>,
    pub counters: Arc<NodeCounters>,
    pub notifier: Arc<Notifier>,
    pub budget: Arc<Budget>,
    pub timeouts: ClientTimeouts,
}

pub async fn run(
    node: Arc<WorkerDependencies>,
    index: usize,
    mut accepted: mpsc::UnboundedReceiver<AcceptedPeer>,
) {
    let poller = Poller::default();
    let mut connections = WorkerConnections::new(&node, index);
    let accepted_waker = poller.waker(WorkerWake::Accepted);
    let mut timer = TickTimer::new(poller.waker(WorkerWake::Tick));
    let _idle_ticker = IdleTimer::spawn_ticker(poller.waker(WorkerWake::IdleCheck), &node.timeouts);
    // A request that is waiting to be tried again may be able to run under a new layout.
    node.layout.subscribe(poller.waker(WorkerWake::Tick));

    let mut wakes = vec![WorkerWake::Accepted];
    let mut looked_at_sockets = Moment::default();
    let mut reviewed_at = clock::now();
    // The last review comes after the last request, so that an idle worker's figures are exact.
    let mut is_review_needed = false;
    loop {
        connections.context.account.refresh();
        is_review_needed |= wakes
            .iter()
            .any(|wake| matches!(wake, WorkerWake::Connection(_) | WorkerWake::Accepted));
        while let Some(wake) = wakes.pop() {
            match wake {
                WorkerWake::Tick => {
                    timer.note_fired();
                    connections.take_tick_waiters(&mut wakes);
                }
                WorkerWake::Connection(id) => connections.serve(id),
                WorkerWake::Accepted => {
                    let mut context = Context::from_waker(&accepted_waker);
                    while let Poll::Ready(Some(peer)) = accepted.poll_recv(&mut context) {
                        if let Some(id) = connections.add(peer, &poller) {
                            wakes.push(WorkerWake::Connection(id));
                        }
                    }
                }
                WorkerWake::IdleCheck => {
                    connections.finish_group();
                    connections.close_overdue(looked_at_sockets, &node.timeouts);
                }
            }
        }
        connections.finish_group();

        let now = clock::now();
        if now - reviewed_at >= REVIEW_INTERVAL {
            reviewed_at = now;
            is_review_needed = false;
            connections.review_memory(now);
        }
        connections.resume_paused();

        if let Some(limit) = connections.tick_within.take() {
            timer.fire_by(now + limit, now);
        } else if !timer.is_running()
            && (is_review_needed || connections.context.account.needs_review())
        {
            timer.fire_by(now + REVIEW_INTERVAL, now);
        }
        let is_deadline =
            |wake: &WorkerWake| matches!(wake, WorkerWake::IdleCheck | WorkerWake::Tick);
        if let Some(looked) = poller.wait(&mut wakes, is_deadline).await {
            looked_at_sockets = looked;
        }
    }
}

struct ServedConnection {
    connection: Connection,
    peer: Peer,
    /// Its id is in [`WorkerConnections::tick_waiters`].
    awaits_tick: bool,
}

/// A wake or a list may name a connection that has closed, or a new one with the same id. A
/// needless turn does no harm.
struct WorkerConnections<'a> {
    open: Slab<ServedConnection>,
    context: TurnContext<'a>,
    plain_context: PlainContext<'a>,
    notifier: &'a Notifier,
    /// The connections that get a turn at the next tick.
    tick_waiters: Vec<ConnectionId>,
    /// The least time to that tick that any connection has asked for in this turn.
    tick_within: Option<Duration>,
    /// The plain clients that have had only the first half of their turn.
    group: Vec<ConnectionId>,
    /// The bytes that were copied into their replies.
    group_bytes: usize,
}

impl<'a> WorkerConnections<'a> {
    fn new(node: &'a WorkerDependencies, index: usize) -> Self {
        Self {
            open: Slab::new(),
            context: TurnContext {
                runner: &node.runner,
                importer: &node.importer,
                traffic: &node.counters.traffic[index],
                buffers: Buffers::default(),
                account: Account::new(node.budget.clone()),
                request_wait: BackupWait::default(),
            },
            plain_context: PlainContext::new(&node.flusher, &node.stats, &node.importer),
            notifier: &node.notifier,
            tick_waiters: Vec::new(),
            tick_within: None,
            group: Vec::new(),
            group_bytes: 0,
        }
    }

    fn add(&mut self, accepted: AcceptedPeer, poller: &Poller<WorkerWake>) -> Option<ConnectionId> {
        let socket = accepted.socket.attach().ok()?;
        let entry = self.open.vacant_entry();
        let id = ConnectionId::from_index(entry.key());
        let waker = poller.waker(WorkerWake::Connection(id));
        let mut peer = accepted.peer;
        match &mut peer {
            Peer::Link(link) => link.subscribe(self.notifier, &waker),
            Peer::Plain(client) => client.set_waker(&waker),
        }
        entry.insert(ServedConnection {
            connection: Connection::new(socket, waker),
            peer,
            awaits_tick: false,
        });
        Some(id)
    }

    /// Gives a link its whole turn, and a plain client the first half.
    fn serve(&mut self, id: ConnectionId) {
        let Some(ServedConnection {
            connection, peer, ..
        }) = self.open.get_mut(id.index())
        else {
            return;
        };
        match peer {
            Peer::Link(link) => {
                let next = link.serve(connection, &mut self.context);
                connection.charge(&mut self.context.account, link.usage());
                self.schedule(id, next);
            }
            Peer::Plain(client) => {
                client.start_turn(id, connection, &mut self.context, &mut self.plain_context);
                connection.charge(&mut self.context.account, Usage::default());
                self.group.push(id);
                self.group_bytes += connection.output.copied();
                if self.group.len() >= MAX_GROUP || self.group_bytes >= MAX_GROUP_BYTES {
                    self.finish_group();
                }
            }
        }
    }

    /// Gives each plain client of the group the second half of its turn.
    fn finish_group(&mut self) {
        let mut group = std::mem::take(&mut self.group);
        for id in group.drain(..) {
            if let Some(served) = self.open.get_mut(id.index())
                && let Peer::Plain(client) = &mut served.peer
            {
                let connection = &mut served.connection;
                let next = client.finish_turn(connection, &mut self.context);
                connection.charge(&mut self.context.account, Usage::default());
                self.schedule(id, next);
            }
        }
        // Put back for its capacity.
        self.group = group;
        self.group_bytes = 0;
    }

    /// For a connection that has just had its turn.
    fn schedule(&mut self, id: ConnectionId, next: NextTurn) {
        match next {
            NextTurn::WhenWoken => {}
            NextTurn::Within(limit) => {
                self.tick_within = Some(self.tick_within.map_or(limit, |other| other.min(limit)));
                let served = &mut self.open[id.index()];
                if !served.awaits_tick {
                    served.awaits_tick = true;
                    self.tick_waiters.push(id);
                }
            }
            NextTurn::Never => {
                self.open.remove(id.index());
            }
        }
    }

    fn take_tick_waiters(&mut self, wakes: &mut Vec<WorkerWake>) {
        for id in self.tick_waiters.drain(..) {
            if let Some(served) = self.open.get_mut(id.index()) {
                served.awaits_tick = false;
            }
            wakes.push(WorkerWake::Connection(id));
        }
    }

    fn close_overdue(&mut self, looked: Moment, timeouts: &ClientTimeouts) {
        self.open.retain(|_, served| match &mut served.peer {
            Peer::Plain(client) => !client.check_overdue(&served.connection, looked, timeouts),
            Peer::Link(_) => true,
        });
    }

    /// Serves the clients that were paused for want of buffer memory, while there is enough.
    #[inline]
    fn resume_paused(&mut self) {
        while let Some(id) = self.context.account.next_resumed() {
            if let Some(served) = self.open.get_mut(id.index()) {
                served.connection.resume();
            }
            self.serve(id);
            self.finish_group();
        }
    }

    /// Recounts the memory of every connection, and closes some if the process holds too much.
    fn review_memory(&mut self, now: Moment) {
        let TurnContext {
            account,
            buffers,
            traffic,
            ..
        } = &mut self.context;
        let interval = account.begin_review(now);
        for (
            _,
            ServedConnection {
                connection, peer, ..
            },
        ) in &mut self.open
        {
            let (awaits_input, other_usage) = match peer {
                Peer::Plain(client) => (client.awaits_input(), Usage::default()),
                Peer::Link(link) => (link.awaits_input(connection), link.usage()),
            };
            connection.review(buffers, interval, awaits_input);
            connection.charge(account, other_usage);
        }
        let charges = self
            .open
            .iter()
            .map(|(_, served)| served.connection.charged());
        account.end_review(charges, 0, buffers.spare_bytes());

        let candidates = self.open.iter().map(|(index, served)| {
            let id = ConnectionId::from_index(index);
            let is_link = matches!(served.peer, Peer::Link(_));
            served.connection.shed_candidate(id, is_link)
        });
        for id in account.shed(candidates) {
            tracing::warn!(
                "closing a client: the buffers of all clients together are over their limit"
            );
            traffic.shed.add(1);
            self.open.remove(id.index());
        }
    }
}
