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
use crate::net::{
    Buffers, Connection, Detached, MAX_BUFFERED, Poller, Slab, Traffic, Vigil, clock, heaviest,
};

const TICK: Duration = Duration::from_millis(5);
const WEIGHING: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Token {
    /// Handled last, so that what has arrived is not overdue.
    Vigil,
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
    /// A turn at the next tick as well.
    Tick,
    Drop,
}

pub struct Context<'a> {
    pub node: &'a Shared,
    pub traffic: &'a Traffic,
    pub buffers: &'a mut Buffers,
    pub waits: &'a mut Waits,
    pub lookahead: &'a mut Lookahead,
}

struct Seat {
    connection: Connection,
    peer: Peer,
    awaits_tick: bool,
}

pub async fn run(node: Arc<Shared>, index: usize, mut arrivals: mpsc::UnboundedReceiver<(Detached, Peer)>) {
    let (poller, mut seats) = (Poller::default(), Slab::default());
    let (mut buffers, mut waits, mut lookahead) = Default::default();
    let mut context = Context {
        node: &node,
        traffic: &node.counters.traffic[index],
        buffers: &mut buffers,
        waits: &mut waits,
        lookahead: &mut lookahead,
    };
    let (door, alarm, mut timer) =
        (poller.waker(Token::Arrivals), poller.waker(Token::Tick), pin!(sleep(TICK)));
    let (mut tokens, mut ticking, mut is_armed, mut weighed) =
        (vec![Token::Arrivals], Vec::new(), false, clock::now());
    let _vigil = Vigil::remind(poller.waker(Token::Vigil));
    loop {
        while let Some(token) = tokens.pop() {
            match token {
                Token::Arrivals => {
                    while let Poll::Ready(Some((stream, peer))) =
                        arrivals.poll_recv(&mut std::task::Context::from_waker(&door))
                    {
                        let Ok(stream) = stream.attach() else { continue };
                        let seat = |index| Seat {
                            connection: Connection::new(stream, poller.waker(Token::Peer(index))),
                            peer,
                            awaits_tick: false,
                        };
                        tokens.push(Token::Peer(seats.insert_with(seat)));
                    }
                }
                Token::Vigil => close_overdue(&mut seats),
                Token::Tick => {
                    is_armed = false;
                    for index in ticking.drain(..) {
                        seats.get_mut(index).into_iter().for_each(|seat: &mut Seat| seat.awaits_tick = false);
                        tokens.push(Token::Peer(index));
                    }
                }
                Token::Peer(index) => {
                    let Some(seat) = seats.get_mut(index) else { continue };
                    let next = match &mut seat.peer {
                        Peer::Plain(plain) => plain.serve(&mut seat.connection, &mut context),
                        Peer::Link(link) => link.serve(&mut seat.connection, &mut context),
                    };
                    if next == Next::Drop {
                        seats.remove(index);
                    } else if next == Next::Tick && !std::mem::replace(&mut seat.awaits_tick, true) {
                        ticking.push(index);
                    }
                }
            }
        }
        if !ticking.is_empty() && !std::mem::replace(&mut is_armed, true) {
            timer.as_mut().reset(Instant::now() + TICK);
            if timer.as_mut().poll(&mut std::task::Context::from_waker(&alarm)).is_ready() {
                alarm.wake_by_ref();
            }
        }
        if weighed.elapsed() > WEIGHING {
            weighed = clock::now();
            shed(&mut seats, &context);
        }
        poller.wait(&mut tokens).await;
    }
}

fn close_overdue(seats: &mut Slab<Seat>) {
    let now = clock::now();
    seats.retain(|seat| match &mut seat.peer {
        Peer::Plain(plain) => !plain.is_overdue(&seat.connection, now),
        Peer::Link(_) => true,
    });
}

fn shed(seats: &mut Slab<Seat>, context: &Context<'_>) {
    let clients = seats.iter().filter(|(_, seat)| matches!(seat.peer, Peer::Plain(_)));
    for index in heaviest(
        clients.map(|(index, seat)| (index, seat.connection.buffered())),
        MAX_BUFFERED / context.node.workers.count(),
    ) {
        tracing::warn!("closing a client: the buffers of all clients together are over their limit");
        context.traffic.shed.add(1);
        seats.remove(index);
    }
}
