//! Keeps a worker within the proxy's memory budget: pauses its links while the budget is full,
//! counts what it holds, and frees what it does not use.

use super::replies::read_link;
use crate::net::buffer::Pressure;
use crate::proxy::client::{ClientContext, Clients};
use crate::proxy::ids::LinkId;

/// The links that have input while the budget is full. Their replies stay with the backends until
/// clients have read what is already here.
#[derive(Default)]
pub struct PausedLinks(Vec<LinkId>);

impl PausedLinks {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn read_or_pause(
        &mut self,
        id: LinkId,
        clients: &mut Clients,
        context: &mut ClientContext,
    ) {
        if context.account.pressure() < Pressure::Full {
            read_link(id, clients, context);
        } else if !self.0.contains(&id) {
            self.0.push(id);
        }
    }

    /// Reads the paused links if the budget allows, and before each sweep in any case. What fills
    /// the budget may be waiting for their replies, and their backends must not be taken for
    /// silent.
    #[inline]
    pub fn resume(&mut self, will_sweep: bool, clients: &mut Clients, context: &mut ClientContext) {
        if !self.is_empty() && (context.account.pressure() < Pressure::Full || will_sweep) {
            for id in self.0.drain(..) {
                read_link(id, clients, context);
            }
        }
    }
}

/// Copies the values that keep old read buffers alive.
pub fn unpin(clients: &mut Clients, context: &mut ClientContext) {
    context.buffers.chunks.unpin(|pinned| {
        context.requests.unpin(pinned);
        clients.unpin(pinned);
        context.router.links_mut().unpin(pinned);
    });
}

/// Frees unused memory, gives the budget exact figures, and closes the clients that it picks.
pub fn review(clients: &mut Clients, context: &mut ClientContext) {
    unpin(clients, context);
    let interval = context.account.begin_review(context.now);
    clients.review_memory(interval, context);
    let links = context.router.links_mut().review_memory();
    let overhead = links + context.buffers.chunks.pinned_bytes();
    let spare = context.buffers.spare_bytes() + context.requests.review();
    context
        .account
        .end_review(clients.charges(), overhead, spare);
    clients.shed(context);
}
