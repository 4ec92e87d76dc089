//! A node's end of a link from a proxy. Replies that must wait for a backup are set aside, so that they
//! hold up nothing else.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::bucket::Role;
use super::prefetch::GROUP;
use super::serving::{Batch, Outcome, Refused};
use super::shared::Shared;
use super::stream::{MAX_WAIT, Waits};
use super::worker::{Context, Next};
use crate::net::Connection;
use crate::net::buffer::{Output, Pressure, Usage};
use crate::placement::KeyHash;
use crate::protocol::link::{Malformed, ReplyHeader, ReplyStatus, RequestHeader, RequestKind};
use crate::protocol::{Effect, Event, MAX_KEY, Parser, Verb};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// No more requests run while this much is unwritten, or this much is set aside.
const MAX_OUTPUT: usize = 2 << 20;
const MAX_DEFERRED: usize = 64 << 20;
/// Both of those, while the node's buffers are short of memory.
const MAX_UNDER_PRESSURE: usize = 256 << 10;
/// The refusal of a write this large may be delayed.
const WORTH_DELAYING: usize = 1 << 10;
/// How often delayed refusals are looked at.
const DELAY_STEP: Duration = Duration::from_millis(5);
/// A proxy reports refusals as soon as it reads them, so this many unseen means that it is broken.
const MAX_UNSEEN: usize = 1 << 20;

/// The newest connection of one link. It is locked while requests run, so that once a proxy has
/// reconnected, nothing from its old connection can run after something from the new.
pub type Succession = Arc<Mutex<u64>>;

/// Keeps a request from overtaking a refused one of the same client and key. The proxy may have sent it
/// before it heard of the refusal; once it has heard, it says so, and keeps the order itself.
#[derive(Default)]
struct Fence {
    unseen: VecDeque<(u32, u64)>,
    counts: HashMap<(u32, u64), u32>,
    seen: u32,
}

impl Fence {
    #[inline]
    fn stops(&self, request: &RequestHeader) -> bool {
        !self.counts.is_empty() && self.counts.contains_key(&(request.client, request.hash))
    }

    fn raise(&mut self, request: &RequestHeader) {
        *self
            .counts
            .entry((request.client, request.hash))
            .or_default() += 1;
    }

    /// The proxy counts refusals in the order that they are sent.
    fn note_sent(&mut self, request: &RequestHeader) {
        self.unseen.push_back((request.client, request.hash));
    }

    fn lower(&mut self, seen: u32) -> Result<(), Malformed> {
        for _ in 0..seen.wrapping_sub(std::mem::replace(&mut self.seen, seen)) {
            let key = self.unseen.pop_front().ok_or(Malformed)?;
            let count = self.counts.entry(key).or_insert(1);
            *count -= 1;
            if *count == 0 {
                self.counts.remove(&key);
            }
        }
        Ok(())
    }
}

/// Replies from one turn that wait for the same backups.
#[derive(Default)]
struct Deferred {
    waits: Waits,
    replies: Output,
    ids: Vec<u32>,
    since: Moment,
}

/// The refusals for one client and key, kept back while its bucket's backlog is full. A proxy of release 0.1.0 sends
/// a refused write again whole, as soon as it hears of the refusal.
struct Delayed {
    since: Moment,
    requests: Vec<RequestHeader>,
}

pub struct Link {
    succession: Succession,
    attempt: u64,
    /// The size of the incomplete frame at the front of the input, or `None` if a whole one may be there.
    wanted: Option<usize>,
    fence: Fence,
    deferred: Vec<Deferred>,
    spare: Vec<Deferred>,
    delayed: BTreeMap<(u32, u64), Delayed>,
    /// How many refusals that has.
    delayed_count: usize,
    /// When they were last looked at.
    delayed_checked: Moment,
    /// The limits on what is unwritten and what is set aside, for this turn.
    max_output: usize,
    max_deferred: usize,
}

