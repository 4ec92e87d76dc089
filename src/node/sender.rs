//! Writes an outbox to its backup in batches, without waiting for one to be confirmed before the next.
//! It keeps records until they are confirmed, so a broken connection resumes where it left off.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::record::{Record, push_clock};
use super::shared::Shared;
use super::stream::Outbox;
use crate::cluster::Progress;
use crate::net::Socket;
use crate::net::buffer::Output;
use crate::net::peer::features::{Feature, Features};
use crate::net::peer::handshake;
use crate::net::peer::handshake::{ConnectionKind, Hello, Session};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// Time is counted in ticks, so that a pause of this process is not blamed on the backup.
const TICK: Duration = Duration::from_millis(100);
const TICKS_TO_RECONNECT: u32 = 10;
/// Longer than the leader takes to declare a dead node down, which is the better way to be rid of it.
const TICKS_TO_GIVE_UP: u32 = 25;
const CONNECT_LIMIT: Duration = Duration::from_millis(500);
const RECONNECT_PAUSE: Duration = Duration::from_millis(20);
/// An idle stream still carries the time, so that the backup has recent readings of this node's clock.
const CLOCK_INTERVAL: Duration = Duration::from_millis(500);
/// How much is encoded ahead of the socket.
const BATCH: usize = 512 << 10;

pub struct Sender {
    node: Arc<Shared>,
    outbox: Arc<Outbox>,
    addr: String,
    hello: Hello,
    session: Session,
    /// The first is record number `confirmed + 1`.
    unconfirmed: VecDeque<Record>,
    confirmed: u64,
    /// The last record that `Outbox::waiting_since` is for.
    timed: u64,
    arrivals: Vec<Record>,
    /// Ticks for which there was something to confirm and nothing moved.
    stuck: u32,
}

struct Wire {
    stream: Socket,
    features: Features,
    output: Output,
    clock_sent: Moment,
    /// The number of the last record encoded, once the backup has said where to resume.
    sent: Option<u64>,
    acks: [u8; 256],
    ack_bytes: usize,
}

impl Wire {
    fn new(stream: Socket, features: Features) -> Self {
        let (output, clock_sent) = Default::default();
        Self {
            stream,
            features,
            output,
            clock_sent,
            sent: None,
            acks: [0; 256],
            ack_bytes: 0,
        }
    }
}

impl Sender {
    pub fn new(
        node: Arc<Shared>,
        outbox: Arc<Outbox>,
        addr: String,
        hello: Hello,
        session: Session,
    ) -> Self {
        Self {
            node,
            outbox,
            addr,
            hello,
            session,
            unconfirmed: VecDeque::new(),
            confirmed: 0,
            timed: 0,
            arrivals: Vec::new(),
            stuck: 0,
        }
    }

