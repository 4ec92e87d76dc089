//! One connection to a stock server, which any thread can send requests on without waiting.
//!
//! Requests reach the server in the order sent, and their handlers run in that order too, one at a
//! time, on the connection's task. If the connection fails, every handler that has not run is
//! dropped, and no request is sent again.

mod framing;
mod server_clock;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::sync::oneshot;
use tokio::time::{Interval, MissedTickBehavior, interval, sleep};

pub use self::framing::ExpectedReply;
use self::framing::{Framed, frame};
use self::server_clock::ServerClock;
use super::error::{ConnectError, StockError};
use super::source::OpenPool;
use crate::net::Socket;
use crate::net::buffer::Output;
use crate::protocol::link::{Malformed, ReplyStatus};
use crate::runtime::Workers;
use crate::runtime::clock::{self, Moment};

/// A server's silence is counted in ticks, so that a pause of this process is not blamed on it.
const TICK_INTERVAL: Duration = Duration::from_millis(250);
const TICKS_TO_FAIL: u32 = 8;
/// The server is asked this often for its pending flush. That also shows whether an idle connection
/// works, and keeps the server from closing it.
const TICKS_TO_HEARTBEAT: u32 = 2;
const HEARTBEAT: &[u8] = b"stats settings\r\n";
const NO_OP: &[u8] = b"mn\r\n";
const GREETING_TIMEOUT: Duration = Duration::from_secs(1);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(100);
/// Past this many bytes of unanswered requests, more are refused.
const MAX_UNANSWERED: u64 = 64 << 20;
const READ_SIZE: usize = 64 << 10;
/// A buffer that has grown past this is freed when it is next empty.
const MAX_IDLE_BUFFER: usize = 256 << 10;

/// The server is failing or too far behind, so the request was not sent.
#[derive(Debug)]
pub struct NotSent;

/// How one node's connection to a server is doing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PipelineHealth {
    /// For how long the server has been failing, and why.
    pub failure: Option<(Duration, String)>,
    /// Of all requests so far.
    pub bytes_sent: u64,
    /// Of the requests that were answered, or have failed.
    pub bytes_ended: u64,
}

/// When this is dropped, the connection lasts until its requests have ended.
pub struct ServerPipeline(Arc<Mutex<PipelineQueue>>);

type ReplyCallback = Box<dyn FnOnce(&[u8], ReplyStatus) + Send>;

struct OwedReply {
    expected: ExpectedReply,
    /// What `bytes_sent` was just after the request.
    request_end: u64,
    handler: ReplyCallback,
}

/// The requests that the task has yet to take.
#[derive(Default)]
struct PipelineQueue {
    requests: Vec<u8>,
    owed: Vec<OwedReply>,
    task: Option<Waker>,
    /// The server has failed, and has not answered since.
    failure: Option<(Moment, String)>,
    /// The last attempt to connect failed, or the server fell silent.
    refuses: bool,
    is_dropped: bool,
    last_flush: Option<Moment>,
    bytes_sent: u64,
    bytes_ended: u64,
}

impl PipelineQueue {
    fn push(
        &mut self,
        write: impl FnOnce(&mut Vec<u8>),
        expected: ExpectedReply,
        handler: ReplyCallback,
    ) {
        let start = self.requests.len();
        write(&mut self.requests);
        self.bytes_sent += (self.requests.len() - start) as u64;
        self.owed.push(OwedReply {
            expected,
            request_end: self.bytes_sent,
            handler,
        });
        self.wake_task();
    }

    fn wake_task(&mut self) {
        if let Some(task) = self.task.take() {
            task.wake();
        }
    }
}

impl ServerPipeline {
    pub fn open(pool: Arc<OpenPool>, server: usize, workers: &Workers) -> Self {
        let queue = Arc::<Mutex<PipelineQueue>>::default();
        workers.spawn(run(pool, server, queue.clone())).detach();
        Self(queue)
    }

    /// `write` appends exactly one request. `handler` runs with no lock of this type held.
    pub fn send(
        &self,
        write: impl FnOnce(&mut Vec<u8>),
        expected: ExpectedReply,
        handler: impl FnOnce(&[u8], ReplyStatus) + Send + 'static,
    ) -> Result<(), NotSent> {
        let handler = Box::new(handler);
        let mut queue = self.0.lock();
        if queue.refuses || queue.bytes_sent - queue.bytes_ended > MAX_UNANSWERED {
            return Err(NotSent);
        }
        queue.push(write, expected, handler);
        Ok(())
    }

