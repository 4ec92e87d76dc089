//! The first half of a client's turn: reads what it sent, and turns that into requests while its window
//! is open. Only valid requests get this far, so no client can put a shared link out of step.

use super::client::Client;
use super::errands::Errand;
use super::request::{END, Request, Reserved, Retry, Shape, Stage};
use super::router::Target;
use super::window::Limits;
use super::worker::Core;
use crate::net::buffer::{Input, Output};
use crate::placement::KeyHash;
use crate::protocol::link::RequestKind;
use crate::protocol::{
    Command, Effect, Event, Fetch, MAX_KEY, Operation, Verb, binary, reply, stock,
};
use crate::runtime::clock::Moment;

impl Client {
    #[inline]
    pub fn can_take_more(&self, core: &Core) -> bool {
        self.window
            .is_open(self.connection.output.len(), Limits::under(&core.account))
            && !self.is_closing
            && self.needs_room.is_none()
            && self.errand.is_none()
            && (self.first == END || self.epoch == core.router.epoch)
    }

    pub fn take_requests(&mut self, core: &mut Core) {
        if self.first == END {
            self.generation = core.router.generation;
            if self.epoch != core.router.epoch {
                self.take_up_config(core);
            }
        }
        self.has_read = self.is_starved && self.can_take_more(core);
        if self.has_read {
            let wanted = self
                .binary
                .as_ref()
                .map_or(self.parser.wanted(), |binary| binary.translator.wanted());
            let is_new = self.connection.bytes_read == 0;
            let count = self.connection.read_client(
                &mut core.buffers,
                wanted,
                &mut core.account,
                self.index,
            );
            core.counters.traffic.bytes_read.add(count as u64);
            self.is_out_of_patience &= count == 0;
            if is_new && self.connection.input.bytes().first() == Some(&binary::MAGIC) {
                self.binary = Some(Box::default());
            }
        }
        let mut input = std::mem::take(&mut self.connection.input);
        if self.binary.is_some() {
            self.take_binary(core, &mut input)
        } else {
            self.take_text(core, &mut input)
        }
        self.connection.input = input;
        self.connection
            .rest_input(&mut core.buffers, self.is_starved, core.account.pressure());
        self.charge(&mut core.account);
    }

    /// A client whose listener has gone has nowhere to send its keys.
    #[cold]
    fn take_up_config(&mut self, core: &Core) {
        self.epoch = core.router.epoch;
        self.parser.set_max_item(core.max_item);
        match core.router.entrance(self.pass.listener) {
            Some(entrance) => self.entrance = entrance.clone(),
            None => self.is_closing = true,
        }
    }

    #[inline]
    fn take_text(&mut self, core: &mut Core, input: &mut Input) {
        let mut buffer = [0; MAX_KEY];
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
    }

    /// Returns a request whose payload is still to be cut from the end of the used input, and that payload's length.
    #[inline]
    pub fn accept(&mut self, core: &mut Core, event: Event<'_>) -> Option<(u32, usize)> {
        match event {
            Event::Fetch { fetch, .. }
                if self.connection.deaf && fetch.touch.is_none() && self.binary.is_none() => {}
            Event::Fetch { key, fetch, last } => self.accept_key(core, key, fetch, last),
            Event::Command(command) => return self.accept_command(core, &command),
            Event::Oversized { key, reply } => {
                core.counters.traffic.too_large.add(1);
                let target = self.entrance.target(key);
                let id = self.enqueue(
                    core,
                    target,
                    Shape::Fixed(reply),
                    (Verb::Set, Effect::Write),
                    key.len(),
                    false,
                );
                let request = &mut core.requests[id];
                request.hash = core.router.hash(target.lane, key);
                if target.is_stock {
                    request.kind = RequestKind::Command;
                    stock::write_delete(key, &mut request.small);
                    self.check_line(core, b"");
                } else {
                    request.kind = RequestKind::Discard;
                    request.small.extend_from_slice(key);
                }
            }
            Event::Flush { delay, silent } => {
                self.errand = Some(Errand::new(core, self.pass.listener).flush(delay, silent))
            }
            Event::Stats(group) => {
                self.errand = Some(Errand::new(core, self.pass.listener).stats(group))
            }
            Event::Reply(reply) => self.answer(core, reply),
            Event::Close(reply) => {
                self.answer(core, reply);
                self.is_closing = true;
            }
        }
        None
    }

    #[inline]
    fn accept_key(&mut self, core: &mut Core, key: &[u8], fetch: Fetch, last: bool) {
        core.counters.traffic.keys.see(key, core.now.0);
        let target = self.entrance.target(key);
        let id = self.enqueue(
            core,
            target,
            Shape::Key { last },
            (fetch.verb(), fetch.effect()),
            key.len(),
            true,
        );
        let request = &mut core.requests[id];
        request.kind = RequestKind::write_fetch(fetch, key, &mut request.small);
        if !target.is_stock && fetch.touch.is_none() {
            return core.unhashed.push(id);
        }
        request.hash = core.router.hash(target.lane, key);
        if target.is_stock && !stock::can_carry(key) {
            self.withdraw(core, b"");
        }
    }

