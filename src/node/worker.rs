//! One of a node's worker threads: a loop over its share of the links and plain clients.

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::link::Link;
use super::plain::{Lookahead, Plain};
use super::shared::Shared;
use super::stream::Waits;
use crate::metrics::Traffic;
use crate::net::accept::IdleTimer;
use crate::net::buffer::{Account, Buffers, Usage};
use crate::net::{Connection, DetachedSocket, Slab};
use crate::runtime::clock::Moment;
use crate::runtime::{Poller, clock};

/// How often a worker's memory is reviewed.
const REVIEW: Duration = Duration::from_millis(100);
/// Plain clients are read in groups, then written to. That keeps each half's code in the processor's cache,
/// and a peer that is woken by the first reply finds the rest waiting.
const GROUP: usize = 32;
/// A group ends early when its replies would push each other out of that cache.
const GROUP_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Token {
    /// Handled last, so that what has arrived is not overdue.
    IdleCheck,
    Arrivals,
    Peer(u32),
    Tick,
}

pub enum Peer {
    Plain(Plain),
    Link(Box<Link>),
}

/// What a connection needs after its turn.
#[derive(PartialEq, Eq)]
pub enum Next {
    /// Nothing, until its waker is woken.
    Wait,
    /// A turn at the next tick as well, which comes within this time.
    Tick(Duration),
    Drop,
}

impl Next {
    /// For a request that is to be tried again.
    pub const RETRY: Self = Self::Tick(Duration::from_millis(5));
    /// For a wait that something else should end, and that only needs a limit. Each tick costs a wake-up.
    pub const WATCH: Self = Self::Tick(Duration::from_millis(100));
}

pub struct Context<'a> {
    pub node: &'a Shared,
    pub traffic: &'a Traffic,
    pub buffers: &'a mut Buffers,
    pub account: Account,
    pub waits: &'a mut Waits,
    pub lookahead: &'a mut Lookahead,
}

struct Seat {
    connection: Connection,
    peer: Peer,
    awaits_tick: bool,
}

#[derive(Default)]
struct Seats {
    all: Slab<Seat>,
    /// Those that get a turn at the next tick.
    ticking: Vec<u32>,
    /// The least time to that tick that any has asked for in this turn.
    patience: Option<Duration>,
    /// Plain clients that have had only the first half of their turn, and the bytes of their copied replies.
    unanswered: Vec<u32>,
    unanswered_bytes: usize,
}

pub async fn run(
    node: Arc<Shared>,
    index: usize,
    mut arrivals: mpsc::UnboundedReceiver<(DetachedSocket, Peer)>,
) {
    let (poller, mut seats) = (Poller::default(), Seats::default());
    let (mut buffers, mut waits, mut lookahead) = Default::default();
    let mut context = Context {
        node: &node,
        traffic: &node.counters.traffic[index],
        buffers: &mut buffers,
        account: Account::new(node.counters.budget.clone()),
        waits: &mut waits,
        lookahead: &mut lookahead,
    };
    let (door, alarm, mut timer) = (
        poller.waker(Token::Arrivals),
        poller.waker(Token::Tick),
        pin!(sleep(Duration::ZERO)),
    );
    let (mut tokens, mut is_armed, mut reviewed) = (vec![Token::Arrivals], false, clock::now());
    let (mut looked, mut is_review_owed) = (Moment::default(), false);
    let _idle_timer = IdleTimer::remind(poller.waker(Token::IdleCheck), &node.security.timeouts);
    node.alarms.lock().push(alarm.clone());
    loop {
        context.account.refresh();
        let is_active = tokens
            .iter()
            .any(|token| matches!(token, Token::Peer(_) | Token::Arrivals));
        while let Some(token) = tokens.pop() {
            match token {
                Token::Arrivals => {
                    while let Poll::Ready(Some((stream, peer))) =
                        arrivals.poll_recv(&mut std::task::Context::from_waker(&door))
                    {
                        let Ok(stream) = stream.attach() else {
                            continue;
                        };
                        let seat = |index| Seat {
                            connection: Connection::new(stream, poller.waker(Token::Peer(index))),
                            peer,
                            awaits_tick: false,
                        };
                        tokens.push(Token::Peer(seats.all.insert_with(seat)));
                    }
                }
                Token::IdleCheck => {
                    seats.answer(&mut context);
                    seats.close_overdue(looked, &context.node.security.timeouts);
                }
                Token::Tick => {
                    is_armed = false;
                    for index in seats.ticking.drain(..) {
                        seats
                            .all
                            .get_mut(index)
                            .into_iter()
                            .for_each(|seat| seat.awaits_tick = false);
                        tokens.push(Token::Peer(index));
                    }
                }
                Token::Peer(index) => seats.serve(index, &mut context),
            }
        }
        seats.answer(&mut context);
        let now = clock::now();
        let is_reviewed = now - reviewed >= REVIEW;
        if is_reviewed {
            reviewed = now;
            seats.review_memory(&mut context, now);
        }
        seats.resume_reading(&mut context);
        // The last review comes after the last request, so that an idle worker's figures are exact.
        is_review_owed = !is_reviewed && (is_review_owed || is_active);
        if !is_armed && (is_review_owed || context.account.needs_review()) {
            seats.patience.get_or_insert(REVIEW);
        }
        if let Some(due) = seats
            .patience
            .take()
            .map(|patience| Instant::now() + patience)
            && (!std::mem::replace(&mut is_armed, true) || due < timer.deadline())
        {
            timer.as_mut().reset(due);
            if timer
                .as_mut()
                .poll(&mut std::task::Context::from_waker(&alarm))
                .is_ready()
            {
                alarm.wake_by_ref();
            }
        }
        looked = poller
            .wait(&mut tokens, |token| *token == Token::IdleCheck)
            .await
            .unwrap_or(looked);
    }
}

