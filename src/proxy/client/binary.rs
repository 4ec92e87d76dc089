//! Translates text replies back for a client that speaks the binary protocol. Each of its requests
//! left a responder when it was translated, and each reply uses up the oldest responder.

use std::collections::VecDeque;
use std::ops::Range;

use crate::net::buffer::Output;
use crate::protocol::binary::Responder;
use crate::protocol::{MAX_KEY, reply};
use crate::proxy::request::{ReplyFormat, Request};

#[derive(Default)]
pub struct BinaryReplies {
    /// For the requests not yet answered, each with the length of its part of `echoes`.
    responders: VecDeque<(Responder, u8)>,
    /// The keys that responses repeat or depend on, one after another.
    echoes: VecDeque<u8>,
}

impl BinaryReplies {
    pub fn expect(&mut self, responder: Responder, echo: &[u8]) {
        self.responders.push_back((responder, echo.len() as u8));
        self.echoes.extend(echo);
    }

    /// Answers the oldest request, which is `request`.
    pub fn push_reply(&mut self, request: &Request, output: &mut Output) {
        match (request.format, request.payload.shared()) {
            (ReplyFormat::Key { .. }, _) if request.has_failed() => {
                self.push_text(reply::UNAVAILABLE, output);
            }
            (ReplyFormat::Fixed(reply), _) => self.push_text(reply, output),
            (_, Some(text)) => {
                let value = self.push_header(text, output);
                output.push_shared(text.slice(value));
            }
            (_, None) => self.push_text(request.payload.bytes(), output),
        }
    }

    /// Answers the oldest request with the translation of `text`.
    pub fn push_text(&mut self, text: &[u8], output: &mut Output) {
        let value = self.push_header(text, output);
        output.push(&text[value]);
    }

    /// Writes the response up to its value, and returns where in `text` that value is.
    fn push_header(&mut self, text: &[u8], output: &mut Output) -> Range<usize> {
        let Some((responder, length)) = self.responders.pop_front() else {
            return 0..0;
        };
        let length = usize::from(length);
        let mut echo = [0; MAX_KEY];
        for (slot, byte) in echo.iter_mut().zip(self.echoes.drain(..length)) {
            *slot = byte;
        }
        responder.respond(&echo[..length], text, output.tail())
    }

    pub fn memory(&self) -> usize {
        self.responders.capacity() * size_of::<(Responder, u8)>() + self.echoes.capacity()
    }

    /// Frees the memory that a long pipeline needed, once that is over.
    pub fn shrink(&mut self) {
        if self.responders.is_empty() && self.memory() > Output::LARGE {
            *self = Self::default();
        }
    }
}
