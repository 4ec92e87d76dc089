//! All of one worker's links. Attempts are queued on them during a turn, and each link is written
//! to once as the turn ends.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use super::cluster::{NextAttempt, NodeLink, push_probe};
use super::interface::LinkOpener;
use super::kind::{PoolKind, dispatch};
use super::link::{Link, LinkInput, LinkKind};
use super::link_protocol::{LinkFailure, LinkProtocol, RepliesRead};
use super::stock::StockLink;
use crate::net::Connection;
use crate::net::auth::Credentials;
use crate::net::buffer::{Buffers, Output, Pinned};
use crate::placement::ClusterId;
use crate::protocol::link::{Malformed, RequestKind};
use crate::proxy::ids::{AttemptId, LinkId, RequestId};
use crate::proxy::request::{AttemptPurpose, ProbeState, Request, Requests};
use crate::proxy::wakeup::Wakeup;
use crate::runtime::Poller;
use crate::runtime::clock::Moment;
use crate::stock::{Health, MonitoredServer};

pub struct Links {
    entries: Slab<LinkEntry>,
    /// The links that have something to write.
    dirty: Vec<LinkId>,
    /// The links whose write waits for a reply from their stock server, or for the next tick.
    gathering: Vec<LinkId>,
    poller: Poller<Wakeup>,
    credentials: Credentials,
}

struct LinkEntry {
    link: Link,
    /// Whether an attempt has been queued since the last write, so that the link is already listed
    /// as dirty or as gathering.
    has_new_attempts: bool,
}

impl Links {
    pub fn new(poller: Poller<Wakeup>, credentials: Credentials) -> Self {
        Self {
            entries: Slab::new(),
            dirty: Vec::new(),
            gathering: Vec::new(),
            poller,
            credentials,
        }
    }

    #[inline]
    pub fn get(&self, id: LinkId) -> Option<&Link> {
        Some(&self.entries.get(id.index())?.link)
    }

