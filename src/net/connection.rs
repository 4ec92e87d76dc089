//! A connection inside a worker's loop: its socket, its buffers and the waker that marks it ready.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::AsyncWrite;

use super::clock::Moment;
use super::input::{Chunks, Filled};
use super::{Input, Output, Stream};

/// What all the clients of one proxy or node may have buffered. Past it, the heaviest are closed.
pub const MAX_BUFFERED: usize = 512 << 20;
const SPARE_OUTPUTS: usize = 256;
const SPARE_OUTPUT_BYTES: usize = 8 << 20;
/// How long a closing connection waits for its peer to close too.
const LINGER: Duration = Duration::from_secs(2);

/// One worker's spare buffers.
#[derive(Default)]
pub struct Buffers {
    pub chunks: Chunks,
    outputs: Vec<Output>,
    output_bytes: usize,
}

impl Buffers {
    /// Gives `output` a buffer if it has none.
    #[inline]
    pub fn equip(&mut self, output: &mut Output) {
        if output.capacity() == 0
            && output.is_empty()
            && let Some(spare) = self.outputs.pop()
        {
            self.output_bytes -= spare.capacity();
            *output = spare;
        }
    }

    #[inline]
    pub fn recycle(&mut self, output: &mut Output) {
        let mut spare = std::mem::take(output);
        if spare.capacity() > 0
            && self.outputs.len() < SPARE_OUTPUTS
            && self.output_bytes + spare.capacity() <= SPARE_OUTPUT_BYTES
        {
            spare.clear();
            self.output_bytes += spare.capacity();
            self.outputs.push(spare);
        }
    }
}

pub struct Connection {
    stream: Stream,
    pub waker: Waker,
    pub input: Input,
    pub output: Output,
    /// The peer will send no more.
    pub ended: bool,
    /// The peer can no longer be written to. What it sent before is still acted on.
    pub deaf: bool,
    /// Why it ended or went deaf, unless the peer simply closed.
    pub error: Option<io::Error>,
    pub bytes_read: u64,
    pub bytes_written: u64,
    closing_by: Option<Moment>,
}

impl Connection {
    pub fn new(stream: Stream, waker: Waker) -> Self {
        Self {
            stream,
            waker,
            input: Input::default(),
            output: Output::default(),
            ended: false,
            deaf: false,
            error: None,
            bytes_read: 0,
            bytes_written: 0,
            closing_by: None,
        }
    }

    /// Reads what is ready, and arranges to be woken when there is more. `wanted` is the size of the
    /// incomplete request at the front of the input, if known.
    pub fn read(&mut self, buffers: &mut Buffers, wanted: usize) -> usize {
        if self.ended {
            return 0;
        }
        let before = self.input.bytes().len();
        match self.input.fill(
            &mut self.stream,
            &mut Context::from_waker(&self.waker),
            &mut buffers.chunks,
            wanted,
        ) {
            Filled::Drained => {}
            Filled::More => self.waker.wake_by_ref(),
            Filled::Closed(error) => (self.ended, self.error) = (true, error),
        }
        let count = self.input.bytes().len() - before;
        self.bytes_read += count as u64;
        count
    }

    /// Writes what the socket takes, and arranges to be woken if that is not all.
    pub fn write(&mut self, buffers: &mut Buffers) -> usize {
        let before = self.output.len();
        let mut outcome = Poll::Ready(Ok(()));
        if !self.deaf {
            outcome = self.output.poll_write(&mut self.stream, &mut Context::from_waker(&self.waker));
        }
        let count = before - self.output.len();
        self.bytes_written += count as u64;
        if let Poll::Ready(result) = outcome {
            if let Err(error) = result {
                (self.deaf, self.error) = (true, Some(error));
            }
            buffers.recycle(&mut self.output);
        }
        count
    }

    /// The memory that its buffers hold.
    pub fn buffered(&self) -> usize {
        let ciphertext = if let Stream::Secured(stream) = &self.stream { stream.buffered() } else { 0 };
        self.input.capacity() + self.output.len() + ciphertext
    }

    /// Closes a connection whose output is written, and says whether it can be dropped. Dropping it with
    /// unread input would reset it, and the peer could lose the last replies. Call again when woken, and on ticks.
    pub fn close(&mut self, buffers: &mut Buffers, now: Moment) -> bool {
        if self.ended || self.deaf {
            return true;
        }
        if self.closing_by.is_none() {
            let _ = Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(&self.waker));
        }
        self.read(buffers, 0);
        self.input.advance(self.input.bytes().len());
        self.input.rest(&mut buffers.chunks);
        self.ended || now >= *self.closing_by.get_or_insert(now + LINGER)
    }
}

/// The connections to drop, largest first, so that the rest hold at most `limit` bytes.
pub fn heaviest(holdings: impl Iterator<Item = (u32, usize)> + Clone, limit: usize) -> Vec<u32> {
    let mut total: usize = holdings.clone().map(|(_, bytes)| bytes).sum();
    if total <= limit {
        return Vec::new();
    }
    let mut holdings: Vec<_> = holdings.collect();
    holdings.sort_unstable_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
    let mut dropped = Vec::new();
    for (index, bytes) in holdings {
        if total > limit {
            total -= bytes;
            dropped.push(index);
        }
    }
    dropped
}
