//! Keeps a worker's memory within the proxy's budget: counts what it holds, pauses and resumes reading, and closes the
//! clients that the budget picks.

use super::client::Client;
use super::worker::Worker;
use crate::net::buffer::{Account, Pressure};

impl Client {
    #[inline]
    pub fn charge(&mut self, account: &mut Account) {
        let mut usage = self.window.usage();
        usage.held += self.binary.as_ref().map_or(0, |binary| binary.memory());
        self.connection.charge(account, usage);
    }
}

impl Worker {
    /// While the budget is full, replies stay with their servers until clients have read what is already here.
    #[inline]
    pub fn serve_or_pause_link(&mut self, index: u32) {
        if self.core.account.pressure() < Pressure::Full {
            self.serve_link(index);
        } else if !self.core.paused_links.contains(&index) {
            self.core.paused_links.push(index);
        }
    }

    /// A paused link is read once before each sweep in any case, since what fills the budget may be waiting for its
    /// replies, and since its server must not be taken for silent.
    #[inline]
    pub fn resume_reading(&mut self, is_tick: bool) {
        if !self.core.paused_links.is_empty()
            && (self.core.account.pressure() < Pressure::Full || (is_tick && self.is_sweep_due()))
        {
            std::mem::take(&mut self.core.paused_links)
                .into_iter()
                .for_each(|index| self.serve_link(index));
        }
        while let Some(index) = self.core.account.next_resumed() {
            self.clients
                .get_mut(index)
                .into_iter()
                .for_each(|client| client.connection.resume());
            self.serve_client(index);
        }
    }

    /// Copies the values that keep old read buffers alive.
    pub fn unpin(&mut self) {
        let core = &mut self.core;
        core.buffers.chunks.unpin(|pinned| {
            core.requests.unpin(pinned);
            let clients = self
                .clients
                .values_mut()
                .map(|client| &mut client.connection);
            let links = core
                .links
                .all
                .values_mut()
                .filter_map(|link| link.connection());
            clients
                .chain(links)
                .for_each(|connection| connection.output.unpin(pinned));
        });
    }

    pub fn review_memory(&mut self) {
        self.unpin();
        let core = &mut self.core;
        let interval = core.account.begin_review(core.now);
        for client in self.clients.values_mut() {
            let awaits_input = client.is_starved && client.has_read;
            client
                .connection
                .review(&mut core.buffers, interval, awaits_input);
            client.binary.iter_mut().for_each(|binary| binary.shrink());
            client.charge(&mut core.account);
        }
        let links: usize = core.links.all.values_mut().map(|link| link.memory()).sum();
        core.account.end_review(
            self.clients
                .iter()
                .map(|(_, client)| client.connection.charged()),
            links + core.buffers.chunks.pinned_bytes(),
            core.buffers.spare_bytes() + core.requests.review(),
        );
        let holders = self
            .clients
            .iter()
            .map(|(index, client)| client.connection.as_holder(index, false));
        for index in core.account.shed(holders) {
            tracing::warn!(
                "closing a client: the buffers of all clients together are over their limit"
            );
            core.counters.traffic.shed.add(1);
            self.clients
                .remove(index)
                .into_iter()
                .for_each(|client| client.abandon(core));
        }
    }
}