    #[inline]
    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        Some(&mut self.entries.get_mut(id.index())?.link)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.entries
            .iter()
            .map(|(index, entry)| (LinkId::new(index), &entry.link))
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.entries.iter_mut().map(|(_, entry)| &mut entry.link)
    }

    fn find(&self, is_wanted: impl Fn(&LinkKind) -> bool) -> Option<LinkId> {
        let (id, _) = self.iter().find(|(_, link)| is_wanted(link.kind()))?;
        Some(id)
    }

    fn add(&mut self, kind: LinkKind) -> LinkId {
        let id = LinkId::new(self.entries.vacant_key());
        self.entries.insert(LinkEntry {
            link: Link::new(kind, self.poller.waker(Wakeup::Link(id))),
            has_new_attempts: false,
        });
        id
    }

    #[inline]
    fn node(&self, id: LinkId) -> Option<&NodeLink> {
        match self.get(id)?.kind() {
            PoolKind::Cluster(node) => Some(node),
            PoolKind::Stock(_) => None,
        }
    }

    fn node_mut(&mut self, id: LinkId) -> Option<&mut NodeLink> {
        match self.get_mut(id)?.kind_mut() {
            PoolKind::Cluster(node) => Some(node),
            PoolKind::Stock(_) => None,
        }
    }

    /// Sends a request that was read in this turn. Returns false, and the request stays held, if
    /// the link cannot take it now or it needs a probe first.
    #[inline]
    pub fn send_new(
        &mut self,
        link: LinkId,
        id: RequestId,
        requests: &mut Requests,
        buffers: &mut Buffers,
        now: Moment,
    ) -> bool {
        let needs_probe = requests[id].payload.shared().is_some()
            && self
                .node(link)
                .is_some_and(|node| node.prober().expects_refusal(now));
        !needs_probe && self.send(link, id, AttemptPurpose::Request, requests, buffers)
    }

    /// Sends a held request, or its probe if that must come first. Returns whether the request
    /// itself was sent.
    pub fn send_held(
        &mut self,
        link: LinkId,
        id: RequestId,
        requests: &mut Requests,
        buffers: &mut Buffers,
        now: Moment,
    ) -> bool {
        let next = match self.node(link) {
            Some(node) => node.prober().next_attempt(&mut requests[id], now),
            None => NextAttempt::Request,
        };
        match next {
            NextAttempt::Wait => false,
            NextAttempt::Request => self.send(link, id, AttemptPurpose::Request, requests, buffers),
            NextAttempt::Probe(command) => {
                let push = |_: &mut LinkKind, attempt, request: &Request, output: &mut Output| {
                    push_probe(attempt, request, &command, output)
                };
                self.start_attempt(link, id, AttemptPurpose::Probe, requests, buffers, push);
                false
            }
            NextAttempt::ProbedWrite => self.send_probed_write(link, id, requests, buffers),
        }
    }

    /// Sends a held read to a backup. Returns false if the link cannot take it now.
    pub fn send_backup_read(
        &mut self,
        link: LinkId,
        id: RequestId,
        requests: &mut Requests,
        buffers: &mut Buffers,
    ) -> bool {
        self.start_attempt(
            link,
            id,
            AttemptPurpose::BackupRead,
            requests,
            buffers,
            push_to_any_copy,
        )
    }

    /// Sends a read that is in flight on another link to this one too.
    pub fn send_hedge(
        &mut self,
        link: LinkId,
        id: RequestId,
        requests: &mut Requests,
        buffers: &mut Buffers,
    ) -> bool {
        self.start_attempt(
            link,
            id,
            AttemptPurpose::Hedge,
            requests,
            buffers,
            push_to_any_copy,
        )
    }

    /// Sends a request of the proxy's own, which is in no client's pipeline.
    pub fn send_own(
        &mut self,
        link: LinkId,
        request: &Request,
        purpose: AttemptPurpose,
        requests: &mut Requests,
        buffers: &mut Buffers,
    ) -> bool {
        self.queue_on(link, buffers, |kind, connection| {
            requests.start_own_attempt(link, purpose, |attempt| {
                let output = &mut connection.output;
                let end = dispatch!(kind, protocol => protocol.push(attempt, request, output));
                connection.bytes_written() + end as u64
            });
        })
    }

    /// Pings the nodes that have been quiet for half of `limit`. Returns the links that are up and
    /// have been quiet for all of it, each with since when.
    pub fn check_nodes(
        &mut self,
        limit: Duration,
        polled: Moment,
        requests: &mut Requests,
        buffers: &mut Buffers,
    ) -> Vec<(LinkId, Moment)> {
        let mut quiet = Vec::new();
        for (index, LinkEntry { link, .. }) in &mut self.entries {
            if link.is_to_node() && link.check_silence(limit, polled) {
                quiet.push(LinkId::new(index));
            }
        }
        for link in quiet {
            // A node of any release answers this at once, whatever its state.
            let mut ping = Request::default();
            ping.kind = RequestKind::Command;
            ping.payload.replace(b"mn\r\n");
            self.send_own(link, &ping, AttemptPurpose::Ping, requests, buffers);
        }
        let links = self.iter();
        links
            .filter_map(|(id, link)| Some((id, link.silent_since()?)))
            .collect()
    }

    fn send_probed_write(
        &mut self,
        link: LinkId,
        id: RequestId,
        requests: &mut Requests,
        buffers: &mut Buffers,
    ) -> bool {
        let bytes = requests[id].payload.len() as u32;
        let purpose = AttemptPurpose::ProbedWrite { bytes };
        if !self.send(link, id, purpose, requests, buffers) {
            // What a probe has found goes out of date while the write waits.
            requests[id].retry.probe = ProbeState::Needed;
            return false;
        }
        if let Some(node) = self.node_mut(link) {
            node.prober_mut().note_write_sent(bytes as usize);
        }
        true
    }

    /// Notes that the link's node has refused `request`, which is to go to the same node again.
    pub fn note_refusal(&mut self, link: LinkId, request: &mut Request, now: Moment) {
        if let Some(node) = self.node_mut(link) {
            node.prober_mut().note_refusal(request, now);
        }
    }

    #[inline]
    fn send(
        &mut self,
        link: LinkId,
        id: RequestId,
        purpose: AttemptPurpose,
        requests: &mut Requests,
        buffers: &mut Buffers,
    ) -> bool {
        let push = |kind: &mut LinkKind, attempt, request: &Request, output: &mut Output| dispatch!(kind, protocol => protocol.push(attempt, request, output));
        self.start_attempt(link, id, purpose, requests, buffers, push)
    }

    /// Starts an attempt, which `push` queues as [`LinkProtocol::push`] does. Returns false if the
    /// link cannot take an attempt now.
    #[inline]
    fn start_attempt(
        &mut self,
        link: LinkId,
        id: RequestId,
        purpose: AttemptPurpose,
        requests: &mut Requests,
        buffers: &mut Buffers,
        push: impl FnOnce(&mut LinkKind, AttemptId, &Request, &mut Output) -> usize,
    ) -> bool {
        self.queue_on(link, buffers, |kind, connection| {
            requests.start_attempt(id, link, purpose, |attempt, request| {
                let end = push(kind, attempt, request, &mut connection.output);
                connection.bytes_written() + end as u64
            });
        })
    }

    /// Has `queue` start one attempt, if the link can take one now.
    #[inline]
    fn queue_on(
        &mut self,
        link: LinkId,
        buffers: &mut Buffers,
        queue: impl FnOnce(&mut LinkKind, &mut Connection),
    ) -> bool {
        let Some(entry) = self.entries.get_mut(link.index()) else {
            return false;
        };
        let Some((kind, connection)) = entry.link.begin_attempt(buffers) else {
            return false;
        };
        queue(kind, connection);
        if !entry.has_new_attempts {
            entry.has_new_attempts = true;
            self.dirty.push(link);
        }
        true
    }

    /// Gives a link back the input that [`Link::begin_read`] lent out. After an error the caller
    /// must have the link [`Link::go_down`].
    #[inline]
    pub fn end_read(
        &mut self,
        id: LinkId,
        lent: LinkInput,
        read: Result<RepliesRead, Malformed>,
        buffers: &mut Buffers,
    ) -> Result<(), LinkFailure> {
        let Some(link) = self.get_mut(id) else {
            return Ok(());
        };
        link.end_read(lent, read, buffers)?;
        // The link may have woken because its socket can take more.
        if link.unwritten() > 0 {
            self.dirty.push(id);
        }
        Ok(())
    }

    pub fn is_any_gathering(&self) -> bool {
        !self.gathering.is_empty()
    }

    /// Has [`Links::write_dirty`] look again at the links that were gathering.
    #[inline]
    pub fn recheck_gathering(&mut self) {
        self.dirty.append(&mut self.gathering);
    }

    /// Writes to each link that has something to write. Stops at a broken link, and returns it.
    #[inline]
    pub fn write_dirty(
        &mut self,
        may_gather: bool,
        buffers: &mut Buffers,
        now: Moment,
    ) -> Option<LinkId> {
        while let Some(id) = self.dirty.pop() {
            let Some(entry) = self.entries.get_mut(id.index()) else {
                continue;
            };
            if may_gather && entry.link.can_gather() {
                if !self.gathering.contains(&id) {
                    self.gathering.push(id);
                }
                continue;
            }
            entry.has_new_attempts = false;
            if !entry.link.write(buffers, now) {
                return Some(id);
            }
        }
        None
    }

    pub fn reconnect_due(&mut self, now: Moment) {
        for link in self.iter_mut().filter(|link| !link.is_retired()) {
            link.reconnect_if_due(now);
        }
    }

    pub fn retire_all_but(&mut self, kept: impl Iterator<Item = LinkId>) {
        for link in self.iter_mut() {
            link.set_retired(true);
        }
        for id in kept {
            if let Some(link) = self.get_mut(id) {
                link.set_retired(false);
            }
        }
    }

    /// Closes the retired links that are owed nothing.
    pub fn remove_retired(&mut self) {
        self.entries
            .retain(|_, entry| !entry.link.is_retired() || entry.link.is_owed_replies());
    }

    pub fn unpin(&mut self, pinned: &Pinned) {
        for link in self.iter_mut() {
            link.unpin(pinned);
        }
    }

    /// Frees memory that is not being used, and returns how much the links still hold.
    pub fn review_memory(&mut self) -> usize {
        self.iter_mut().map(Link::review_memory).sum()
    }
}