impl Link {
    pub fn new(succession: Succession, attempt: u64) -> Self {
        Self {
            succession,
            attempt,
            wanted: Some(0),
            fence: Fence::default(),
            deferred: Vec::new(),
            spare: Vec::new(),
            delayed: BTreeMap::new(),
            delayed_count: 0,
            delayed_checked: Moment::default(),
            max_output: MAX_OUTPUT,
            max_deferred: MAX_DEFERRED,
        }
    }

    /// What it holds besides its connection's buffers.
    #[inline]
    pub fn usage(&self) -> Usage {
        let set_aside = self.deferred.iter().chain(&self.spare);
        let replies: usize = set_aside
            .map(|deferred| {
                size_of::<Deferred>() + deferred.replies.memory() + 4 * deferred.ids.capacity()
            })
            .sum();
        let refusals =
            self.fence.unseen.capacity() + self.fence.counts.capacity() + self.delayed_count;
        Usage {
            held: replies + refusals * size_of::<RequestHeader>(),
            ..Usage::default()
        }
    }

    pub fn awaits_input(&self, connection: &Connection) -> bool {
        self.wanted.is_some() && self.has_room(connection)
    }

    #[inline]
    fn has_room(&self, connection: &Connection) -> bool {
        connection.output.len() < self.max_output
            && self
                .deferred
                .iter()
                .map(|deferred| deferred.replies.len())
                .sum::<usize>()
                < self.max_deferred
    }

    pub fn serve(&mut self, connection: &mut Connection, context: &mut Context<'_>) -> Next {
        context.buffers.equip(&mut connection.output);
        (self.max_output, self.max_deferred) = match context.account.pressure() {
            Pressure::Low | Pressure::High => (MAX_OUTPUT, MAX_DEFERRED),
            Pressure::Severe | Pressure::Full => (MAX_UNDER_PRESSURE, MAX_UNDER_PRESSURE),
        };
        let mut has_read = false;
        if self.has_room(connection) {
            if let Some(wanted) = self.wanted {
                context
                    .traffic
                    .bytes_read
                    .add(connection.read(context.buffers, wanted) as u64);
                has_read = true;
            }
            if self.run_frames(connection, context).is_err() {
                return Next::Drop;
            }
            connection.input.rest(&mut context.buffers.chunks);
        }
        self.release(connection);
        if !self.delayed.is_empty() {
            self.release_refusals(context.node, &mut connection.output);
        }
        context
            .traffic
            .bytes_written
            .add(connection.write(context.buffers) as u64);
        if connection.deaf || (connection.ended && self.wanted.is_some()) {
            return Next::Drop;
        }
        if !(has_read && self.wanted.is_some()) && self.has_room(connection) {
            connection.waker.wake_by_ref();
        }
        if !self.delayed.is_empty() {
            return Next::Tick(DELAY_STEP);
        }
        if self.deferred.is_empty() {
            Next::Wait
        } else {
            Next::WATCH
        }
    }

