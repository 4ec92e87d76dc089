//! The parts of a worker that its clients use, and the lists of clients that have something to do.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::net::buffer::{Account, Buffers};
use crate::proxy::counters::WorkerCounters;
use crate::proxy::ids::ClientId;
use crate::proxy::pool::RecentSizes;
use crate::proxy::request::Requests;
use crate::proxy::router::Router;
use crate::runtime::clock::Moment;

/// What a worker lends to one client at a time. It has no logic of its own: each part owns its
/// state.
pub struct ClientContext {
    /// The start of this turn.
    pub now: Moment,
    pub requests: Requests,
    pub router: Router,
    pub sizes: RecentSizes,
    pub buffers: Buffers,
    /// The worker's part of the proxy's memory budget.
    pub account: Account<ClientId>,
    pub schedule: ClientSchedule,
    pub counters: Arc<WorkerCounters>,
}

/// Which clients need [`Client::finish_turn`](super::Client::finish_turn), and when.
#[derive(Default)]
pub struct ClientSchedule {
    this_turn: ClientQueue,
    next_tick: ClientQueue,
}

impl ClientSchedule {
    #[inline]
    pub fn finish_this_turn(&mut self, client: ClientId) {
        self.this_turn.push(client);
    }

    pub fn finish_at_next_tick(&mut self, client: ClientId) {
        self.next_tick.push(client);
    }

    pub fn needs_tick(&self) -> bool {
        self.next_tick.front().is_some()
    }

    pub fn tick(&mut self) {
        while let Some(client) = self.next_tick.front() {
            self.next_tick.pop();
            self.this_turn.push(client);
        }
    }

    /// The next client whose turn is to be finished, which may have gone meanwhile. It stays listed
    /// until [`ClientSchedule::note_finished`], so that it cannot list itself again.
    #[inline]
    pub fn next_due(&self) -> Option<ClientId> {
        self.this_turn.front()
    }

    #[inline]
    pub(super) fn note_finished(&mut self) {
        self.this_turn.pop();
    }
}

/// A queue that has each client at most once.
#[derive(Default)]
struct ClientQueue {
    order: VecDeque<ClientId>,
    /// By client.
    is_queued: Vec<bool>,
}

impl ClientQueue {
    #[inline]
    fn push(&mut self, client: ClientId) {
        if client.index() >= self.is_queued.len() {
            self.is_queued.resize(client.index() + 1, false);
        }
        if !self.is_queued[client.index()] {
            self.is_queued[client.index()] = true;
            self.order.push_back(client);
        }
    }

    #[inline]
    fn front(&self) -> Option<ClientId> {
        self.order.front().copied()
    }

    #[inline]
    fn pop(&mut self) {
        if let Some(client) = self.order.pop_front() {
            self.is_queued[client.index()] = false;
        }
    }
}
