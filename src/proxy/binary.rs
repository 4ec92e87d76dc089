//! A client that speaks the binary protocol. Its requests are translated as they are read, go the same
//! way as any other, and have their replies translated back as they leave, one for each ticket.

use std::collections::VecDeque;

use bytes::Bytes;

use super::client::Client;
use super::request::{Request, Shape};
use super::worker::Core;
use crate::net::buffer::{Input, Output};
use crate::protocol::binary::{Ticket, Translated, Translator};
use crate::protocol::{MAX_KEY, reply};

/// Room for translations that is kept from one turn to the next.
const KEPT_TEXT: usize = 4 * Output::LARGE;

#[derive(Default)]
pub struct Binary {
    pub translator: Translator,
    /// For the requests not yet answered, each with the length of its part of `echoes`.
    tickets: VecDeque<(Ticket, u8)>,
    echoes: VecDeque<u8>,
}

impl Binary {
    pub fn memory(&self) -> usize {
        self.tickets.capacity() * size_of::<(Ticket, u8)>() + self.echoes.capacity()
    }

    /// Gives up the room that a long pipeline needed, once that is over.
    pub fn shrink(&mut self) {
        if self.tickets.is_empty() && self.memory() > Output::LARGE {
            (self.tickets, self.echoes) = Default::default();
        }
    }

    /// Answers the oldest request. `shared` is `text`, if that can be passed on by reference.
    pub fn answer(&mut self, text: &[u8], shared: Option<&Bytes>, out: &mut Output) {
        let Some((ticket, length)) = self.tickets.pop_front() else {
            return;
        };
        let (mut echo, length) = ([0; MAX_KEY], usize::from(length));
        echo.iter_mut()
            .zip(self.echoes.drain(..length))
            .for_each(|(slot, byte)| *slot = byte);
        let value = ticket.answer(&echo[..length], text, out.tail());
        match shared {
            Some(bytes) => out.push_shared(bytes.slice(value)),
            None => out.push(&text[value]),
        }
    }

    /// Leaves the request with nothing for the text protocol to add.
    pub fn deliver(&mut self, request: &mut Request, out: &mut Output) {
        match std::mem::replace(&mut request.shape, Shape::Command { silent: true }) {
            Shape::Key { .. } if request.has_failed => self.answer(reply::UNAVAILABLE, None, out),
            Shape::Fixed(reply) => self.answer(reply, None, out),
            Shape::Local => {
                request.shape = Shape::Local;
                self.answer(request.payload(), None, out);
            }
            _ => self.answer(request.payload(), request.large.as_ref(), out),
        }
    }
}

impl Client {
    pub fn take_binary(&mut self, core: &mut Core, input: &mut Input) {
        let (mut text, mut buffer) = (std::mem::take(&mut core.translation), [0; MAX_KEY]);
        while self.can_take_more(core)
            && let Some(binary) = &mut self.binary
        {
            let (used, translated) =
                binary
                    .translator
                    .next(input.bytes(), core.max_item, &mut text, &mut buffer);
            self.is_starved = translated.is_none();
            if let Some(Translated {
                event,
                ticket,
                echo,
            }) = translated
            {
                binary.tickets.push_back((ticket, echo.len() as u8));
                binary.echoes.extend(echo);
                if let Some((id, length)) = self.accept(core, event) {
                    let whole = Bytes::from(std::mem::take(&mut text).into_boxed_slice());
                    core.requests[id].large = Some(whole.slice(whole.len() - length..));
                }
            }
            input.advance(used);
            if self.is_starved {
                break;
            }
        }
        if text.capacity() <= KEPT_TEXT {
            core.translation = text;
        }
    }
}
