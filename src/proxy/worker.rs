//! One worker thread: a loop over its own clients and its own links, sharing nothing with the others.
//! Each turn reads all that is ready, routes it all, then writes once to each link and each client.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use hashbrown::HashMap;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::busy_poll::{BusyPoll, Turn};
use super::client::Client;
use super::counters::Counters;
use super::door::{Arrival, Pass};
use super::link::Links;
use super::recovery::Block;
use super::request::Requests;
use super::router::Router;
use super::server::Shared;
use super::window::RecentSizes;
use crate::cluster::ControlClient;
use crate::net::accept::IdleTimer;
use crate::net::buffer::{Account, Buffers};
use crate::net::{Connection, DetachedSocket, Slab};
use crate::placement::KeyHash;
use crate::runtime::clock::Moment;
use crate::runtime::{Poller, clock};

/// In the order they are handled: replies first, since they open windows; the timer last, since a reply
/// that has arrived is not overdue.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Token {
    Link(u32),
    Arrivals,
    Client(u32),
    IdleCheck,
    Tick,
}

/// All of a worker but its clients, so that one client and the rest can be borrowed together.
pub struct Core {
    pub shared: Arc<Shared>,
    pub counters: Arc<Counters>,
    /// For errands.
    pub peers: Arc<ControlClient>,
    /// The start of this turn.
    pub now: Moment,
    /// At a deadline: the sockets were looked at after this time, so silence is counted up to it.
    pub looked: Moment,
    pub requests: Requests,
    pub router: Router,
    pub max_item: usize,
    pub links: Links,
    pub buffers: Buffers,
    pub account: Account,
    pub sizes: RecentSizes,
    /// This turn's new requests, and those of them whose payload is a key that is still to be hashed.
    pub fresh: Vec<u32>,
    pub unhashed: Vec<u32>,
    pub hashes: Vec<KeyHash>,
    /// Clients with something to do in this turn, and at the next tick.
    pub dirty: Vec<u32>,
    pub ticking: Vec<u32>,
    /// Links that have input, which the budget has no room for.
    pub paused_links: Vec<u32>,
    pub blocks: HashMap<KeyHash, Block>,
    /// While one client recovers: the allowance that each of its keys has proved to need.
    pub allowances: HashMap<KeyHash, u32>,
    pub doubts_map: bool,
    /// Room for the meta command that a binary request becomes.
    pub translation: Vec<u8>,
}

pub struct Worker {
    pub core: Core,
    pub clients: Slab<Client>,
    pub swept: Moment,
    /// Since the last sweep.
    pub has_served: bool,
    /// The timer runs until a sweep finds nothing to watch.
    pub has_been_busy: bool,
    busy_poll: BusyPoll,
    longest_poll: Duration,
}

pub async fn run(
    shared: Arc<Shared>,
    index: usize,
    mut arrivals: mpsc::UnboundedReceiver<Arrival>,
) {
    let poller = Poller::default();
    let mut links = Links::new(poller.clone(), shared.credentials.clone());
    let router = Router::new(&shared.board, &mut links);
    let core = Core {
        counters: shared.counters[index].clone(),
        account: Account::new(shared.budget.clone()),
        sizes: RecentSizes::default(),
        peers: Arc::new(ControlClient::new(shared.credentials.clone())),
        shared,
        now: clock::now(),
        looked: Moment::default(),
        requests: Requests::default(),
        max_item: router.setup().config.max_item_size,
        router,
        links,
        buffers: Buffers::default(),
        fresh: Vec::new(),
        unhashed: Vec::new(),
        hashes: Vec::new(),
        dirty: Vec::new(),
        ticking: Vec::new(),
        paused_links: Vec::new(),
        blocks: HashMap::default(),
        allowances: HashMap::default(),
        doubts_map: false,
        translation: Vec::new(),
    };
    let mut worker = Worker {
        busy_poll: BusyPoll::default(),
        longest_poll: core.router.setup().config.busy_poll,
        core,
        clients: Slab::default(),
        swept: Moment::default(),
        has_served: false,
        has_been_busy: false,
    };
    let (door, alarm) = (poller.waker(Token::Arrivals), poller.waker(Token::Tick));
    let (mut tokens, mut timer, mut due) = (
        vec![Token::Arrivals],
        pin!(sleep(Default::default())),
        Moment::NEVER,
    );
    let _idle_timer = IdleTimer::remind(
        poller.waker(Token::IdleCheck),
        &worker.core.shared.admission.timeouts,
    );
    loop {
        worker.core.now = clock::now();
        worker.core.account.refresh();
        worker.refresh();
        for &token in &tokens {
            match token {
                Token::Link(index) => worker.serve_or_pause_link(index),
                Token::Arrivals => {
                    while let Poll::Ready(Some(arrival)) =
                        arrivals.poll_recv(&mut Context::from_waker(&door))
                    {
                        // Either kind may be newer than the topology that this turn began with.
                        worker.refresh();
                        if let Arrival::Client(stream, pass) = arrival {
                            worker.welcome(stream, pass, &poller);
                        }
                    }
                }
                Token::Client(index) => worker.serve_client(index),
                Token::IdleCheck => worker.close_overdue(),
                Token::Tick => due = Moment::NEVER,
            }
        }
        let is_tick = tokens.last() == Some(&Token::Tick);
        worker.resume_reading(is_tick);
        worker.route_fresh();
        if !matches!(tokens.first(), Some(Token::IdleCheck | Token::Tick)) {
            (worker.has_served, worker.has_been_busy) = (true, true);
        }
        if is_tick {
            worker.tick();
        }
        worker.write_all(is_tick);
        if worker.core.buffers.chunks.has_many_pinned() {
            worker.unpin();
        }
        let took = worker.core.now.elapsed();
        worker.excuse_long_turn(took);
        if worker.next_tick() < due {
            due = worker.next_tick();
            timer
                .as_mut()
                .reset(Instant::now() + (due - worker.core.now));
            if timer
                .as_mut()
                .poll(&mut Context::from_waker(&alarm))
                .is_ready()
            {
                alarm.wake_by_ref();
            }
        }
        worker.stay_awake(&poller, took).await;
        if let Some(looked) = poller
            .wait(&mut tokens, |token| *token >= Token::IdleCheck)
            .await
        {
            worker.core.looked = looked;
        }
    }
}