    /// Runs until the outbox is closed.
    pub async fn run(mut self) {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.session.attempt += 1;
            let (addr, hello) = (
                self.addr.clone(),
                Hello {
                    session: Some(self.session),
                    ..self.hello
                },
            );
            let credentials = self.node.security.credentials.clone();
            let mut dialing = pin!(async move {
                sleep(
                    if hello.session.is_some_and(|session| session.attempt > 1) {
                        RECONNECT_PAUSE
                    } else {
                        Duration::ZERO
                    },
                )
                .await;
                timeout(
                    CONNECT_LIMIT,
                    handshake::dial(&credentials, &addr, ConnectionKind::Stream, hello),
                )
                .await
                .ok()?
                .ok()
            });
            let mut wire: Option<Wire> = None;
            let is_open = poll_fn(|context| {
                if !self.outbox.take(&mut self.arrivals, context.waker()) {
                    return Poll::Ready(false);
                }
                self.unconfirmed.extend(self.arrivals.drain(..));
                self.time_lag();
                while !self.unconfirmed.is_empty() && ticks.poll_tick(context).is_ready() {
                    if self.is_stalled() && wire.is_some() {
                        return Poll::Ready(true);
                    }
                }
                let wire = match &mut wire {
                    Some(wire) => wire,
                    None => match std::task::ready!(dialing.as_mut().poll(context)) {
                        Some((stream, welcome)) => {
                            self.outbox
                                .ignores_standing
                                .store(!welcome.features.has(Feature::EvictionState), Relaxed);
                            wire.insert(Wire::new(stream, welcome.features))
                        }
                        None => return Poll::Ready(true),
                    },
                };
                match self
                    .read_acks(wire, context)
                    .and_then(|()| self.write(wire, context))
                {
                    Ok(()) => Poll::Pending,
                    Err(error) => {
                        tracing::debug!(backup = self.addr, %error, "a stream broke");
                        Poll::Ready(true)
                    }
                }
            });
            if !is_open.await {
                return;
            }
        }
    }

    fn time_lag(&mut self) {
        if self.confirmed >= self.timed {
            self.timed = self.confirmed + self.unconfirmed.len() as u64;
            self.outbox.waiting_since.store(
                if self.unconfirmed.is_empty() {
                    0
                } else {
                    clock::now().0
                },
                Relaxed,
            );
        }
    }

    /// Counts a tick, and says whether to try a new connection. A node without a lease may be the one
    /// that is cut off, so it never asks for its backup's removal.
    fn is_stalled(&mut self) -> bool {
        self.stuck += 1;
        let is_stalled = self.stuck.is_multiple_of(TICKS_TO_RECONNECT);
        if !self.node.lease.covers(clock::now()) {
            self.stuck %= TICKS_TO_RECONNECT;
        } else if self.stuck >= TICKS_TO_GIVE_UP && self.stuck.is_multiple_of(5) {
            tracing::warn!(
                backup = self.addr,
                "a backup confirms nothing; asking for its removal"
            );
            let _ = self.node.progress.send((
                self.session.incarnation,
                Progress::Unreachable(self.outbox.peer),
            ));
        }
        is_stalled
    }

    fn read_acks(&mut self, wire: &mut Wire, context: &mut Context<'_>) -> io::Result<()> {
        loop {
            let mut buffer = ReadBuf::new(&mut wire.acks[wire.ack_bytes..]);
            match Pin::new(&mut wire.stream).poll_read(context, &mut buffer)? {
                Poll::Pending => return Ok(()),
                Poll::Ready(()) if buffer.filled().is_empty() => {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                Poll::Ready(()) => wire.ack_bytes += buffer.filled().len(),
            }
            let (acks, rest) = wire.acks[..wire.ack_bytes].as_chunks();
            let (last, rest) = (acks.last().copied().map(u64::from_le_bytes), rest.len());
            wire.acks
                .copy_within(wire.ack_bytes - rest..wire.ack_bytes, 0);
            wire.ack_bytes = rest;
            let Some(last) = last else { continue };
            let count = last
                .checked_sub(self.confirmed)
                .filter(|count| *count <= self.unconfirmed.len() as u64);
            let count = count
                .ok_or_else(|| io::Error::other("the backup confirmed a record out of range"))?;
            // A repeated number on a working connection says that a long record is being worked on.
            if count > 0 || wire.sent.is_some() {
                self.stuck = 0;
            }
            self.confirmed = last;
            wire.sent = wire.sent.max(Some(last));
            self.outbox.confirm(
                last,
                self.unconfirmed
                    .drain(..count as usize)
                    .map(|record| record.weight())
                    .sum(),
            );
            self.time_lag();
        }
    }

    fn write(&mut self, wire: &mut Wire, context: &mut Context<'_>) -> io::Result<()> {
        let Some(sent) = &mut wire.sent else {
            return Ok(());
        };
        while wire
            .output
            .poll_write(&mut wire.stream, context)?
            .is_ready()
        {
            let unsent = self.unconfirmed.range((*sent - self.confirmed) as usize..);
            #[cfg(test)]
            let unsent = unsent
                .clone()
                .take(crate::simulation::records_before_cut(unsent.len()));
            let now = clock::now();
            if unsent.len() == 0 && now - wire.clock_sent < CLOCK_INTERVAL {
                break;
            }
            push_clock(&mut wire.output, now);
            wire.clock_sent = now;
            for record in unsent {
                record.encode(wire.features, &mut wire.output);
                *sent += 1;
                if wire.output.len() >= BATCH {
                    break;
                }
            }
        }
        Ok(())
    }
}
