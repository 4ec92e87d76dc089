//! The load generator: one thread, prebuilt requests, and every byte of every reply compared.
//!
//! An exchange costs one write and usually one read, and allocates nothing.

use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll};

use crate::Result;
use crate::socket::{Address, REPLY_TIMEOUT, Stream, ready, watch};
use crate::workload::{Exchange, Items};

const READ_BYTES: usize = 256 << 10;
const PAGE: usize = 4 << 10;

/// Connections that each have at most one exchange under way.
pub struct Load<'a> {
    items: &'a Items,
    script: &'a [Exchange],
    next: usize,
    poll: Poll,
    events: Events,
    connections: Vec<Connection<'a>>,
    buffer: Vec<u8>,
}

struct Connection<'a> {
    stream: Box<dyn Stream>,
    exchange: Option<&'a Exchange>,
    sent: usize,
    /// How much of the reply has arrived: whole pieces, and bytes of the next.
    pieces: usize,
    offset: usize,
    /// Writability is asked about only after a short write, as the events would cost time.
    watches_writes: bool,
}

impl<'a> Load<'a> {
    pub fn connect(
        address: &Address,
        connections: usize,
        items: &'a Items,
        script: &'a [Exchange],
    ) -> Result<Self> {
        let poll = Poll::new()?;
        let open = |token| -> Result<_> {
            let stream = address.connect_polled(&poll, token)?;
            Ok(Connection {
                stream,
                exchange: None,
                sent: 0,
                pieces: 0,
                offset: 0,
                watches_writes: false,
            })
        };
        let events = Events::with_capacity(connections + 1);
        let connections = (0..connections).map(open).collect::<Result<_>>()?;
        Ok(Self {
            items,
            script,
            next: 0,
            poll,
            events,
            connections,
            buffer: vec![0; READ_BYTES + PAGE],
        })
    }

    pub fn poll(&self) -> &Poll {
        &self.poll
    }

    /// Sends the script's next exchange on an idle connection, and returns it.
    pub fn start(&mut self, index: usize) -> Result<&'a Exchange> {
        let connection = &mut self.connections[index];
        let exchange = &self.script[self.next];
        connection.exchange = Some(exchange);
        (connection.sent, connection.pieces) = (0, 0);
        self.next = (self.next + 1) % self.script.len();
        connection.write(&self.poll, index).map(|()| exchange)
    }

    /// Waits for events and calls `finished` with the connection and key count of each exchange
    /// that they complete. It returns whether that connection should start another.
    ///
    /// Returns whether a source that the caller added to `poll` had an event.
    pub fn turn(&mut self, mut finished: impl FnMut(usize, u64) -> bool) -> Result<bool> {
        match self.poll.poll(&mut self.events, Some(REPLY_TIMEOUT)) {
            // A profiler's signals end the wait early.
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => return Ok(false),
            result => result?,
        }
        if self.events.is_empty() {
            return Err(format!("no reply in {REPLY_TIMEOUT:?}").into());
        }
        let events = std::mem::replace(&mut self.events, Events::with_capacity(0));
        let mut other_source = false;
        // Some AMD processors copy slowly between places that are nearly, but not quite, as far
        // into their pages. The product reads into the middle of a page for the same reason.
        let middle_of_page = (PAGE / 2).wrapping_sub(self.buffer.as_ptr().addr()) % PAGE;
        for event in &events {
            let index = event.token().0;
            let Some(connection) = self.connections.get_mut(index) else {
                other_source = true;
                continue;
            };
            if event.is_writable() {
                connection.write(&self.poll, index)?;
            }
            if event.is_readable()
                && let Some(keys) =
                    connection.read(self.items, &mut self.buffer[middle_of_page..])?
                && finished(index, keys)
            {
                self.start(index)?;
            }
        }
        self.events = events;
        Ok(other_source)
    }

    /// Keeps every connection busy for `duration`, waits for the last replies, and returns the keys
    /// served.
    pub fn run(&mut self, duration: Duration) -> Result<u64> {
        let end = Instant::now() + duration;
        let mut served = 0;
        let mut busy = self.connections.len();
        (0..busy).try_for_each(|index| self.start(index).map(drop))?;
        while busy > 0 {
            let again = Instant::now() < end;
            self.turn(|_, keys| {
                served += keys;
                busy -= usize::from(!again);
                again
            })?;
        }
        Ok(served)
    }
}

/// Stores every item.
pub fn fill(address: &Address, items: &Items) -> Result<()> {
    let script = items.filling();
    let mut load = Load::connect(address, 1, items, &script)?;
    script
        .iter()
        .try_for_each(|_| load.run(Duration::ZERO).map(drop))
}

impl Connection<'_> {
    fn write(&mut self, poll: &Poll, token: usize) -> Result<()> {
        let Some(Exchange { request, .. }) = self.exchange else {
            return Ok(());
        };
        while self.sent < request.len() {
            let Some(written) = ready(self.stream.write(&request[self.sent..]))? else {
                break;
            };
            self.sent += written;
        }
        let unfinished = self.sent < request.len();
        if unfinished != self.watches_writes {
            let interest = if unfinished {
                Interest::READABLE | Interest::WRITABLE
            } else {
                Interest::READABLE
            };
            watch(poll, &*self.stream, token, interest, true)?;
            self.watches_writes = unfinished;
        }
        Ok(())
    }

    /// Checks what has arrived, and returns the exchange's key count if that completes it.
    fn read(&mut self, items: &Items, buffer: &mut [u8]) -> Result<Option<u64>> {
        while let Some(length) = ready(self.stream.read(buffer))? {
            if length == 0 {
                return Err("the server closed a connection".into());
            }
            self.check(items, &buffer[..length])?;
            if let Some(exchange) = self
                .exchange
                .take_if(|exchange| self.pieces == exchange.reply.len())
            {
                return Ok(Some(exchange.keys));
            }
            // A short read has emptied the socket, and more data will bring another event.
            if length < buffer.len() {
                break;
            }
        }
        Ok(None)
    }

    fn check(&mut self, items: &Items, mut received: &[u8]) -> Result<()> {
        while !received.is_empty() {
            let piece = self
                .exchange
                .and_then(|exchange| exchange.reply.get(self.pieces));
            let expected = piece.map_or(&[][..], |piece| {
                items.bytes(piece.start + self.offset..piece.end)
            });
            let length = expected.len().min(received.len());
            if length == 0 || expected[..length] != received[..length] {
                let start = |bytes: &[u8]| bytes[..bytes.len().min(80)].escape_ascii().to_string();
                return Err(format!(
                    "expected \"{}\", received \"{}\"",
                    start(expected),
                    start(received)
                )
                .into());
            }
            received = &received[length..];
            self.offset += length;
            if length == expected.len() {
                (self.pieces, self.offset) = (self.pieces + 1, 0);
            }
        }
        Ok(())
    }
}
