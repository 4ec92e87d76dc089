//! A memcached client connected straight to a node. Its requests run one after another; a batch of
//! replies is written once the backups have confirmed all that it depends on.

use std::task::{Poll, Waker};
use std::time::Duration;

use super::counters::stats_reply;
use super::serving::{Batch, Refused};
use super::stream::{MAX_WAIT, Waits};
use super::worker::{Context, Next};
use crate::net::Connection;
use crate::net::accept::{ClientActivity, ConnectionPermit, IdleTimer};
use crate::net::buffer::{Need, Output, Pressure};
use crate::placement::KeyHash;
use crate::protocol::binary::{MAGIC, Translated, Translator};
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Event, KeyBuffer, MAX_KEY, Parser, reply};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// No more requests run while this much is unwritten, or while memory is short, this much.
const MAX_OUTPUT: usize = 256 << 10;
const MAX_OUTPUT_UNDER_PRESSURE: usize = 16 << 10;
const LOOKAHEAD: usize = KeyHash::AT_ONCE;
/// How long a request waits for a bucket that is changing hands, or for the node's lease.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Plain {
    _permit: ConnectionPermit,
    parser: Parser,
    /// Set if its first byte was that of the binary protocol.
    binary: Option<Translator>,
    /// The input holds no whole request.
    is_starved: bool,
    /// It was read from in this turn, so more input will wake it.
    has_read: bool,
    is_closing: bool,
    max_output: usize,
    /// The rest of a `get` that was ended by an error is being skipped.
    skips_keys: bool,
    waits: Waits,
    /// Since when it has waited for backups, or for its next request to be servable.
    waiting_since: Option<Moment>,
    parked_since: Option<Moment>,
    idle_timer: IdleTimer,
}

/// One worker's room for requests that are parsed and have yet to run.
pub struct Lookahead {
    keys: [KeyBuffer; LOOKAHEAD],
    hashes: Vec<KeyHash>,
}

impl Default for Lookahead {
    fn default() -> Self {
        Self {
            keys: [[0; MAX_KEY]; LOOKAHEAD],
            hashes: Vec::new(),
        }
    }
}

/// With the bytes of input that were used.
#[derive(Clone, Copy)]
enum Ran {
    Through(usize),
    /// At a request that must wait.
    Stopped(usize),
}

/// A binary request as text, and its reply as text.
#[derive(Default)]
struct Translation {
    request: Vec<u8>,
    pieces: Output,
    reply: Vec<u8>,
}

impl Plain {
    pub fn new(permit: ConnectionPermit, max_item: usize) -> Self {
        let (parser, waits) = (Parser::new(max_item), Waits::default());
        Self {
            _permit: permit,
            parser,
            binary: None,
            is_starved: true,
            has_read: false,
            is_closing: false,
            max_output: MAX_OUTPUT,
            skips_keys: false,
            waits,
            waiting_since: None,
            parked_since: None,
            idle_timer: IdleTimer::default(),
        }
    }

    pub fn is_overdue(
        &mut self,
        connection: &Connection,
        looked: Moment,
        timeouts: &crate::net::accept::ClientTimeouts,
    ) -> bool {
        let is_owed = self.waiting_since.or(self.parked_since).is_some() || connection.is_paused();
        let has_part =
            self.is_starved && !(connection.input.bytes().is_empty() && self.parser.is_at_line());
        self.idle_timer.is_overdue(
            connection,
            ClientActivity::of(is_owed, has_part, connection),
            looked,
            timeouts,
        )
    }

    pub fn awaits_input(&self) -> bool {
        self.is_starved && self.has_read
    }

    fn can_run(&self, connection: &Connection) -> bool {
        self.waits.is_empty() && self.has_room(&connection.output)
    }