fn push_to_any_copy(
    kind: &mut LinkKind,
    attempt: AttemptId,
    read: &Request,
    output: &mut Output,
) -> usize {
    match kind {
        PoolKind::Cluster(node) => node.push_to_any_copy(attempt, read, output),
        PoolKind::Stock(server) => server.push(attempt, read, output),
    }
}

impl LinkOpener for Links {
    /// A node that has moved to another socket gets another link, because the old link may never
    /// notice that the node has gone.
    fn link_to_node(
        &mut self,
        addr: &str,
        socket: Option<SocketAddr>,
        cluster: Option<ClusterId>,
    ) -> LinkId {
        let known = self.find(
            |kind| matches!(kind, PoolKind::Cluster(node) if node.leads_to(addr, socket, cluster)),
        );
        let Some(id) = known else {
            let node = NodeLink::new(addr, socket, cluster, self.credentials.clone());
            return self.add(PoolKind::Cluster(node));
        };
        let link = &mut self.entries[id.index()].link;
        link.set_retired(false);
        // A new map or a redirect has just named the node, so it is worth waiting for again.
        if link.is_failing() {
            link.reset();
        }
        id
    }

    fn link_to_server(&mut self, server: &Arc<MonitoredServer>, health: Health) -> LinkId {
        let known = self
            .find(|kind| matches!(kind, PoolKind::Stock(stock) if stock.leads_to(server, health)));
        let Some(id) = known else {
            let stock = StockLink::new(server.clone(), health);
            return self.add(PoolKind::Stock(Box::new(stock)));
        };
        let link = &mut self.entries[id.index()].link;
        if let PoolKind::Stock(stock) = link.kind_mut()
            && stock.update_health(health)
            && !link.is_up()
        {
            link.reset();
        }
        id
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn news_of_a_node_ends_its_failure_even_while_an_old_try_to_connect_hangs() {
        let mut links = Links::new(Poller::default(), Credentials::default());
        let id = links.link_to_node("127.0.0.1:1", None, None);
        let link = links.get_mut(id).unwrap();
        link.go_down(&LinkFailure::Closed, Moment(0));
        link.reconnect_if_due(Moment::NEVER);
        assert!(link.is_connecting() && link.is_failing());
        assert_eq!(links.link_to_node("127.0.0.1:1", None, None), id);
        let link = links.get(id).unwrap();
        assert!(link.is_unused() && !link.is_failing());
    }
}
