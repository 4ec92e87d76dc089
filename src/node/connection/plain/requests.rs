//! Parses a plain client's requests, in the text, meta or binary protocol, and runs them in order.

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use super::importing::PlainImport;
use crate::net::buffer::{Input, Output, Pressure};
use crate::node::command::{Batch, Flusher, KeyAction, KeyRequest, Refused, RequestResult};
use crate::node::import::Importer;
use crate::node::stats::NodeStats;
use crate::placement::KeyHash;
use crate::protocol::binary::{Translated, Translator};
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Event, KeyBuffer, MAX_KEY, Parser, reply};
use crate::runtime::clock::Moment;

/// No more requests run while this much is unwritten.
const MAX_OUTPUT: usize = 256 << 10;
const MAX_OUTPUT_UNDER_PRESSURE: usize = 16 << 10;
/// How many requests are parsed before the first of them runs.
const LOOKAHEAD: usize = KeyHash::AT_ONCE;
/// How long a request is tried again while its bucket is handed over, or the node has no lease.
const RETRY_TIMEOUT: Duration = Duration::from_secs(1);
/// Unlike a proxy, a plain client takes values of any size.
const ALLOWANCE: usize = usize::MAX;

/// What one worker's plain clients share.
pub struct PlainContext<'a> {
    node_wide: NodeWideCommands<'a>,
    /// For the requests that are parsed and have yet to run.
    keys: [KeyBuffer; LOOKAHEAD],
    hashes: Vec<KeyHash>,
}

/// What answers the commands that a batch cannot answer by itself.
struct NodeWideCommands<'a> {
    flusher: &'a Flusher,
    stats: &'a NodeStats,
    importer: &'a Arc<Importer>,
}

impl<'a> PlainContext<'a> {
    pub fn new(flusher: &'a Flusher, stats: &'a NodeStats, importer: &'a Arc<Importer>) -> Self {
        Self {
            node_wide: NodeWideCommands {
                flusher,
                stats,
                importer,
            },
            keys: [[0; MAX_KEY]; LOOKAHEAD],
            hashes: Vec::new(),
        }
    }
}

/// Why no more requests ran.
#[derive(Clone, Copy)]
pub enum RunEnd {
    /// The input holds no whole request.
    NeedsInput,
    /// The output is full, the client is closing, or a request must be tried again.
    Stopped,
}

/// What came of running the next few requests.
struct RunStep {
    /// Bytes of input.
    used: usize,
    end: Option<RunEnd>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PlainMode {
    Serving,
    /// An error has ended the reply to a `get`, so the rest of its keys are skipped.
    SkippingKeys,
    Closing,
}

/// A binary request as text, and its reply as text.
#[derive(Default)]
struct TranslationBuffers {
    request: Vec<u8>,
    output: Output,
    reply: Vec<u8>,
}

pub struct PlainRequests {
    parser: Parser,
    /// Set if the client's first byte was that of the binary protocol.
    binary: Option<Translator>,
    mode: PlainMode,
    max_output: usize,
    /// When requests began to be refused as unavailable.
    refused_since: Option<Moment>,
    import: PlainImport,
}

impl PlainRequests {
    pub fn new(max_item: usize) -> Self {
        Self {
            parser: Parser::new(max_item),
            binary: None,
            mode: PlainMode::Serving,
            max_output: MAX_OUTPUT,
            refused_since: None,
            import: PlainImport::new(Waker::noop().clone()),
        }
    }

    /// `waker` gives the client a turn on its worker.
    pub fn set_waker(&mut self, waker: &Waker) {
        self.import = PlainImport::new(waker.clone());
    }

    pub fn awaits_old_server(&self) -> bool {
        self.import.is_waiting()
    }

    pub fn switch_to_binary(&mut self) {
        self.binary = Some(Translator::default());
    }

    pub fn limit_output_for(&mut self, pressure: Pressure) {
        self.max_output = if pressure > Pressure::Low {
            MAX_OUTPUT_UNDER_PRESSURE
        } else {
            MAX_OUTPUT
        };
    }

    /// The size of the incomplete request at the front of the input, if that is known.
    pub fn wanted(&self) -> usize {
        match &self.binary {
            Some(translator) => translator.wanted(),
            None => self.parser.wanted(),
        }
    }