    /// The first half of a turn: reads, and runs what has come.
    pub fn take_requests(
        &mut self,
        connection: &mut Connection,
        context: &mut Context<'_>,
        index: u32,
    ) {
        self.has_read = false;
        let is_short = context.account.pressure() > Pressure::Low;
        self.max_output = if is_short {
            MAX_OUTPUT_UNDER_PRESSURE
        } else {
            MAX_OUTPUT
        };
        if !self.can_run(connection) {
            return;
        }
        if self.is_starved {
            let wanted = self
                .binary
                .as_ref()
                .map_or(self.parser.wanted(), Translator::wanted);
            let is_new = connection.bytes_read == 0;
            let count =
                connection.read_client(context.buffers, wanted, &mut context.account, index);
            context.traffic.bytes_read.add(count as u64);
            if is_new && connection.input.bytes().first() == Some(&MAGIC) {
                self.binary = Some(Translator::default());
            }
            self.has_read = true;
        } else if !connection.is_admitted(Need::Small, &mut context.account, index) {
            return;
        }
        context.buffers.equip(&mut connection.output);
        self.run_requests(connection, context);
        connection.rest_input(context.buffers, self.is_starved, context.account.pressure());
    }

    /// The second half: writes the replies, unless they must wait.
    pub fn finish_turn(&mut self, connection: &mut Connection, context: &mut Context<'_>) -> Next {
        match self.waits.poll(&connection.waker) {
            Poll::Ready(true) => (self.waiting_since, ()) = (None, self.waits.clear()),
            Poll::Pending
                if self.waiting_since.get_or_insert_with(clock::now).elapsed() < MAX_WAIT =>
            {
                return Next::WATCH;
            }
            // Some of these replies may be untrue, and they can no longer be told apart.
            _ => return Next::Drop,
        }
        context
            .traffic
            .bytes_written
            .add(connection.write(context.buffers) as u64);
        if connection.output.is_empty()
            && (self.is_closing || (connection.ended && self.is_starved))
        {
            return if connection.close(context.buffers, clock::now()) {
                Next::Drop
            } else {
                Next::WATCH
            };
        }
        if connection.is_paused() {
            return Next::Wait;
        }
        if self.parked_since.is_some() && !self.is_starved {
            return Next::RETRY;
        }
        if !(self.is_starved && (self.has_read || connection.ended)) && self.can_run(connection) {
            connection.waker.wake_by_ref();
        }
        Next::Wait
    }

    fn run_requests(&mut self, connection: &mut Connection, context: &mut Context<'_>) {
        let Connection { input, output, .. } = connection;
        let (layout, mut waits) = (context.node.layout.load(), std::mem::take(&mut self.waits));
        let mut translation = Translation::default();
        let mut batch = Batch::new(context.node, &layout, context.traffic, &mut waits);
        self.is_starved = false;
        while self.has_room(output) {
            let ran = match self.binary.clone() {
                None => self.run_text(&mut batch, input.bytes(), context.lookahead, output),
                Some(translator) => self.run_binary(
                    translator,
                    &mut batch,
                    input.bytes(),
                    &mut translation,
                    output,
                ),
            };
            let (Ran::Through(used) | Ran::Stopped(used)) = ran;
            input.advance(used);
            if matches!(ran, Ran::Stopped(_)) {
                break;
            }
            if self.is_starved {
                self.parked_since = None;
                break;
            }
        }
        self.waits = waits;
    }

    /// Runs the next few requests. They are all parsed first, so that their keys can be hashed together.
    #[inline]
    fn run_text(
        &mut self,
        batch: &mut Batch<'_>,
        input: &[u8],
        ahead: &mut Lookahead,
        out: &mut Output,
    ) -> Ran {
        // Each with the parser and the input used as they were before it.
        let mut parsed = [const { None }; LOOKAHEAD];
        let (mut count, mut used) = (0, 0);
        for (slot, buffer) in parsed.iter_mut().zip(&mut ahead.keys) {
            let before = (self.parser.clone(), used);
            let (length, event) = self.parser.next(&input[used..], buffer);
            used += length;
            let Some(event) = event else { break };
            *slot = Some((event, before));
            count += 1;
        }
        let keys = parsed[..count]
            .iter()
            .map(|slot| slot.as_ref().map_or(&[][..], |(event, _)| event.key()));
        ahead.hashes.clear();
        KeyHash::of_each(keys, &mut ahead.hashes);
        batch.node.prefetch(batch.layout, &ahead.hashes);
        for ((event, (parser, used)), hash) in parsed.iter().flatten().zip(&ahead.hashes) {
            if !(self.has_room(out) && self.run(batch, event, *hash, out)) {
                self.parser = parser.clone();
                return Ran::Stopped(*used);
            }
        }
        self.is_starved = count < LOOKAHEAD;
        Ran::Through(used)
    }

