//! Makes requests of what clients have sent, and collects a turn's new requests so that they are
//! hashed and sent together.

use super::context::ClientContext;
use super::pipeline::Pipeline;
use super::window::WindowLimits;
use crate::net::buffer::Output;
use crate::placement::KeyHash;
use crate::protocol::{Command, Effect, Fetch, Verb};
use crate::proxy::ids::{PoolId, RequestId};
use crate::proxy::pool::{Encoding, Pool, PoolHandle, RecentSizes, ValueLimit};
use crate::proxy::request::{NewRequest, ReplyFormat, Request, Requests};

/// The requests that one worker has read in this turn.
#[derive(Default)]
pub struct Intake {
    /// In the order read.
    unsent: Vec<RequestId>,
    /// Those of them that are [`Encoding::NeedsHash`].
    unhashed: Vec<RequestId>,
    hashes: Vec<KeyHash>,
}

/// A new request whose payload still lacks a large tail: the last `length` bytes of the command.
/// The owner of the command's buffer shares them with the request, which saves a copy.
#[must_use]
pub struct MissingTail {
    pub request: RequestId,
    pub length: usize,
}

/// What a client asked for one key, in the terms that are the same for every pool.
struct Asked {
    pool: PoolId,
    format: ReplyFormat,
    verb: Verb,
    effect: Effect,
    /// What the request counts for in the window.
    size: usize,
    returns_value: bool,
}

impl Intake {
    /// Adds one key of a `get`, `gets`, `gat` or `gats`.
    #[inline]
    pub fn add_fetch(
        &mut self,
        key: &[u8],
        fetch: Fetch,
        last: bool,
        pool: PoolId,
        pipeline: &mut Pipeline,
        context: &mut ClientContext,
    ) {
        context.counters.traffic.keys.record(key, context.now.0);
        let asked = Asked {
            pool,
            format: ReplyFormat::Key { last },
            verb: fetch.verb(),
            effect: fetch.effect(),
            size: key.len(),
            returns_value: true,
        };
        self.add(asked, pipeline, context, |pool, request, _| {
            pool.encode_fetch(key, fetch, request)
        });
    }

    #[inline]
    pub fn add_command(
        &mut self,
        command: &Command<'_>,
        pool: PoolId,
        pipeline: &mut Pipeline,
        context: &mut ClientContext,
    ) -> Option<MissingTail> {
        let traffic = &context.counters.traffic;
        traffic.keys.record(command.key, context.now.0);
        let asked = Asked {
            pool,
            format: ReplyFormat::Command {
                silent: command.silent,
            },
            verb: command.operation.verb(),
            effect: command.operation.effect(),
            size: command.raw.len(),
            returns_value: command.operation.returns_value(),
        };
        let (request, encoding) = self.add(asked, pipeline, context, |pool, request, sizes| {
            pool.encode_command(command, request, sizes)
        });
        let Encoding::NeedsTail(length) = encoding else {
            return None;
        };
        if length >= Output::LARGE {
            return Some(MissingTail { request, length });
        }
        let tail = &command.raw[command.raw.len() - length..];
        let payload = &mut context.requests[request].payload;
        payload.copied_mut().extend_from_slice(tail);
        None
    }

    /// Adds a write whose value is too large to store. The client gets `reply`, once the key's old
    /// item has been removed.
    pub fn add_oversized(
        &mut self,
        key: &[u8],
        reply: &'static [u8],
        pool: PoolId,
        pipeline: &mut Pipeline,
        context: &mut ClientContext,
    ) {
        context.counters.traffic.too_large.add(1);
        let asked = Asked {
            pool,
            format: ReplyFormat::Fixed(reply),
            verb: Verb::Set,
            effect: Effect::Write,
            size: key.len(),
            returns_value: false,
        };
        self.add(asked, pipeline, context, |pool, request, _| {
            pool.encode_discard(key, request)
        });
    }

    /// Adds a request to the client's pipeline, has its pool encode it, and lists it to be sent.
    #[inline]
    fn add(
        &mut self,
        asked: Asked,
        pipeline: &mut Pipeline,
        context: &mut ClientContext,
        encode: impl FnOnce(&PoolHandle, &mut Request, &mut RecentSizes) -> Encoding,
    ) -> (RequestId, Encoding) {
        let pool = context.router.pool(asked.pool);
        let window = pipeline.window_mut();
        let (expected, allowance) = match pool.value_limit() {
            _ if !asked.returns_value => (0, 0),
            ValueLimit::Allowance => {
                let limits = WindowLimits::under(&context.account);
                let allowance = window.allowance(limits, context.router.max_item_size());
                (window.expect_value(), allowance)
            }
            ValueLimit::Unlimited => {
                let expected = window.expect_unlimited_value(context.sizes.guess());
                (expected, u32::MAX)
            }
        };
        let new = NewRequest {
            pool: asked.pool,
            format: asked.format,
            verb: asked.verb,
            effect: asked.effect,
            allowance,
            deadline: context.now + pool.timeout(),
        };
        let requests = &mut context.requests;
        let id = pipeline.push(new, asked.size, expected, requests, context.now);
        let encoding = encode(pool, &mut requests[id], &mut context.sizes);
        match encoding {
            Encoding::Complete | Encoding::NeedsTail(_) => self.unsent.push(id),
            Encoding::NeedsHash => {
                self.unsent.push(id);
                self.unhashed.push(id);
            }
            Encoding::Rejected(reply) => {
                context.counters.rejected.add(1);
                requests[id].finish_with(reply);
            }
        }
        (id, encoding)
    }

    /// Ends the turn's intake. Returns its requests in the order read, each with its hash.
    #[inline]
    pub fn finish<'a>(&'a mut self, requests: &mut Requests) -> std::vec::Drain<'a, RequestId> {
        let keys = self.unhashed.iter();
        let keys = keys.map(|id| requests[*id].payload.copied());
        KeyHash::of_each(keys, &mut self.hashes);
        for (id, hash) in self.unhashed.drain(..).zip(self.hashes.drain(..)) {
            requests[id].hash = hash;
        }
        self.unsent.drain(..)
    }
}
