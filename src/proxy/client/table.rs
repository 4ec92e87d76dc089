//! All of one worker's clients, and the steps of a turn or a sweep that go over them.

use std::time::Duration;

use slab::Slab;

use super::connection::{Client, ClientPermit, ClientStatus};
use super::context::ClientContext;
use super::reader::ReaderServices;
use super::recovery::Recovery;
use crate::net::accept::ClientTimeouts;
use crate::net::buffer::{Pinned, Usage};
use crate::net::{Connection, Socket};
use crate::proxy::broadcast::Broadcaster;
use crate::proxy::ids::ClientId;
use crate::proxy::request::Request;
use crate::proxy::wakeup::Wakeup;
use crate::runtime::Poller;
use crate::runtime::clock::Moment;

pub struct Clients {
    clients: Slab<Client>,
    services: ReaderServices,
    recovery: Recovery,
}

impl Clients {
    pub fn new(broadcaster: Broadcaster) -> Self {
        Self {
            clients: Slab::new(),
            services: ReaderServices::new(broadcaster),
            recovery: Recovery::default(),
        }
    }

    pub fn add(
        &mut self,
        socket: Socket,
        permit: ClientPermit,
        poller: &Poller<Wakeup>,
    ) -> ClientId {
        let id = ClientId::new(self.clients.vacant_key());
        let connection = Connection::new(socket, poller.waker(Wakeup::Client(id)));
        self.clients.insert(Client::new(id, connection, permit));
        id
    }

    /// The client that waits for `request`. It exists, because a client's requests go when it does.
    #[inline]
    pub fn owner_of(&mut self, request: &Request) -> &mut Client {
        &mut self.clients[request.client.index()]
    }

    /// Reads a client's new requests. A wakeup can outlive its client, so `id` may name none.
    #[inline]
    pub fn take_requests(&mut self, id: ClientId, context: &mut ClientContext) {
        if let Some(client) = self.clients.get_mut(id.index()) {
            client.take_requests(&mut self.services, context);
        }
    }

    /// Reads the clients that the budget had paused, for as long as it allows.
    #[inline]
    pub fn resume_paused(&mut self, context: &mut ClientContext) {
        while let Some(id) = context.account.next_resumed() {
            if let Some(client) = self.clients.get_mut(id.index()) {
                client.resume();
                client.take_requests(&mut self.services, context);
            }
        }
    }

    /// Hashes the requests that were read in this turn, and queues them on their links.
    pub fn send_new_requests(&mut self, context: &mut ClientContext) {
        for id in self.services.intake.finish(&mut context.requests) {
            let client = context.requests[id].client;
            self.clients[client.index()].send_new(id, context);
        }
    }

    /// Finishes the turn of every client that has something to do.
    pub fn finish_turns(&mut self, context: &mut ClientContext) {
        while let Some(id) = context.schedule.next_due() {
            if let Some(client) = self.clients.get_mut(id.index())
                && client.finish_turn(&mut self.recovery, context) == ClientStatus::Closed
            {
                self.remove(id, context);
            }
            context.schedule.note_finished();
        }
    }

    /// Closes a client's connection. Its requests in flight still run.
    fn remove(&mut self, id: ClientId, context: &mut ClientContext) {
        if let Some(mut client) = self.clients.try_remove(id.index()) {
            client.pipeline_mut().clear(context);
        }
    }

    /// Closes each client that `is_closed` picks.
    fn remove_if(
        &mut self,
        context: &mut ClientContext,
        mut is_closed: impl FnMut(&mut Client, &mut ClientContext) -> bool,
    ) {
        self.clients.retain(|_, client| {
            if !is_closed(client, context) {
                return true;
            }
            client.pipeline_mut().clear(context);
            false
        });
    }

    /// After a reload, has the clients of removed listeners closed once they are answered.
    pub fn close_without_listener(&mut self, context: &mut ClientContext) {
        for (_, client) in &mut self.clients {
            client.stop_if_listener_is_gone(context);
        }
    }

    /// Closes the clients that had been idle or stuck for too long when the sockets were `polled`.
    pub fn close_overdue(
        &mut self,
        polled: Moment,
        timeouts: &ClientTimeouts,
        context: &mut ClientContext,
    ) {
        self.remove_if(context, |client, _| client.check_overdue(polled, timeouts));
    }

    /// Closes the clients that can be closed, for a proxy that began to drain at `since`.
    pub fn drain(&mut self, since: Moment, polled: Moment, context: &mut ClientContext) {
        self.remove_if(context, |client, context| {
            client.drain(since, polled, context) == ClientStatus::Closed
        });
    }

    pub fn is_any_owed_replies(&self) -> bool {
        self.clients
            .iter()
            .any(|(_, client)| client.is_owed_replies())
    }

    /// Has each reply that is held back looked at in this turn, in case it has waited long enough.
    pub fn recheck_held_back_replies(&self, context: &mut ClientContext) {
        for (index, client) in &self.clients {
            if client.may_be_holding_back() {
                context.schedule.finish_this_turn(ClientId::new(index));
            }
        }
    }

    pub fn unpin(&mut self, pinned: &Pinned) {
        for (_, client) in &mut self.clients {
            client.unpin(pinned);
        }
    }

    /// Frees the memory that clients have not used in the `interval` since the last review.
    pub fn review_memory(&mut self, interval: Duration, context: &mut ClientContext) {
        for (_, client) in &mut self.clients {
            client.review_memory(interval, context);
        }
    }

    /// What each client counts for in the budget.
    pub fn charges(&self) -> impl Iterator<Item = Usage> {
        self.clients.iter().map(|(_, client)| client.charged())
    }

    /// Closes the clients that the budget picks, if it is too full.
    pub fn shed(&mut self, context: &mut ClientContext) {
        let candidates = self
            .clients
            .iter()
            .map(|(_, client)| client.shed_candidate());
        for id in context.account.shed(candidates) {
            tracing::warn!(
                "closing a client: the buffers of all clients together are over their limit"
            );
            context.counters.traffic.shed.add(1);
            self.remove(id, context);
        }
    }
}
