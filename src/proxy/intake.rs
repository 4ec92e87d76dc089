//! The first half of a client's turn: reads what it sent, and turns that into requests while its window
//! is open. Only valid requests get this far, so no client can put a shared link out of step.

use super::client::Client;
use super::errands::Errand;
use super::request::{END, Request, Shape, Stage};
use super::worker::Core;
use crate::net::Output;
use crate::net::clock::Moment;
use crate::placement::KeyHash;
use crate::protocol::link::Kind;
use crate::protocol::{Effect, Event, MAX_KEY, Verb};

/// With this many requests under way in one worker, each client gets one at a time.
const MAX_IN_FLIGHT: usize = 128 << 10;

impl Client {
    #[inline]
    pub fn can_take_more(&self, core: &Core) -> bool {
        self.window.is_open(self.connection.output.len())
            && !self.is_closing
            && !self.needs_room
            && self.errand.is_none()
            && (self.first == END || core.requests.live() < MAX_IN_FLIGHT)
    }

    pub fn take_requests(&mut self, core: &mut Core) {
        self.has_read = self.is_starved && self.can_take_more(core);
        if self.has_read {
            let count = self.connection.read(&mut core.buffers, self.parser.wanted());
            core.counters.traffic.bytes_read.add(count as u64);
            self.is_out_of_patience &= count == 0;
        }
        if self.first == END {
            self.generation = core.router.generation;
        }
        let (mut input, mut buffer) = (std::mem::take(&mut self.connection.input), [0; MAX_KEY]);
        while self.can_take_more(core) {
            let (used, event) = self.parser.next(input.bytes(), &mut buffer);
            self.is_starved = event.is_none();
            match event.and_then(|event| self.accept(core, event)) {
                Some((id, length)) => {
                    input.advance(used - length);
                    core.requests[id].large = Some(input.share(length));
                }
                None => input.advance(used),
            }
            if self.is_starved {
                break;
            }
        }
        input.rest(&mut core.buffers.chunks);
        self.connection.input = input;
    }

    /// Returns a request whose payload is still to be cut from the end of the used input, and that payload's length.
    #[inline]
    fn accept(&mut self, core: &mut Core, event: Event<'_>) -> Option<(u32, usize)> {
        match event {
            Event::Fetch { fetch, .. } if self.connection.deaf && fetch.touch.is_none() => {}
            Event::Fetch { key, fetch, last } => {
                let id =
                    self.enqueue(core, Shape::Key { last }, fetch.verb(), fetch.effect(), key.len(), true);
                let request = &mut core.requests[id];
                request.kind = Kind::write_fetch(fetch, key, &mut request.small);
                if fetch.touch.is_none() { core.unhashed.push(id) } else { request.hash = KeyHash::of(key) }
            }
            Event::Command(command) => {
                let (operation, length) = (&command.operation, command.raw.len());
                let shape = Shape::Command { silent: command.silent };
                let id = self.enqueue(
                    core,
                    shape,
                    operation.verb(),
                    operation.effect(),
                    length,
                    operation.returns_value(),
                );
                let request = &mut core.requests[id];
                (request.kind, request.hash) = (Kind::Command, KeyHash::of(command.key));
                if length >= Output::LARGE {
                    return Some((id, length));
                }
                request.small.extend_from_slice(command.raw);
            }
            Event::Oversized { key, reply } => {
                let id = self.enqueue(core, Shape::Fixed(reply), Verb::Set, Effect::Write, key.len(), false);
                let request = &mut core.requests[id];
                (request.kind, request.hash) = (Kind::Discard, KeyHash::of(key));
                request.small.extend_from_slice(key);
            }
            Event::Flush { delay, silent } => self.errand = Some(Errand::new(core).flush(delay, silent)),
            Event::Stats(group) => self.errand = Some(Errand::new(core).stats(group)),
            Event::Reply(reply) => self.answer(core, reply),
            Event::Close(reply) => {
                self.answer(core, reply);
                self.is_closing = true;
            }
        }
        None
    }

    fn answer(&mut self, core: &mut Core, reply: &[u8]) {
        core.counters
            .rejected
            .add(u64::from(reply.starts_with(b"CLIENT_ERROR") || reply.starts_with(b"ERROR")));
        if self.first == END {
            core.buffers.equip(&mut self.connection.output);
            self.connection.output.push(reply);
        } else if !reply.is_empty() {
            let request = self.append(core, Shape::Local, reply.len());
            request.small.extend_from_slice(reply);
            (request.stage, request.hash) = (Stage::Done, KeyHash::default());
        }
    }

    /// Adds a request that is to be routed at the end of this turn.
    #[inline]
    fn enqueue(
        &mut self,
        core: &mut Core,
        shape: Shape,
        verb: Verb,
        effect: Effect,
        length: usize,
        returns_value: bool,
    ) -> u32 {
        let allowance = if returns_value {
            self.window.allowance(self.connection.output.len(), core.shared.settings.max_item)
        } else {
            0
        };
        let deadline = core.now + core.shared.settings.timeout;
        let request = self.append(core, shape, length + allowance as usize);
        (request.verb, request.effect, request.allowance, request.deadline) =
            (verb, effect, allowance, deadline);
        core.fresh.push(self.last);
        self.last
    }

    #[inline]
    fn append<'a>(&mut self, core: &'a mut Core, shape: Shape, bytes: usize) -> &'a mut Request {
        let id = core.requests.allocate();
        if self.first == END {
            self.first = id
        } else {
            core.requests[self.last].next = id
        }
        self.last = id;
        let request = &mut core.requests[id];
        (request.next, request.client, request.stage, request.shape) = (END, self.index, Stage::Held, shape);
        (request.has_failed, request.needs_room, request.reserved) = (false, false, 0);
        (request.started, request.retry_at) = (core.now, Moment::default());
        self.window.requests += 1;
        self.window.reserve(&mut request.reserved, bytes);
        request
    }
}