    /// Waits until every request that was sent before this call has been handled, or has failed.
    pub fn drain(&self) -> impl Future<Output = ()> + use<> {
        let (done, ended) = oneshot::channel::<()>();
        let mut queue = self.0.lock();
        if !queue.refuses {
            let handler = Box::new(move |_: &[u8], _| drop(done));
            queue.push(|out| out.extend(NO_OP), ExpectedReply::Single, handler);
        }
        async move { drop(ended.await) }
    }

    /// When the server's last `flush_all` is or was due, up to a second late. A new one is heard of
    /// within about half a second.
    pub fn last_flush(&self) -> Option<Moment> {
        self.0.lock().last_flush
    }

    pub fn is_refusing(&self) -> bool {
        self.0.lock().refuses
    }

    pub fn health(&self) -> PipelineHealth {
        let queue = self.0.lock();
        let failure = queue.failure.as_ref();
        PipelineHealth {
            failure: failure.map(|(since, reason)| (since.elapsed(), reason.clone())),
            bytes_sent: queue.bytes_sent,
            bytes_ended: queue.bytes_ended,
        }
    }
}

impl Drop for ServerPipeline {
    fn drop(&mut self) {
        let mut queue = self.0.lock();
        queue.is_dropped = true;
        queue.wake_task();
    }
}

#[derive(Debug, thiserror::Error)]
enum PipelineFailure {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Greeting(#[from] StockError),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it closed the connection")]
    Closed,
    #[error("it sent a malformed reply")]
    Malformed,
    #[error("no answer in time")]
    Silent,
}

impl From<Malformed> for PipelineFailure {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

async fn run(pool: Arc<OpenPool>, server: usize, queue: Arc<Mutex<PipelineQueue>>) {
    while !queue.lock().is_dropped {
        let began = clock::now();
        let Err(failure) = connect_and_exchange(&pool, server, &queue).await else {
            return;
        };
        let (silence, refuses) = match failure {
            PipelineFailure::Silent => (TICK_INTERVAL * TICKS_TO_FAIL, true),
            PipelineFailure::Connect(_) | PipelineFailure::Greeting(_) => (Duration::ZERO, true),
            _ => (Duration::ZERO, false),
        };
        let reason = failure.to_string();
        let unsent = {
            let mut queue = queue.lock();
            let since = match queue.failure.take() {
                Some((since, _)) => since,
                None => {
                    let server = pool.source().addr(server);
                    tracing::warn!(server, reason, "lost the connection to an old server");
                    Moment(clock::now().0.saturating_sub(silence.as_micros() as u64))
                }
            };
            queue.failure = Some((since, reason));
            queue.refuses = refuses;
            queue.bytes_ended = queue.bytes_sent;
            queue.requests = Vec::new();
            std::mem::take(&mut queue.owed)
        };
        drop(unsent);
        sleep(RECONNECT_INTERVAL.saturating_sub(began.elapsed())).await;
    }
}

/// Succeeds once the pipeline is dropped, and nothing is owed.
async fn connect_and_exchange(
    pool: &OpenPool,
    server: usize,
    queue: &Mutex<PipelineQueue>,
) -> Result<(), PipelineFailure> {
    let (mut connection, _) = pool.connect(server, GREETING_TIMEOUT).await?;
    let general = connection.stats("").await?;
    let clock = ServerClock::new(&general, clock::now());
    let settings = connection.stats("settings").await?;
    queue.lock().last_flush = clock.last_flush(&settings);
    let mut ticks = interval(TICK_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut exchange = PipelineExchange {
        queue,
        clock,
        socket: connection.into_socket(),
        output: Output::default(),
        input: BytesMut::new(),
        wanted: 0,
        owed: VecDeque::new(),
        ticks,
        quiet_ticks: 0,
        ticks_since_heartbeat: TICKS_TO_HEARTBEAT,
    };
    queue.lock().refuses = false;
    let ended = poll_fn(|context| exchange.poll(context)).await;
    if ended.is_err() {
        exchange.socket.discard_unsent_on_close();
    }
    ended
}

/// One connection of a pipeline.
struct PipelineExchange<'a> {
    queue: &'a Mutex<PipelineQueue>,
    clock: ServerClock,
    socket: Socket,
    output: Output,
    input: BytesMut,
    /// The length of the incomplete reply in `input`, or 0 if that is not known.
    wanted: usize,
    owed: VecDeque<OwedReply>,
    ticks: Interval,
    /// Since a byte was last read or, if nothing was owed, since a request was last taken.
    quiet_ticks: u32,
    ticks_since_heartbeat: u32,
}

impl PipelineExchange<'_> {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<(), PipelineFailure>> {
        self.read(context)?;
        while self.ticks.poll_tick(context).is_ready() {
            self.quiet_ticks += 1;
            self.ticks_since_heartbeat += 1;
            if self.quiet_ticks > TICKS_TO_FAIL && !self.owed.is_empty() {
                return Poll::Ready(Err(PipelineFailure::Silent));
            }
        }
        let is_dropped = self.take_requests(context.waker());
        let unwritten = self.output.len();
        let _ = self.output.poll_write(&mut self.socket, context)?;
        // Over a slow network, one large value can take long to write.
        if self.output.len() < unwritten && !self.output.is_empty() {
            self.quiet_ticks = 0;
        }
        if self.output.is_empty() && self.output.capacity() > MAX_IDLE_BUFFER {
            self.output = Output::default();
        }
        if is_dropped && self.owed.is_empty() {
            Poll::Ready(Ok(()))
        } else {
            Poll::Pending
        }
    }