    pub fn is_at_line(&self) -> bool {
        self.parser.is_at_line()
    }

    pub fn is_retrying(&self) -> bool {
        self.refused_since.is_some()
    }

    pub fn is_closing(&self) -> bool {
        self.mode == PlainMode::Closing
    }

    pub fn can_run(&self, out: &Output) -> bool {
        out.len() < self.max_output && !self.is_closing()
    }

    pub fn run_all(
        &mut self,
        batch: &mut Batch<'_>,
        context: &mut PlainContext<'_>,
        input: &mut Input,
        out: &mut Output,
    ) -> RunEnd {
        let mut translation = TranslationBuffers::default();
        while self.can_run(out) {
            let bytes = input.bytes();
            let step = match self.binary.clone() {
                None => self.run_text(batch, context, bytes, out),
                Some(translator) => {
                    self.run_binary(translator, batch, context, bytes, &mut translation, out)
                }
            };
            input.advance(step.used);
            match step.end {
                None => {}
                Some(RunEnd::Stopped) => break,
                Some(RunEnd::NeedsInput) => {
                    self.refused_since = None;
                    return RunEnd::NeedsInput;
                }
            }
        }
        RunEnd::Stopped
    }

    /// Runs the next few requests. They are all parsed first, so that their keys can be hashed
    /// together.
    #[inline]
    fn run_text(
        &mut self,
        batch: &mut Batch<'_>,
        context: &mut PlainContext<'_>,
        input: &[u8],
        out: &mut Output,
    ) -> RunStep {
        // Each with the parser and the input used as they were before it, in case it cannot run.
        let mut parsed = [const { None }; LOOKAHEAD];
        let mut count = 0;
        let mut used = 0;
        for (slot, key_buffer) in parsed.iter_mut().zip(&mut context.keys) {
            let before = (self.parser.clone(), used);
            let (length, event) = self.parser.next(&input[used..], key_buffer);
            used += length;
            let Some(event) = event else { break };
            *slot = Some((event, before));
            count += 1;
        }
        let keys = parsed[..count]
            .iter()
            .map(|slot| slot.as_ref().map_or(&[][..], |(event, _)| event.key()));
        context.hashes.clear();
        KeyHash::of_each(keys, &mut context.hashes);
        batch.prefetch(&context.hashes);

        for ((event, (parser, used)), hash) in parsed.iter().flatten().zip(&context.hashes) {
            if !(self.can_run(out) && self.answer(batch, &context.node_wide, event, *hash, out)) {
                self.parser = parser.clone();
                return RunStep {
                    used: *used,
                    end: Some(RunEnd::Stopped),
                };
            }
        }
        let end = (count < LOOKAHEAD).then_some(RunEnd::NeedsInput);
        RunStep { used, end }
    }

    /// Runs the next request as text. `translator` is a copy, which is kept only if the request
    /// need not be tried again.
    fn run_binary(
        &mut self,
        mut translator: Translator,
        batch: &mut Batch<'_>,
        context: &PlainContext<'_>,
        input: &[u8],
        translation: &mut TranslationBuffers,
        out: &mut Output,
    ) -> RunStep {
        let TranslationBuffers {
            request,
            output,
            reply,
        } = translation;
        let mut key_buffer = [0; MAX_KEY];
        let (used, translated) = translator.next(input, batch.max_item(), request, &mut key_buffer);
        let end = translated.is_none().then_some(RunEnd::NeedsInput);
        if let Some(Translated {
            event,
            responder,
            echo,
        }) = translated
        {
            let hash = KeyHash::of(event.key());
            if !self.answer(batch, &context.node_wide, &event, hash, output) {
                return RunStep {
                    used: 0,
                    end: Some(RunEnd::Stopped),
                };
            }
            reply.clear();
            // A write to memory cannot wait or fail.
            let _ = output.poll_write(reply, &mut Context::from_waker(Waker::noop()));
            let value = responder.respond(echo, reply, out.tail());
            out.push(&reply[value]);
        }
        self.binary = Some(translator);
        RunStep { used, end }
    }

