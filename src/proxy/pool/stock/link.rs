//! The part of a link that speaks to a stock server, and that tells the server's health check how
//! the connection is doing.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::demux::Demux;
use super::fold::Fold;
use crate::net::buffer::Output;
use crate::proxy::ids::AttemptId;
use crate::proxy::pool::kind::PoolKind;
use crate::proxy::pool::link_protocol::{
    Dialed, DialedBackend, EndedConnection, LinkFailure, LinkProtocol,
};
use crate::proxy::request::Request;
use crate::stock::{Health, MonitoredServer};

pub struct StockLink {
    server: Arc<MonitoredServer>,
    /// As of the ring that the worker last took up.
    health: Health,
    fold: Fold,
    demux: Demux,
}

impl StockLink {
    pub fn new(server: Arc<MonitoredServer>, health: Health) -> Self {
        Self {
            server,
            health,
            fold: Fold::new(None),
            demux: Demux::default(),
        }
    }

    /// A server whose name has come to mean another machine needs another link.
    pub fn leads_to(&self, server: &Arc<MonitoredServer>, health: Health) -> bool {
        Arc::ptr_eq(&self.server, server)
            && self.health.address_generation == health.address_generation
    }

    /// Returns whether the health has changed.
    pub fn update_health(&mut self, health: Health) -> bool {
        let has_changed = self.health != health;
        self.health = health;
        has_changed
    }

    #[inline]
    pub fn lend_demux(&mut self) -> Demux {
        std::mem::take(&mut self.demux)
    }

    /// `answered` is how many attempts the server has just answered.
    #[inline]
    pub fn return_demux(&mut self, demux: Demux, answered: u32) {
        self.demux = demux;
        self.server.note_replies(answered);
    }
}

impl LinkProtocol for StockLink {
    fn address(&self) -> String {
        self.server.address().to_string()
    }

    fn dial(&mut self) -> BoxFuture<'static, Result<Dialed, LinkFailure>> {
        let server = self.server.clone();
        async move {
            let (socket, connected) = server.connect().await.map_err(LinkFailure::to_connect)?;
            Ok(Dialed {
                socket,
                backend: PoolKind::Stock(connected),
            })
        }
        .boxed()
    }

    fn connected(&mut self, backend: DialedBackend) {
        if let PoolKind::Stock(server) = backend {
            self.fold = Fold::new(Some(server));
        }
    }

    fn disconnected(&mut self, ended: EndedConnection, reason: &str) -> bool {
        self.fold = Fold::new(None);
        self.demux = Demux::default();
        match ended {
            // The health check decides when to try such a server again.
            _ if self.health.is_down => false,
            // memcached can be set to close idle connections.
            EndedConnection::Idle => false,
            // The health check has counted this failure already.
            EndedConnection::NeverOpened => true,
            EndedConnection::OwingReplies => {
                self.server.note_broken_connection(reason);
                true
            }
        }
    }

    #[inline]
    fn is_marked_down(&self) -> bool {
        self.health.is_down
    }

    #[inline]
    fn push(&mut self, attempt: AttemptId, request: &Request, output: &mut Output) -> usize {
        self.fold.push(attempt, request, &mut self.demux, output)
    }

    #[inline]
    fn can_gather(&self) -> bool {
        self.demux.is_server_behind()
    }

    #[inline]
    fn end_batch(&mut self, output: &mut Output) {
        self.fold.write_gets(&mut self.demux, output);
        self.demux.note_write();
    }

    fn review_memory(&mut self) -> usize {
        self.demux.shrink(self.fold.memory());
        self.demux.memory() + self.fold.memory()
    }
}
