//! A worker: one task, on a thread of its own, that serves its own clients over its own links. Each
//! turn reads all that is ready, routes it all, and then writes once to each link and each client.
//!
//! | file | job |
//! |---|---|
//! | `replies.rs` | reads a link, and acts on each reply or refusal |
//! | `link_loss.rs` | which requests of a broken link may be sent again |
//! | `hedge.rs` | finds silent nodes, and asks backups for the reads that wait for them |
//! | `replayer.rs` | sends the deletes that `--replay-deletes` has listed |
//! | `sweep.rs` | the periodic work: deadlines, the drain, retired links |
//! | `memory.rs` | keeps the worker within the proxy's memory budget |
//! | `busy_poll.rs` | whether to poll for a moment before sleeping |

mod busy_poll;
mod hedge;
mod link_loss;
mod memory;
mod replayer;
mod replies;
mod sweep;

use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use busy_poll::{BusyPoll, TurnLoad};
use hedge::Hedger;
use memory::PausedLinks;
use sweep::DeadlineSweeper;
use tokio::sync::mpsc::UnboundedReceiver;

use super::broadcast::{Broadcaster, ProxyStats};
use super::client::{ClientContext, ClientPermit, ClientSchedule, Clients};
use super::counters::WorkerCounters;
use super::pool::{Links, RecentSizes};
use super::request::Requests;
use super::router::Router;
use super::topology::Publisher;
use super::wakeup::Wakeup;
use crate::net::DetachedSocket;
use crate::net::accept::{ClientTimeouts, IdleTimer};
use crate::net::auth::Credentials;
use crate::net::buffer::{Account, Budget, Buffers};
use crate::runtime::clock::{self, Moment};
use crate::runtime::{Poller, TickTimer};

/// The time between ticks while a client has a request to try again, or a link is gathering.
const RETRY_INTERVAL: Duration = Duration::from_millis(2);

/// What the control thread sends to a worker.
pub enum WorkerMessage {
    NewClient(DetachedSocket, ClientPermit),
    /// The config has changed, or the proxy is draining. An idle worker would not notice by itself.
    Wake,
}

/// What a worker is given when it starts.
pub struct WorkerSetup {
    pub messages: UnboundedReceiver<WorkerMessage>,
    pub publisher: Arc<Publisher>,
    pub budget: Arc<Budget>,
    pub credentials: Credentials,
    pub timeouts: ClientTimeouts,
    pub counters: Arc<WorkerCounters>,
    pub stats: Arc<ProxyStats>,
    /// Set when the proxy begins to drain.
    pub draining_since: Arc<OnceLock<Moment>>,
    /// True for one worker.
    pub replays_deletes: bool,
}

pub async fn run(setup: WorkerSetup) {
    let mut worker = Worker::new(setup);
    let idle_check = worker.poller.waker(Wakeup::IdleCheck);
    let _idle_checks = IdleTimer::spawn_ticker(idle_check, &worker.timeouts);
    let mut wakeups = vec![Wakeup::Message];
    loop {
        let took = worker.turn(&wakeups);
        worker.poll_before_sleeping(took).await;
        if let Some(polled) = worker.poller.wait(&mut wakeups, Wakeup::is_timer).await {
            worker.polled = polled;
        }
    }
}

struct Worker {
    clients: Clients,
    context: ClientContext,
    poller: Poller<Wakeup>,
    messages: UnboundedReceiver<WorkerMessage>,
    message_waker: Waker,
    timeouts: ClientTimeouts,
    /// After the last timer fired, the sockets were polled at this time or later. Silence is
    /// counted only up to here, so that a pause of this process is not blamed on a peer.
    polled: Moment,
    paused_links: PausedLinks,
    sweeper: DeadlineSweeper,
    hedger: Hedger,
    replays_deletes: bool,
    timer: TickTimer,
    busy_poll: BusyPoll,
}

impl Worker {
    fn new(setup: WorkerSetup) -> Self {
        let poller = Poller::default();
        let links = Links::new(poller.clone(), setup.credentials.clone());
        let context = ClientContext {
            now: clock::now(),
            requests: Requests::default(),
            router: Router::new(setup.publisher, links),
            sizes: RecentSizes::default(),
            buffers: Buffers::default(),
            account: Account::new(setup.budget),
            schedule: ClientSchedule::default(),
            counters: setup.counters,
        };
        if setup.replays_deletes {
            let list = context.router.pending_deletes();
            list.set_replayer(poller.waker(Wakeup::Message));
        }
        Self {
            hedger: Hedger::new(),
            replays_deletes: setup.replays_deletes,
            clients: Clients::new(Broadcaster::new(setup.stats, setup.credentials)),
            context,
            messages: setup.messages,
            message_waker: poller.waker(Wakeup::Message),
            timeouts: setup.timeouts,
            polled: Moment::default(),
            paused_links: PausedLinks::default(),
            sweeper: DeadlineSweeper::new(setup.draining_since),
            timer: TickTimer::new(poller.waker(Wakeup::Tick)),
            busy_poll: BusyPoll::default(),
            poller,
        }
    }