impl Worker {
    #[inline]
    fn refresh(&mut self) {
        let core = &mut self.core;
        if core.router.refresh(&core.shared.board, &mut core.links) {
            let config = &core.router.setup().config;
            (core.max_item, self.longest_poll) = (config.max_item_size, config.busy_poll);
            let strangers = self
                .clients
                .values_mut()
                .filter(|client| core.router.entrance(client.pass.listener).is_none());
            for client in strangers {
                client.is_closing = true;
                client.mark_dirty(&mut core.dirty);
            }
        }
    }

    async fn stay_awake(&mut self, poller: &Poller<Token>, took: Duration) {
        let (
            Core {
                requests, counters, ..
            },
            limit,
        ) = (&self.core, self.longest_poll);
        let total_bytes = counters.traffic.bytes_read.get() + counters.traffic.bytes_written.get();
        if self.busy_poll.is_due(
            Turn {
                took,
                in_flight: requests.live(),
                total_bytes,
            },
            limit,
        ) && let Some(polled) = poller.spin(limit).await
        {
            self.busy_poll.note(polled, limit);
            counters
                .polled_micros
                .add(polled.min(limit).as_micros() as u64);
        }
    }

    fn welcome(&mut self, stream: DetachedSocket, pass: Pass, poller: &Poller<Token>) {
        let Ok(stream) = stream.attach() else { return };
        let index = self.clients.insert_with(|index| {
            Client::new(
                index,
                Connection::new(stream, poller.waker(Token::Client(index))),
                pass,
            )
        });
        self.serve_client(index);
    }

    #[inline]
    pub fn serve_client(&mut self, index: u32) {
        if let Some(client) = self.clients.get_mut(index) {
            client.take_requests(&mut self.core);
            client.mark_dirty(&mut self.core.dirty);
        }
    }

    /// The fast path: a client with nothing held, under routes that have not changed, needs no ordering.
    fn route_fresh(&mut self) {
        let core = &mut self.core;
        KeyHash::of_each(
            core.unhashed.iter().map(|id| &core.requests[*id].small[..]),
            &mut core.hashes,
        );
        for (id, hash) in core.unhashed.drain(..).zip(core.hashes.drain(..)) {
            core.requests[id].hash = hash;
        }
        for id in core.fresh.drain(..) {
            let request = &mut core.requests[id];
            let Some(client) = self.clients.get_mut(request.client) else {
                continue;
            };
            client.is_troubled = client.is_troubled
                || client.generation != core.router.generation
                || !core
                    .router
                    .link(request.lane, request.hash)
                    .is_some_and(|link| {
                        !core.links.doubts_write(link, request, core.now)
                            && core.links.send(link, id, request, &mut core.buffers)
                    });
        }
    }

    /// Links go first, so that nodes work while clients are written to.
    fn write_all(&mut self, is_tick: bool) {
        let links = &mut self.core.links;
        links.dirty.append(&mut links.gathering);
        loop {
            while let Some(broken) =
                self.core
                    .links
                    .write_dirty(!is_tick, self.core.now, &mut self.core.buffers)
            {
                self.serve_link(broken);
            }
            if self.core.dirty.is_empty() {
                break;
            }
            let mut dirty = std::mem::take(&mut self.core.dirty);
            for index in dirty.drain(..) {
                if self
                    .clients
                    .get_mut(index)
                    .is_some_and(|client| !client.finish_turn(&mut self.core))
                {
                    self.clients.remove(index);
                }
            }
            dirty.append(&mut self.core.dirty);
            self.core.dirty = dirty;
        }
        if std::mem::take(&mut self.core.doubts_map) {
            self.core.router.doubt_maps();
        }
    }
}