    fn run_frames(
        &mut self,
        connection: &mut Connection,
        context: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let Connection { input, output, .. } = connection;
        if input.bytes().is_empty() {
            self.wanted = Some(0);
            return Ok(());
        }
        let succession = self.succession.clone();
        let newest = succession.lock();
        if *newest != self.attempt || self.fence.unseen.len() + self.delayed_count > MAX_UNSEEN {
            return Err(Malformed);
        }
        let layout = context.node.layout.load();
        let mut batch = Batch::new(context.node, &layout, context.traffic, context.waits);
        let (mut rest, first_open, mut produced) = (input.bytes(), self.deferred.len(), 0);
        let mut unfetched = rest.len();
        self.wanted = loop {
            if rest.len() <= unfetched {
                unfetched = prefetch_group(&batch, rest);
            }
            let Some((header, body)) = rest.split_first_chunk() else {
                break Some(0);
            };
            let request = RequestHeader::decode(header)?;
            let Some((payload, after)) = body.split_at_checked(request.length as usize) else {
                break Some(RequestHeader::SIZE + request.length as usize);
            };
            if produced >= self.max_output {
                break None;
            }
            rest = after;
            if request.kind == RequestKind::Seen {
                self.fence.lower(request.id)?;
                continue;
            }
            let (mark, before) = (output.mark(), output.len());
            output.push(&[0; ReplyHeader::SIZE]);
            let status = if self.fence.stops(&request) {
                ReplyStatus::Behind
            } else {
                answer(run(&mut batch, &request, payload, output)?, output)
            };
            let size = output.len() - before;
            output.patch(
                mark,
                &ReplyHeader {
                    length: (size - ReplyHeader::SIZE) as u32,
                    id: request.id,
                    status,
                }
                .encode(),
            );
            produced += size;
            if status.is_refusal() {
                self.fence.raise(&request);
                if self.delay_refusal(&request, status, &batch) {
                    output.truncate(mark);
                } else {
                    self.fence.note_sent(&request);
                }
            } else if !batch.waits.is_empty() {
                let deferred = self.defer(first_open, &mut batch);
                deferred.ids.push(request.id);
                output.move_tail(mark, &mut deferred.replies);
            }
        };
        input.advance(input.bytes().len() - rest.len());
        Ok(())
    }

    /// Keeps a refusal back if hearing of it now would only make the proxy repeat a large write in vain, or if it
    /// follows such a refusal. Returns whether it did.
    #[cold]
    fn delay_refusal(
        &mut self,
        request: &RequestHeader,
        status: ReplyStatus,
        batch: &Batch<'_>,
    ) -> bool {
        let key = (request.client, request.hash);
        let is_repeated_whole = request.allowance == 0 && request.length as usize >= WORTH_DELAYING;
        let is_delayed = match status {
            ReplyStatus::Behind => self.delayed.contains_key(&key),
            ReplyStatus::Unavailable => {
                is_repeated_whole && is_backlogged(batch.node, KeyHash(request.hash), batch.now)
            }
            _ => false,
        };
        if is_delayed {
            let delayed = self.delayed.entry(key).or_insert(Delayed {
                since: batch.now,
                requests: Vec::new(),
            });
            delayed.requests.push(*request);
            self.delayed_count += 1;
        }
        is_delayed
    }

    #[cold]
    fn release_refusals(&mut self, node: &Shared, out: &mut Output) {
        let now = clock::now();
        if now - self.delayed_checked < DELAY_STEP {
            return;
        }
        self.delayed_checked = now;
        let due = self.delayed.extract_if(.., |&(_, hash), delayed| {
            now - delayed.since >= MAX_WAIT || !is_backlogged(node, KeyHash(hash), now)
        });
        for request in due.flat_map(|(_, delayed)| delayed.requests) {
            out.push(
                &ReplyHeader {
                    length: 0,
                    id: request.id,
                    status: ReplyStatus::Unavailable,
                }
                .encode(),
            );
            self.fence.note_sent(&request);
            self.delayed_count -= 1;
        }
    }

    fn defer(&mut self, first_open: usize, batch: &mut Batch<'_>) -> &mut Deferred {
        let index = (first_open..self.deferred.len())
            .find(|index| self.deferred[*index].waits.is_like(batch.waits))
            .unwrap_or_else(|| {
                self.deferred.push(Deferred {
                    since: batch.now,
                    ..self.spare.pop().unwrap_or_default()
                });
                self.deferred.len() - 1
            });
        self.deferred[index].waits.absorb(batch.waits);
        &mut self.deferred[index]
    }