impl Seats {
    fn serve(&mut self, index: u32, context: &mut Context<'_>) {
        let Some(Seat {
            connection, peer, ..
        }) = self.all.get_mut(index)
        else {
            return;
        };
        match peer {
            Peer::Link(link) => {
                let next = link.serve(connection, context);
                connection.charge(&mut context.account, link.usage());
                self.follow_up(index, next);
            }
            Peer::Plain(plain) => {
                plain.take_requests(connection, context, index);
                connection.charge(&mut context.account, Usage::default());
                self.unanswered.push(index);
                self.unanswered_bytes += connection.output.copied();
                if self.unanswered.len() >= GROUP || self.unanswered_bytes >= GROUP_BYTES {
                    self.answer(context);
                }
            }
        }
    }

    fn answer(&mut self, context: &mut Context<'_>) {
        let mut unanswered = std::mem::take(&mut self.unanswered);
        for index in unanswered.drain(..) {
            if let Some(Seat {
                connection,
                peer: Peer::Plain(plain),
                ..
            }) = self.all.get_mut(index)
            {
                let next = plain.finish_turn(connection, context);
                connection.charge(&mut context.account, Usage::default());
                self.follow_up(index, next);
            }
        }
        (self.unanswered, self.unanswered_bytes) = (unanswered, 0);
    }

    fn follow_up(&mut self, index: u32, next: Next) {
        match (next, self.all.get_mut(index)) {
            (Next::Drop, _) => drop(self.all.remove(index)),
            (Next::Tick(patience), Some(seat)) => {
                self.patience = Some(patience.min(self.patience.unwrap_or(patience)));
                self.ticking
                    .extend((!std::mem::replace(&mut seat.awaits_tick, true)).then_some(index));
            }
            _ => {}
        }
    }

    fn close_overdue(&mut self, looked: Moment, timeouts: &crate::net::accept::ClientTimeouts) {
        self.all.retain(|seat| match &mut seat.peer {
            Peer::Plain(plain) => !plain.is_overdue(&seat.connection, looked, timeouts),
            Peer::Link(_) => true,
        });
    }

    #[inline]
    fn resume_reading(&mut self, context: &mut Context<'_>) {
        while let Some(index) = context.account.next_resumed() {
            self.all
                .get_mut(index)
                .into_iter()
                .for_each(|seat| seat.connection.resume());
            self.serve(index, context);
            self.answer(context);
        }
    }

    fn review_memory(&mut self, context: &mut Context<'_>, now: Moment) {
        let Context {
            account,
            buffers,
            traffic,
            ..
        } = context;
        let interval = account.begin_review(now);
        for Seat {
            connection, peer, ..
        } in self.all.values_mut()
        {
            let (awaits_input, besides) = match peer {
                Peer::Plain(plain) => (plain.awaits_input(), Usage::default()),
                Peer::Link(link) => (link.awaits_input(connection), link.usage()),
            };
            connection.review(buffers, interval, awaits_input);
            connection.charge(account, besides);
        }
        account.end_review(
            self.all.iter().map(|(_, seat)| seat.connection.charged()),
            0,
            buffers.spare_bytes(),
        );
        let holders = self.all.iter().map(|(index, seat)| {
            seat.connection
                .as_holder(index, matches!(seat.peer, Peer::Link(_)))
        });
        for index in account.shed(holders) {
            tracing::warn!(
                "closing a client: the buffers of all clients together are over their limit"
            );
            traffic.shed.add(1);
            self.all.remove(index);
        }
    }
}