    #[inline]
    fn accept_command(&mut self, core: &mut Core, command: &Command<'_>) -> Option<(u32, usize)> {
        let Command {
            key,
            raw,
            silent,
            ref operation,
        } = *command;
        core.counters.traffic.keys.see(key, core.now.0);
        let target = self.entrance.target(key);
        let shape = if target.is_stock && stock::is_quiet(operation) {
            Shape::Quiet
        } else {
            Shape::Command { silent }
        };
        if target.is_stock && matches!(operation, Operation::Store(_) | Operation::MetaSet(..)) {
            core.sizes.note(raw.len());
        }
        let nature = (operation.verb(), operation.effect());
        let id = self.enqueue(
            core,
            target,
            shape,
            nature,
            raw.len(),
            operation.returns_value(),
        );
        let request = &mut core.requests[id];
        (request.kind, request.hash) = (RequestKind::Command, core.router.hash(target.lane, key));
        let length = if target.is_stock {
            stock::write_line(command, &mut request.small)
        } else {
            raw.len()
        };
        if target.is_stock && !self.check_line(core, if silent { b"" } else { reply::BAD_FORMAT }) {
            return None;
        }
        if length >= Output::LARGE {
            return Some((id, length));
        }
        core.requests[id]
            .small
            .extend_from_slice(&raw[raw.len() - length..]);
        None
    }

    /// Withdraws the newest request, and returns false, if its line would put a stock server out of step.
    #[inline]
    fn check_line(&mut self, core: &mut Core, refusal: &[u8]) -> bool {
        let is_safe = stock::can_carry(&core.requests[self.last].small);
        if !is_safe {
            self.withdraw(core, refusal);
        }
        is_safe
    }

    /// Answers the newest request instead of routing it.
    #[cold]
    fn withdraw(&mut self, core: &mut Core, reply: &[u8]) {
        core.fresh.pop();
        core.counters.rejected.add(1);
        let request = &mut core.requests[self.last];
        request.clear_payload();
        request.small.extend_from_slice(reply);
        request.stage = Stage::Done;
    }

    fn answer(&mut self, core: &mut Core, reply: &[u8]) {
        core.counters
            .traffic
            .too_large
            .add(u64::from(reply == reply::TOO_LARGE));
        core.counters.rejected.add(u64::from(
            reply.starts_with(b"CLIENT_ERROR") || reply.starts_with(b"ERROR"),
        ));
        if self.first == END {
            core.buffers.equip(&mut self.connection.output);
            self.say(reply);
        } else if !reply.is_empty() {
            let request = self.append(core, Shape::Local, reply.len(), 0);
            request.small.extend_from_slice(reply);
            (request.stage, request.hash) = (Stage::Done, KeyHash::default());
        }
    }

    /// Adds a request that is to be routed at the end of this turn.
    #[inline]
    fn enqueue(
        &mut self,
        core: &mut Core,
        target: Target,
        shape: Shape,
        (verb, effect): (Verb, Effect),
        length: usize,
        returns_value: bool,
    ) -> u32 {
        let (expected, allowance) = match returns_value {
            true if target.is_stock => {
                (self.window.expect_from_stock(core.sizes.guess()), u32::MAX)
            }
            true => (
                self.window.expectation(0),
                self.window
                    .allowance(Limits::under(&core.account), core.max_item),
            ),
            false => (0, 0),
        };
        let deadline = core.now + target.timeout;
        let request = self.append(core, shape, length, expected);
        (
            request.verb,
            request.effect,
            request.allowance,
            request.deadline,
        ) = (verb, effect, allowance, deadline);
        request.lane = target.lane;
        core.fresh.push(self.last);
        self.last
    }

    #[inline]
    fn append<'a>(
        &mut self,
        core: &'a mut Core,
        shape: Shape,
        held: usize,
        expected: u32,
    ) -> &'a mut Request {
        let id = core.requests.allocate();
        if self.first == END {
            self.first = id
        } else {
            core.requests[self.last].next = id
        }
        self.last = id;
        let request = &mut core.requests[id];
        (request.next, request.client, request.stage, request.shape) =
            (END, self.index, Stage::Held, shape);
        (request.has_failed, request.needs_room, request.reserved) =
            (false, false, Reserved::default());
        (request.started, request.retry_at, request.retry) =
            (core.now, Moment::default(), Retry::Plain);
        request.was_refused = false;
        self.window.requests += 1;
        self.window.reserve(&mut request.reserved, held, expected);
        request
    }
}