    fn has_room(&self, out: &Output) -> bool {
        out.len() < self.max_output && !self.is_closing
    }

    /// Runs the next request.
    fn run_binary(
        &mut self,
        mut translator: Translator,
        batch: &mut Batch<'_>,
        input: &[u8],
        translation: &mut Translation,
        out: &mut Output,
    ) -> Ran {
        let (
            Translation {
                request,
                pieces,
                reply,
            },
            mut buffer,
        ) = (translation, [0; MAX_KEY]);
        let (used, translated) = translator.next(input, batch.node.max_item, request, &mut buffer);
        self.is_starved = translated.is_none();
        if let Some(Translated {
            event,
            ticket,
            echo,
        }) = translated
        {
            if !self.run(batch, &event, KeyHash::of(event.key()), pieces) {
                return Ran::Stopped(0);
            }
            reply.clear();
            // A write to memory cannot wait or fail.
            let _ = pieces.poll_write(reply, &mut std::task::Context::from_waker(Waker::noop()));
            let value = ticket.answer(echo, reply, out.tail());
            out.push(&reply[value]);
        }
        self.binary = Some(translator);
        Ran::Through(used)
    }

    /// Returns false if the request is to be tried again shortly.
    fn run(
        &mut self,
        batch: &mut Batch<'_>,
        event: &Event<'_>,
        hash: KeyHash,
        out: &mut Output,
    ) -> bool {
        let answer = |reply: &[u8], out: &mut Output| {
            out.push(reply);
            ReplyStatus::Done
        };
        let (outcome, silent) = match *event {
            Event::Fetch { last, .. } if self.skips_keys => {
                self.skips_keys = !last;
                return true;
            }
            Event::Fetch { key, fetch, last } => {
                let outcome = batch.fetch(hash, key, fetch, usize::MAX, out);
                (
                    outcome.map(|_| answer(if last { reply::END } else { b"" }, out)),
                    false,
                )
            }
            Event::Command(ref command) => {
                (batch.run(hash, command, usize::MAX, out), command.silent)
            }
            Event::Oversized { key, reply } => {
                let discarded = batch.discard(hash, key);
                batch.traffic.too_large.add(u64::from(discarded.is_ok()));
                (discarded.map(|_| answer(reply, out)), reply.is_empty())
            }
            Event::Flush { delay, silent } => {
                let flushed = batch
                    .node
                    .flush_primaries(delay, batch.waits)
                    .ok_or(Refused::Unavailable);
                (
                    flushed.map(|()| answer(if silent { b"" } else { reply::OK }, out)),
                    silent,
                )
            }
            Event::Stats(group) => (Ok(answer(&stats_reply(batch.node, group), out)), false),
            Event::Reply(reply) => {
                batch
                    .traffic
                    .too_large
                    .add(u64::from(reply == reply::TOO_LARGE));
                (Ok(answer(reply, out)), false)
            }
            Event::Close(reply) => {
                self.is_closing = true;
                (Ok(answer(reply, out)), false)
            }
        };
        let error = match outcome {
            Ok(_) => {
                self.parked_since = None;
                return true;
            }
            Err(Refused::NotMine(redirect)) => {
                self.parked_since = None;
                format!("SERVER_ERROR not_mine {redirect}\r\n").into_bytes()
            }
            Err(_) if batch.now - *self.parked_since.get_or_insert(batch.now) < PATIENCE => {
                return false;
            }
            Err(_) => reply::UNAVAILABLE.to_vec(),
        };
        self.skips_keys = matches!(event, Event::Fetch { last: false, .. });
        answer(if silent { b"" } else { &error }, out);
        true
    }
}