    fn release(&mut self, connection: &mut Connection) {
        let now = if self.deferred.is_empty() {
            return;
        } else {
            clock::now()
        };
        let settled = self.deferred.extract_if(.., |deferred| {
            match deferred.waits.poll(&connection.waker) {
                Poll::Ready(true) => connection.output.append(&mut deferred.replies),
                Poll::Pending if now - deferred.since < MAX_WAIT => return false,
                _ => deferred.ids.iter().for_each(|&id| {
                    connection.output.push(
                        &ReplyHeader {
                            length: 0,
                            id,
                            status: ReplyStatus::Unknown,
                        }
                        .encode(),
                    )
                }),
            }
            true
        });
        for mut deferred in settled {
            if self.spare.len() < 16 && deferred.replies.capacity() <= 64 << 10 {
                deferred.waits.clear();
                deferred.replies.clear();
                deferred.ids.clear();
                self.spare.push(deferred);
            }
        }
    }
}

/// Whether a full backlog is all that keeps this node from taking a write of the key.
fn is_backlogged(node: &Shared, hash: KeyHash, now: Moment) -> bool {
    let layout = node.layout.load();
    let bucket = layout.holding(hash).map(|held| held.lock());
    node.lease.covers(now)
        && bucket.is_some_and(|bucket| bucket.role == Role::Primary && bucket.is_backlogged())
}

/// Refuses as a write of the key would be refused, and counts as no request.
#[cold]
fn probe(batch: &mut Batch<'_>, hash: KeyHash, key: &[u8]) -> Outcome {
    let mut is_accepted = false;
    let outcome = batch.with_entry(hash, key, Verb::Delete, Effect::Write, |_| {
        is_accepted = true;
        Err(Refused::Unavailable)
    });
    if is_accepted {
        Ok(ReplyStatus::Declined)
    } else {
        outcome
    }
}

/// Returns how many bytes follow the group of frames that it has looked at.
#[inline]
fn prefetch_group(batch: &Batch<'_>, mut frames: &[u8]) -> usize {
    let (mut hashes, mut count) = ([KeyHash::default(); GROUP], 0);
    while count < GROUP
        && let Some((header, body)) = frames.split_first_chunk()
        && let Ok(request) = RequestHeader::decode(header)
    {
        (hashes[count], count) = (KeyHash(request.hash), count + 1);
        frames = body.get(request.length as usize..).unwrap_or_default();
    }
    batch.node.prefetch(batch.layout, &hashes[..count]);
    frames.len()
}

#[inline]
fn run(
    batch: &mut Batch<'_>,
    request: &RequestHeader,
    payload: &[u8],
    out: &mut Output,
) -> Result<Outcome, Malformed> {
    let (hash, allowance) = (KeyHash(request.hash), request.allowance as usize);
    match request.kind {
        RequestKind::Command => match Parser::new(batch.node.max_item)
            .next(payload, &mut [0; MAX_KEY])
            .1
        {
            Some(Event::Command(command)) if request.allowance == RequestHeader::PROBE => {
                Ok(probe(batch, hash, command.key))
            }
            Some(Event::Command(command)) => Ok(batch.run(hash, &command, allowance, out)),
            // The proxy's item limit is higher than this node's.
            Some(Event::Oversized { key, reply }) => {
                Ok(batch.discard(hash, key).inspect(|_| out.push(reply)))
            }
            Some(Event::Reply(reply)) => {
                out.push(reply);
                Ok(Ok(ReplyStatus::Declined))
            }
            _ => Err(Malformed),
        },
        RequestKind::Discard => Ok(batch.discard(hash, payload)),
        kind => kind
            .read_fetch(payload)
            .map(|(fetch, key)| batch.fetch(hash, key, fetch, allowance, out)),
    }
}

/// Appends a refusal's payload.
#[inline]
fn answer(outcome: Outcome, out: &mut Output) -> ReplyStatus {
    match outcome {
        Ok(status) => status,
        Err(Refused::Unavailable) => ReplyStatus::Unavailable,
        Err(Refused::NotMine(redirect)) => {
            out.push(redirect.as_bytes());
            ReplyStatus::NotMine
        }
        Err(Refused::TooBig(length)) => {
            out.push(&(length as u32).to_le_bytes());
            ReplyStatus::TooBig
        }
    }
}
