//! The first half of a client's turn: reads what the client has sent, and parses it for as long as
//! the window is open. Only valid requests get further, so no client can put a shared link out of
//! step.

use std::sync::Arc;

use bytes::Bytes;

use super::context::ClientContext;
use super::intake::{Intake, MissingTail};
use super::pipeline::{Pipeline, WithoutRoute};
use super::window::WindowLimits;
use super::writer::ReplyWriter;
use crate::net::Connection;
use crate::net::buffer::{Input, Output};
use crate::protocol::auto_discovery::CLUSTER_KEY;
use crate::protocol::binary::{self, Translator};
use crate::protocol::{Event, MAX_KEY, Parser, reply};
use crate::proxy::broadcast::Broadcaster;
use crate::proxy::ids::ListenerId;
use crate::proxy::request::{NewRequest, ReplyFormat};
use crate::proxy::router::{ConfigEpoch, ListenerRoutes};

/// The largest buffer for translations that is kept for reuse.
const MAX_KEPT_TRANSLATION: usize = 4 * Output::LARGE;

pub struct RequestReader {
    decoder: Decoder,
    input: InputState,
    phase: ReaderPhase,
    listener: ListenerId,
    /// The listener's routes, and the config that they are from.
    routes: Arc<ListenerRoutes>,
    epoch: ConfigEpoch,
    /// Whether that config has a discovery address.
    answers_discovery: bool,
}

/// A connection's first byte decides which protocol it speaks.
enum Decoder {
    Text(Parser),
    /// A binary request is translated into a meta command, and then goes the same way as any other.
    Binary(Translator),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum InputState {
    /// The input may hold whole requests, which wait for the window to open.
    Buffered,
    /// The input holds no whole request, and the socket may have more. Nothing will wake the client
    /// for that.
    MustRead,
    /// The input holds no whole request, and the socket has been read. More input will wake the
    /// client.
    AwaitsInput,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ReaderPhase {
    Open,
    /// No more requests are taken. The connection closes once the earlier ones are answered.
    Closing,
}

/// What all of a worker's readers share.
pub struct ReaderServices {
    pub intake: Intake,
    broadcaster: Broadcaster,
    /// A buffer for the meta command that a binary request becomes.
    translation: Vec<u8>,
}

impl ReaderServices {
    pub fn new(broadcaster: Broadcaster) -> Self {
        Self {
            intake: Intake::default(),
            broadcaster,
            translation: Vec::new(),
        }
    }
}

/// The rest of a reader's client.
pub struct ClientParts<'a> {
    pub connection: &'a mut Connection,
    pub pipeline: &'a mut Pipeline,
    pub writer: &'a mut ReplyWriter,
}

impl RequestReader {
    pub fn new(listener: ListenerId) -> Self {
        Self {
            decoder: Decoder::Text(Parser::new(0)),
            input: InputState::MustRead,
            phase: ReaderPhase::Open,
            listener,
            routes: Arc::default(),
            epoch: ConfigEpoch::default(),
            answers_discovery: false,
        }
    }

    pub fn listener(&self) -> ListenerId {
        self.listener
    }

    pub fn close(&mut self) {
        self.phase = ReaderPhase::Closing;
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.phase == ReaderPhase::Closing
    }

    /// Whether the input holds no whole request.
    #[inline]
    pub fn needs_input(&self) -> bool {
        self.input != InputState::Buffered
    }

    /// Whether the reader has used all that the socket had, and will be woken when there is more.
    #[inline]
    pub fn awaits_input(&self) -> bool {
        self.input == InputState::AwaitsInput
    }

    /// Whether the client has sent the start of a request, but not yet its end.
    pub fn has_partial_request(&self, input: &Input) -> bool {
        let is_within_request = match &self.decoder {
            Decoder::Text(parser) => !parser.is_at_line(),
            Decoder::Binary(translator) => translator.is_skipping(),
        };
        self.needs_input() && (is_within_request || !input.bytes().is_empty())
    }