    /// Runs one turn, and returns how long it took. `wakeups` are sorted.
    fn turn(&mut self, wakeups: &[Wakeup]) -> Duration {
        self.context.now = clock::now();
        self.context.account.refresh();
        self.refresh_routes();
        for &wakeup in wakeups {
            self.handle(wakeup);
        }
        let is_tick = wakeups.last() == Some(&Wakeup::Tick);
        let will_sweep = is_tick && self.sweeper.is_due(self.context.now);
        self.paused_links
            .resume(will_sweep, &mut self.clients, &mut self.context);
        self.clients.resume_paused(&mut self.context);
        self.clients.send_new_requests(&mut self.context);
        if !wakeups.first().is_some_and(Wakeup::is_timer) {
            self.sweeper.note_work();
        }
        if is_tick {
            self.tick(will_sweep);
        }
        self.write_all(is_tick);
        if self.context.buffers.chunks.has_many_pinned() {
            memory::unpin(&mut self.clients, &mut self.context);
        }
        let took = self.context.now.elapsed();
        sweep::excuse_long_turn(took, &mut self.context);
        self.timer.fire_by(self.next_tick(), self.context.now);
        took
    }

    #[inline]
    fn refresh_routes(&mut self) {
        let is_reload = self.context.router.refresh();
        if is_reload {
            self.clients.close_without_listener(&mut self.context);
        }
    }

    #[inline]
    fn handle(&mut self, wakeup: Wakeup) {
        let Self {
            clients, context, ..
        } = self;
        match wakeup {
            Wakeup::Link(id) => self.paused_links.read_or_pause(id, clients, context),
            Wakeup::Message => self.receive_messages(),
            Wakeup::Client(id) => clients.take_requests(id, context),
            Wakeup::IdleCheck => clients.close_overdue(self.polled, &self.timeouts, context),
            Wakeup::Tick => self.timer.note_fired(),
        }
    }

    fn receive_messages(&mut self) {
        while let Poll::Ready(Some(message)) = self
            .messages
            .poll_recv(&mut Context::from_waker(&self.message_waker))
        {
            // Either kind of message may be newer than the topology that this turn began with.
            self.refresh_routes();
            if let WorkerMessage::NewClient(socket, permit) = message
                && let Ok(socket) = socket.attach()
            {
                let id = self.clients.add(socket, permit, &self.poller);
                self.clients.take_requests(id, &mut self.context);
            }
        }
    }

    fn has_deletes_to_replay(&self) -> bool {
        self.replays_deletes && !self.context.router.pending_deletes().is_empty()
    }

    fn tick(&mut self, will_sweep: bool) {
        if self.has_deletes_to_replay() {
            replayer::replay_deletes(self.polled, &mut self.clients, &mut self.context);
        }
        // A link that is not being read cannot be found silent.
        if self.paused_links.is_empty() {
            self.hedger
                .check_links(self.polled, &mut self.clients, &mut self.context);
        }
        let context = &mut self.context;
        context.schedule.tick();
        context.router.links_mut().reconnect_due(context.now);
        if will_sweep {
            self.sweeper
                .sweep(self.polled, &self.paused_links, &mut self.clients, context);
        }
    }

    /// Links are written to first, so that backends work while clients are written to. Finishing a
    /// client's turn can queue more attempts, so the two alternate until neither has more to write.
    fn write_all(&mut self, is_tick: bool) {
        let Self {
            clients, context, ..
        } = self;
        context.router.links_mut().recheck_gathering();
        // A link gathers requests until the next tick at most.
        let may_gather = !is_tick;
        loop {
            while let Some(broken) = context.router.links_mut().write_dirty(
                may_gather,
                &mut context.buffers,
                context.now,
            ) {
                // This takes the replies that did arrive, and then finds the link broken.
                replies::read_link(broken, clients, context);
            }
            if context.schedule.next_due().is_none() {
                break;
            }
            clients.finish_turns(context);
        }
        context.router.refresh_maps_if_suspect();
    }

    fn next_tick(&self) -> Moment {
        let context = &self.context;
        if context.schedule.needs_tick()
            || context.router.links().is_any_gathering()
            || self.has_deletes_to_replay()
        {
            context.now + RETRY_INTERVAL
        } else {
            self.sweeper
                .next_tick(context.now)
                .min(Hedger::next_tick(context))
        }
    }

    async fn poll_before_sleeping(&mut self, took: Duration) {
        let limit = self.context.router.topology().config().busy_poll;
        let counters = &self.context.counters;
        let load = TurnLoad {
            took,
            in_flight: self.context.requests.under_way(),
            total_bytes: counters.traffic.bytes_read.get() + counters.traffic.bytes_written.get(),
        };
        if self.busy_poll.is_due(load, limit)
            && let Some(polled) = self.poller.spin(limit).await
        {
            self.busy_poll.note(polled, limit);
            let micros = polled.min(limit).as_micros();
            counters.polled_micros.add(micros as u64);
        }
    }
}