    /// Appends a request's reply or error. Returns false if it is to be tried again instead.
    fn answer(
        &mut self,
        batch: &mut Batch<'_>,
        node_wide: &NodeWideCommands<'_>,
        event: &Event<'_>,
        hash: KeyHash,
        out: &mut Output,
    ) -> bool {
        if self.mode == PlainMode::SkippingKeys
            && let Event::Fetch { last, .. } = *event
        {
            if last {
                self.mode = PlainMode::Serving;
            }
            return true;
        }
        match self.run(batch, node_wide, event, hash, out) {
            Ok(ReplyStatus::Unknown) => {
                self.refused_since = None;
                self.fail(event, reply::OUTCOME_UNKNOWN, out);
            }
            Ok(_) => self.refused_since = None,
            Err(Refused::Importing) => return false,
            Err(Refused::NotMine(redirect)) => {
                self.refused_since = None;
                let error = format!("SERVER_ERROR not_mine {redirect}\r\n");
                self.fail(event, error.as_bytes(), out);
            }
            Err(Refused::Unavailable | Refused::TooBig(_)) => {
                let refused_since = *self.refused_since.get_or_insert(batch.now());
                if batch.now() - refused_since < RETRY_TIMEOUT {
                    return false;
                }
                let error = if self.import.end_flush() {
                    reply::OUTCOME_UNKNOWN
                } else {
                    reply::UNAVAILABLE
                };
                self.fail(event, error, out);
            }
        }
        true
    }

    #[inline]
    fn run(
        &mut self,
        batch: &mut Batch<'_>,
        node_wide: &NodeWideCommands<'_>,
        event: &Event<'_>,
        hash: KeyHash,
        out: &mut Output,
    ) -> RequestResult {
        let importer = node_wide.importer;
        let request = |action| KeyRequest {
            action,
            hash,
            allowance: ALLOWANCE,
        };
        match *event {
            Event::Fetch { key, fetch, last } => {
                let request = request(KeyAction::Fetch(key, fetch));
                let status = self.import.run(importer, batch, request, out)?;
                if last && status != ReplyStatus::Unknown {
                    out.push(reply::END);
                }
                return Ok(status);
            }
            Event::Command(ref command) => {
                let request = request(KeyAction::Command(command));
                return self.import.run(importer, batch, request, out);
            }
            Event::Oversized { key, reply } => {
                let request = request(KeyAction::Discard(key));
                if self.import.run(importer, batch, request, out)? == ReplyStatus::Unknown {
                    return Ok(ReplyStatus::Unknown);
                }
                batch.traffic().too_large.add(1);
                out.push(reply);
            }
            Event::Flush { delay, silent } => {
                if self.import.flush_old_pool(importer, delay)? == ReplyStatus::Unknown {
                    return Ok(ReplyStatus::Unknown);
                }
                node_wide.flusher.flush_primaries(delay, batch.wait())?;
                self.import.end_flush();
                if !silent {
                    out.push(reply::OK);
                }
            }
            Event::Stats(group) => out.push(&node_wide.stats.reply(group)),
            // A node's keys change as buckets move, and only a proxy has `--disable-dump`.
            Event::List(_) => out.push(reply::LIST_THROUGH_PROXY),
            Event::ClusterConfig => out.push(reply::ERROR),
            Event::Reply(reply) => {
                if reply == reply::TOO_LARGE {
                    batch.traffic().too_large.add(1);
                }
                out.push(reply);
            }
            Event::Close(reply) => {
                self.mode = PlainMode::Closing;
                out.push(reply);
            }
        }
        Ok(ReplyStatus::Done)
    }

    /// Answers a refused request with `error`, unless the client asked for no reply.
    fn fail(&mut self, event: &Event<'_>, error: &[u8], out: &mut Output) {
        self.mode = match event {
            Event::Fetch { last: false, .. } => PlainMode::SkippingKeys,
            _ => PlainMode::Serving,
        };
        let is_silent = match event {
            Event::Command(command) => command.silent,
            Event::Oversized { reply, .. } => reply.is_empty(),
            Event::Flush { silent, .. } => *silent,
            _ => false,
        };
        if !is_silent {
            out.push(error);
        }
    }
}