    #[inline]
    pub fn can_take_more(&self, client: &ClientParts<'_>, context: &ClientContext) -> bool {
        let pipeline = &*client.pipeline;
        let limits = WindowLimits::under(&context.account);
        let unwritten = client.connection.output.len();
        pipeline.window().is_open(unwritten, limits)
            && !self.is_closing()
            && pipeline.sending().deferred_until().is_none()
            && !client.writer.has_broadcast()
            // After a reload, requests under the old config finish before any starts under the new.
            && (pipeline.is_empty() || self.epoch == context.router.epoch())
    }

    /// Reads the socket if the input is used up, and takes as many requests as the window allows.
    pub fn take_requests(
        &mut self,
        client: &mut ClientParts<'_>,
        services: &mut ReaderServices,
        context: &mut ClientContext,
    ) {
        if client.pipeline.is_empty() {
            let generation = context.router.generation();
            client.pipeline.sending_mut().adopt_routes(generation);
            if self.epoch != context.router.epoch() {
                self.adopt_config(context);
            }
        }
        let when_used_up = if self.needs_input() && self.can_take_more(client, context) {
            self.read_socket(client, context);
            InputState::AwaitsInput
        } else {
            InputState::MustRead
        };
        if self.needs_input() {
            self.input = when_used_up;
        }
        // Events borrow from the input, while accepting them changes the rest of the connection.
        let mut input = std::mem::take(&mut client.connection.input);
        let mut key_buffer = [0; MAX_KEY];
        while self.can_take_more(client, context) {
            if !self.take_one(&mut input, &mut key_buffer, client, services, context) {
                self.input = when_used_up;
                break;
            }
            self.input = InputState::Buffered;
        }
        let connection = &mut *client.connection;
        connection.input = input;
        let pressure = context.account.pressure();
        connection.release_input(&mut context.buffers, self.needs_input(), pressure);
    }

    #[cold]
    fn adopt_config(&mut self, context: &ClientContext) {
        self.epoch = context.router.epoch();
        let config = context.router.topology().config();
        self.answers_discovery = config.discovery_address.is_some();
        if let Decoder::Text(parser) = &mut self.decoder {
            parser.set_max_item(context.router.max_item_size());
        }
        match context.router.listener_routes(self.listener) {
            Some(routes) => self.routes = routes.clone(),
            // A client whose listener has gone has nowhere to send its keys.
            None => self.close(),
        }
    }

    #[inline]
    fn read_socket(&mut self, client: &mut ClientParts<'_>, context: &mut ClientContext) {
        let wanted = match &self.decoder {
            Decoder::Text(parser) => parser.wanted(),
            Decoder::Binary(translator) => translator.wanted(),
        };
        let connection = &mut *client.connection;
        let is_first_read = connection.bytes_read() == 0;
        let id = client.pipeline.client();
        let count = connection.read_client(&mut context.buffers, wanted, &mut context.account, id);
        context.counters.traffic.bytes_read.add(count as u64);
        if count > 0 {
            let sending = client.pipeline.sending_mut();
            sending.set_without_route(WithoutRoute::WaitForDeadline);
        }
        if is_first_read && connection.input.bytes().first() == Some(&binary::MAGIC) {
            self.decoder = Decoder::Binary(Translator::default());
            client.writer.switch_to_binary();
        }
    }

    /// Takes one event from `input`. Returns false if it holds no whole one.
    #[inline]
    fn take_one(
        &mut self,
        input: &mut Input,
        key_buffer: &mut [u8; MAX_KEY],
        client: &mut ClientParts<'_>,
        services: &mut ReaderServices,
        context: &mut ClientContext,
    ) -> bool {
        let Decoder::Text(parser) = &mut self.decoder else {
            return self.take_binary(input, key_buffer, client, services, context);
        };
        let (used, event) = parser.next(input.bytes(), key_buffer);
        let is_whole = event.is_some();
        match event.and_then(|event| self.accept(event, client, services, context)) {
            Some(MissingTail { request, length }) => {
                input.advance(used - length);
                let payload = &mut context.requests[request].payload;
                payload.set_shared(input.share(length));
            }
            None => input.advance(used),
        }
        is_whole
    }

