//! The slow path, for a client with requests that were refused, could not be sent, or are in flight to a
//! node that the map no longer names. It sends what can go without changing any key's order.
//!
//! A key's requests may be in flight to one node only, and a held one is not sent again while a later one
//! is in flight: the node's fence is about to refuse that one, and they then go again in order.

use super::client::{Client, Failure};
use super::request::{END, Request, Retry, Stage};
use super::window::Limits;
use super::worker::Core;
use crate::protocol::Effect;
use crate::runtime::clock::Moment;

/// Why a key's held requests stay held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Block {
    /// They do not, so far.
    None,
    /// For a node, or for an earlier request. Their deadlines run.
    Waiting,
    /// For the client to read. That is no fault of the cluster's, so their deadlines stop.
    Room,
}

impl Client {
    pub fn recover(&mut self, core: &mut Core) {
        let has_news = std::mem::replace(&mut self.generation, core.router.generation)
            != core.router.generation;
        (self.is_troubled, self.needs_room) = (false, None);
        core.blocks.clear();
        core.allowances.clear();
        for request in core.requests.chain(self.first) {
            match request.stage {
                Stage::Held => drop(core.blocks.entry(request.hash).or_insert(Block::None)),
                Stage::Sent
                    if core.blocks.contains_key(&request.hash)
                        || core.router.link(request.lane, request.hash) != request.link =>
                {
                    core.blocks.insert(request.hash, Block::Waiting);
                    self.is_troubled = true;
                }
                _ => {}
            }
        }
        let (mut id, mut is_waiting) = (self.first, false);
        let (limits, mut ahead) = (Limits::under(&core.account), self.connection.output.len());
        while id != END {
            let (hash, stage, next) = (
                core.requests[id].hash,
                core.requests[id].stage,
                core.requests[id].next,
            );
            if stage == Stage::Held {
                self.pass_on_allowance(core, id);
                let request = &core.requests[id];
                let lacks_room = request.needs_room
                    && !limits.has_room_for(request.allowance as usize, ahead, id == self.first);
                let block = match core.blocks.get(&hash).copied().unwrap_or(Block::None) {
                    Block::None if lacks_room && !self.has_no_use_for(request) => Block::Room,
                    block => block,
                };
                let block = self.retry(core, id, block, has_news);
                if block != Block::None {
                    core.blocks.insert(hash, block);
                    is_waiting |= block == Block::Waiting;
                }
                #[cfg(test)]
                if crate::simulation::has_fault(crate::simulation::PlantedFault::PassProbedWrite)
                    && core.requests[id].retry == Retry::Probing
                {
                    core.blocks.remove(&hash);
                }
                if block == Block::Room {
                    self.needs_room = Some(self.connection.bytes_written + limits.worth_a_retry());
                }
            }
            let Request {
                needs_room,
                allowance,
                reserved,
                ..
            } = core.requests[id];
            ahead += reserved.held as usize
                + if needs_room {
                    allowance
                } else {
                    reserved.expected
                } as usize;
            id = next;
        }
        if is_waiting {
            self.is_troubled = true;
            self.await_tick(core);
        }
    }

    /// Whether it is a read that was put off, whose value no one is left to take.
    fn has_no_use_for(&self, request: &Request) -> bool {
        self.connection.deaf && request.needs_room && request.effect == Effect::Read
    }

    /// Sends a held request, fails it, or says why it stays.
    fn retry(&mut self, core: &mut Core, id: u32, block: Block, has_news: bool) -> Block {
        let request = &mut core.requests[id];
        let timeout = core.router.timeout(request.lane);
        if self.has_no_use_for(request) {
            request.clear_payload();
            (request.stage, request.needs_room) = (Stage::Done, false);
            self.window.reserve(&mut request.reserved, 0, 0);
            return block;
        }
        // A read that has been put off waits only for requests that have deadlines of their own.
        if block == Block::Room || (block == Block::Waiting && request.needs_room) {
            request.deadline = Moment::NEVER;
            return block;
        }
        request.deadline = request.deadline.min(core.now + timeout);
        let link = core.router.link(request.lane, request.hash);
        // Waiting for a place in the queue of a busy link is no fault of its server's.
        if let Some(link) = link
            .and_then(|link| core.links.all.get(link))
            .filter(|link| link.is_full())
        {
            request.deadline = request.deadline.max(link.busy_at + timeout);
        }
        let is_hopeless = match link.and_then(|link| core.links.all.get(link)) {
            Some(link) => {
                link.is_shunned()
                    || link
                        .failing_since
                        .is_some_and(|since| core.now - since > timeout)
            }
            None => self.is_out_of_patience,
        };
        if request.deadline <= core.now || (is_hopeless && block == Block::None) {
            self.is_out_of_patience |= link.is_none();
            core.doubts_map |= request.retry == Retry::Probing;
            core.counters.timeouts.add(u64::from(!is_hopeless));
            self.fail(core, id, Failure::NotRun);
            return block;
        }
        if block == Block::Waiting || (request.retry_at > core.now && !has_news) {
            return Block::Waiting;
        }
        if std::mem::take(&mut request.needs_room) {
            let held = request.size();
            self.window
                .reserve(&mut request.reserved, held, request.allowance);
        }
        if link.is_some_and(|link| core.send_held(link, id)) {
            return Block::None;
        }
        core.doubts_map |= link.is_none();
        Block::Waiting
    }
}