    /// Returns whether the pipeline has been dropped.
    fn take_requests(&mut self, task: &Waker) -> bool {
        let mut queue = self.queue.lock();
        if self.ticks_since_heartbeat >= TICKS_TO_HEARTBEAT && !queue.is_dropped {
            self.ticks_since_heartbeat = 0;
            let write = |out: &mut Vec<u8>| out.extend(HEARTBEAT);
            queue.push(write, ExpectedReply::Stats, Box::new(|_, _| {}));
        }
        if self.owed.is_empty() && !queue.owed.is_empty() {
            self.quiet_ticks = 0;
        }
        self.owed.extend(queue.owed.drain(..));
        self.output.push(&queue.requests);
        queue.requests.clear();
        queue.requests.shrink_to(MAX_IDLE_BUFFER);
        queue.task.get_or_insert_with(|| task.clone());
        queue.is_dropped
    }

    /// tokio's cooperative budget ends this loop, if the socket does not.
    fn read(&mut self, context: &mut Context<'_>) -> Result<(), PipelineFailure> {
        loop {
            let missing = self.wanted.saturating_sub(self.input.len());
            self.input.reserve(missing.max(READ_SIZE / 4));
            let read = pin!(self.socket.read_buf(&mut self.input)).poll(context)?;
            match read {
                Poll::Pending => return Ok(()),
                Poll::Ready(0) => return Err(PipelineFailure::Closed),
                Poll::Ready(_) => self.quiet_ticks = 0,
            }
            let was_large = self.input.capacity() > MAX_IDLE_BUFFER;
            self.handle_replies()?;
            if self.input.is_empty() && was_large {
                self.input = BytesMut::with_capacity(READ_SIZE);
            }
        }
    }

    fn handle_replies(&mut self) -> Result<(), Malformed> {
        let mut ended = None;
        while !self.input.is_empty() {
            let expected = self.owed.front().ok_or(Malformed)?.expected;
            match frame(&self.input, expected)? {
                Framed::Partial { wanted } => {
                    self.wanted = wanted;
                    break;
                }
                Framed::Whole {
                    status,
                    shown,
                    length,
                } => {
                    let owed = self.owed.pop_front().ok_or(Malformed)?;
                    if expected == ExpectedReply::Stats {
                        self.queue.lock().last_flush = self.clock.last_flush(&self.input[..shown]);
                    }
                    (owed.handler)(&self.input[..shown], status);
                    self.input.advance(length);
                    self.wanted = 0;
                    ended = Some(owed.request_end);
                }
            }
        }
        if let Some(ended) = ended {
            let mut queue = self.queue.lock();
            queue.bytes_ended = ended;
            queue.failure = None;
        }
        Ok(())
    }
}