    fn take_binary(
        &mut self,
        input: &mut Input,
        key_buffer: &mut [u8; MAX_KEY],
        client: &mut ClientParts<'_>,
        services: &mut ReaderServices,
        context: &mut ClientContext,
    ) -> bool {
        let Decoder::Binary(translator) = &mut self.decoder else {
            return false;
        };
        let mut text = std::mem::take(&mut services.translation);
        let max_item = context.router.max_item_size();
        let (used, translated) = translator.next(input.bytes(), max_item, &mut text, key_buffer);
        let is_whole = translated.is_some();
        if let Some(translated) = translated {
            let writer = &mut *client.writer;
            writer.expect_binary_reply(translated.responder, translated.echo);
            if let Some(tail) = self.accept(translated.event, client, services, context) {
                let command = Bytes::from(std::mem::take(&mut text).into_boxed_slice());
                let payload = &mut context.requests[tail.request].payload;
                payload.set_shared(command.slice(command.len() - tail.length..));
            }
        }
        input.advance(used);
        if text.capacity() <= MAX_KEPT_TRANSLATION {
            services.translation = text;
        }
        is_whole
    }

    #[inline]
    fn accept(
        &mut self,
        event: Event<'_>,
        client: &mut ClientParts<'_>,
        services: &mut ReaderServices,
        context: &mut ClientContext,
    ) -> Option<MissingTail> {
        let intake = &mut services.intake;
        let broadcaster = &services.broadcaster;
        match event {
            // The client can no longer be written to, and a plain `get` has no other effect.
            Event::Fetch { fetch, .. }
                if client.connection.has_write_failed()
                    && fetch.touch.is_none()
                    && matches!(self.decoder, Decoder::Text(_)) => {}
            Event::Fetch { key, fetch, last } if self.answers_discovery && key == CLUSTER_KEY => {
                let config = broadcaster.cluster_config();
                let value = config.map_or_else(Vec::new, |config| config.value(fetch.with_cas));
                answer_key_locally(&value, last, client.pipeline, context);
            }
            Event::Fetch { key, fetch, last } => {
                let pool = self.routes.pool_for(key);
                intake.add_fetch(key, fetch, last, pool, client.pipeline, context);
            }
            Event::Command(command) => {
                let pool = self.routes.pool_for(command.key);
                return intake.add_command(&command, pool, client.pipeline, context);
            }
            Event::Oversized { key, reply } => {
                let pool = self.routes.pool_for(key);
                intake.add_oversized(key, reply, pool, client.pipeline, context);
            }
            Event::Flush { delay, silent } => {
                let topology = context.router.topology();
                let flush = broadcaster.flush_all(topology, self.listener, delay, silent);
                client.writer.set_broadcast(flush);
            }
            Event::Stats(group) => {
                let stats = broadcaster.stats(context.router.topology(), self.listener, group);
                client.writer.set_broadcast(stats);
            }
            Event::List(request) => {
                match broadcaster.list_keys(context.router.topology(), self.listener, request) {
                    Ok(listing) => client.writer.set_broadcast(listing),
                    Err(refusal) => answer_locally(refusal, client, context),
                }
            }
            Event::ClusterConfig => match broadcaster.cluster_config() {
                Some(config) => answer_locally(&config.reply(), client, context),
                None => answer_locally(reply::ERROR, client, context),
            },
            Event::Reply(reply) => answer_locally(reply, client, context),
            Event::Close(reply) => {
                answer_locally(reply, client, context);
                self.close();
            }
        }
        None
    }
}

/// Gives one key of a `get` a value that no backend was asked for.
#[cold]
fn answer_key_locally(
    value: &[u8],
    last: bool,
    pipeline: &mut Pipeline,
    context: &mut ClientContext,
) {
    let new = NewRequest {
        format: ReplyFormat::Key { last },
        ..NewRequest::default()
    };
    let id = pipeline.push(new, value.len(), 0, &mut context.requests, context.now);
    context.requests[id].finish_with(value);
}

/// Answers a request that needs no backend, valid or not.
fn answer_locally(reply: &[u8], client: &mut ClientParts<'_>, context: &mut ClientContext) {
    if reply == reply::TOO_LARGE {
        context.counters.traffic.too_large.add(1);
    }
    if reply.starts_with(b"CLIENT_ERROR") || reply.starts_with(b"ERROR") {
        context.counters.rejected.add(1);
    }
    let writer = &mut *client.writer;
    writer.queue_local_reply(reply, client.pipeline, client.connection, context);
}
