//! A memcached client connected straight to a node. Its requests run one after another; a batch of
//! replies is written once the backups have confirmed all that it depends on.

use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use super::serving::{Batch, Refused};
use super::shared::Shared;
use super::stream::{LONGEST_WAIT, Waits};
use super::worker::{Context, Next};
use crate::net::clock::{self, Moment};
use crate::net::{Connection, Output, Permit, process_stats};
use crate::placement::KeyHash;
use crate::protocol::link::Status;
use crate::protocol::{Event, MAX_KEY, Parser, reply};

const MAX_OUTPUT: usize = 256 << 10;
/// How long a request waits for a bucket that is changing hands, or for the node's lease.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Plain {
    _permit: Permit,
    parser: Parser,
    /// The input holds no whole request.
    is_starved: bool,
    is_closing: bool,
    /// The rest of a `get` that was ended by an error is being skipped.
    skips_keys: bool,
    waits: Waits,
    /// Since when it has waited for backups, or for its next request to be servable.
    waiting_since: Option<Moment>,
    parked_since: Option<Moment>,
}

impl Plain {
    pub fn new(permit: Permit, max_item: usize) -> Self {
        let (parser, waits) = (Parser::new(max_item), Waits::default());
        Self {
            _permit: permit,
            parser,
            is_starved: true,
            is_closing: false,
            skips_keys: false,
            waits,
            waiting_since: None,
            parked_since: None,
        }
    }

    pub fn serve(&mut self, connection: &mut Connection, context: &mut Context<'_>) -> Next {
        let mut has_read = false;
        let can_run = |plain: &Self, connection: &Connection| {
            !plain.is_closing && plain.waits.is_empty() && connection.output.len() < MAX_OUTPUT
        };
        if can_run(self, connection) {
            if self.is_starved {
                context.traffic.bytes_read.add(connection.read(context.buffers, self.parser.wanted()) as u64);
                has_read = true;
            }
            context.buffers.equip(&mut connection.output);
            self.run_requests(connection, context);
            connection.input.rest(&mut context.buffers.chunks);
        }
        match self.waits.poll(&connection.waker) {
            Poll::Ready(true) => (self.waiting_since, ()) = (None, self.waits.clear()),
            Poll::Pending if self.waiting_since.get_or_insert_with(clock::now).elapsed() < LONGEST_WAIT => {
                return Next::Tick;
            }
            // Some of these replies may be untrue, and they can no longer be told apart.
            _ => return Next::Drop,
        }
        context.traffic.bytes_written.add(connection.write(context.buffers) as u64);
        if connection.output.is_empty() && (self.is_closing || (connection.ended && self.is_starved)) {
            return if connection.close(context.buffers, clock::now()) { Next::Drop } else { Next::Tick };
        }
        if self.parked_since.is_some() && !self.is_starved {
            return Next::Tick;
        }
        if !(self.is_starved && (has_read || connection.ended)) && can_run(self, connection) {
            connection.waker.wake_by_ref();
        }
        Next::Wait
    }

    fn run_requests(&mut self, connection: &mut Connection, context: &mut Context<'_>) {
        let Connection { input, output, .. } = connection;
        let (layout, mut waits, mut buffer) =
            (context.node.layout.load(), std::mem::take(&mut self.waits), [0; MAX_KEY]);
        let mut batch = Batch::new(context.node, &layout, context.traffic, &mut waits);
        self.is_starved = false;
        while output.len() < MAX_OUTPUT && !self.is_closing {
            let before = self.parser.clone();
            let (used, event) = self.parser.next(input.bytes(), &mut buffer);
            self.is_starved = event.is_none();
            if event.is_some_and(|event| !self.run(&mut batch, &event, output)) {
                self.parser = before;
                break;
            }
            input.advance(used);
            if self.is_starved {
                self.parked_since = None;
                break;
            }
        }
        self.waits = waits;
    }

    /// Returns false if the request is to be tried again shortly.
    fn run(&mut self, batch: &mut Batch<'_>, event: &Event<'_>, out: &mut Output) -> bool {
        let answer = |reply: &[u8], out: &mut Output| {
            out.push(reply);
            Status::Done
        };
        let (outcome, silent) = match *event {
            Event::Fetch { last, .. } if self.skips_keys => {
                self.skips_keys = !last;
                return true;
            }
            Event::Fetch { key, fetch, last } => {
                let outcome = batch.fetch(KeyHash::of(key), key, fetch, usize::MAX, out);
                (outcome.map(|_| answer(if last { reply::END } else { b"" }, out)), false)
            }
            Event::Command(ref command) => {
                (batch.run(KeyHash::of(command.key), command, usize::MAX, out), command.silent)
            }
            Event::Oversized { key, reply } => {
                (batch.discard(KeyHash::of(key), key).map(|_| answer(reply, out)), reply.is_empty())
            }
            Event::Flush { delay, silent } => {
                (flush(batch, delay).map(|()| answer(if silent { b"" } else { reply::OK }, out)), silent)
            }
            Event::Stats(group) => (Ok(answer(&stats(batch.node, group), out)), false),
            Event::Reply(reply) => (Ok(answer(reply, out)), false),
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
            Err(_) if batch.now - *self.parked_since.get_or_insert(batch.now) < PATIENCE => return false,
            Err(_) => reply::UNAVAILABLE.to_vec(),
        };
        self.skips_keys = matches!(event, Event::Fetch { last: false, .. });
        answer(if silent { b"" } else { &error }, out);
        true
    }
}

/// Flushes this node's primaries, as one memcached server of a pool would flush its own keys.
fn flush(batch: &mut Batch<'_>, delay: i32) -> Result<(), Refused> {
    let is_steady = batch.layout.held.iter().all(|held| held.lock().handover.is_none());
    if !is_steady || !batch.node.lease.covers(batch.now) {
        return Err(Refused::Unavailable);
    }
    batch.node.flush(|_| true, delay, batch.waits);
    Ok(())
}

fn stats(node: &Shared, group: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    match group {
        b"" => {
            process_stats(
                &mut out,
                node.counters.started,
                &node.counters.admission,
                &node.counters.traffic.iter().collect::<Vec<_>>(),
            );
            node.stats().into_iter().for_each(|(name, value)| reply::stat(&mut out, name, value));
            reply::stat(&mut out, "backup_evictions", node.counters.backup_evictions.load(Relaxed));
        }
        b"settings" => {
            reply::stat(&mut out, "maxbytes", node.memory.limit());
            reply::stat(&mut out, "maxconns", node.counters.admission.limit);
            reply::stat(&mut out, "item_size_max", node.max_item);
        }
        b"items" | b"slabs" => {}
        _ => return reply::ERROR.to_vec(),
    }
    out.extend_from_slice(reply::END);
    out
}
