//! The primary's end of a stream. It writes an outbox to its backup in batches, without waiting for
//! one batch to be confirmed before it sends the next. It keeps records until they are confirmed,
//! so a broken connection resumes where it left off.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::{Interval, MissedTickBehavior, interval, sleep, timeout};

use super::liveness::BackupLiveness;
use crate::cluster::{ClusterState, Lease, Progress};
use crate::net::Socket;
use crate::net::auth::Credentials;
use crate::net::buffer::Output;
use crate::net::peer::features::Features;
use crate::net::peer::handshake::{self, ConnectionKind, Hello, Session};
use crate::node::bucket::{SharedLayout, Storage};
use crate::node::progress::ProgressReporter;
use crate::node::stream::{
    BackupMessage, Outbox, Outboxes, Record, Sequence, StabilityTracker, push_clock, push_stable,
};
use crate::placement::{Incarnation, KeyHash, NodeId};
use crate::runtime::Workers;
use crate::runtime::clock::{self, Moment};

/// A backup's silence is counted in ticks, so that a pause of this process is not blamed on it.
const TICK_INTERVAL: Duration = Duration::from_millis(100);
const TICKS_TO_RECONNECT: u32 = 10;
/// A silent backup is reported only this long after the leader would have declared it down if it were
/// dead, which is the better way to remove it.
const REPORT_DELAY: Duration = Duration::from_secs(1);
const MIN_TICKS_TO_REPORT: u32 = 25;
const TICKS_BETWEEN_REPORTS: u32 = 5;
const CONNECT_TIMEOUT: Duration = Duration::from_millis(500);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(20);
/// An idle stream still carries the time, so that the backup has recent readings of this clock.
const CLOCK_INTERVAL: Duration = Duration::from_millis(500);
/// A backup answers an idle stream's reading of the clock. If it does not, the connection is
/// replaced then, and not only once a write has waited on it.
const IDLE_ANSWER_TIMEOUT: Duration = Duration::from_millis(900);
/// How many bytes are encoded ahead of the socket.
const MAX_BATCH: usize = 512 << 10;

/// Opens streams, each with its sender as a task on a worker.
pub struct StreamOpener {
    pub workers: Workers,
    pub credentials: Credentials,
    pub lease: Arc<Lease>,
    pub progress: ProgressReporter,
    pub layout: Arc<SharedLayout>,
    pub storage: Arc<Storage>,
    pub outboxes: Arc<Outboxes>,
}

impl StreamOpener {
    /// The sender runs until the outbox is closed.
    pub(super) fn open(
        self: &Arc<Self>,
        state: &ClusterState,
        own_id: NodeId,
        incarnation: Incarnation,
        backup: NodeId,
    ) -> Arc<Outbox> {
        let outbox = Arc::new(Outbox::new(backup));
        let sender = StreamSender {
            outbox: outbox.clone(),
            addr: state.addr(backup).to_owned(),
            hello: Hello::to(Some(state.cluster), Some(backup)),
            session: Session {
                owner: own_id.0,
                incarnation,
                opened: state.version,
                attempt: 0,
            },
            node: self.clone(),
            liveness: BackupLiveness::default(),
            stability: StabilityTracker::default(),
            taken: Vec::new(),
            unconfirmed: VecDeque::new(),
            confirmed: Sequence::default(),
            timed: Sequence::default(),
            silent_ticks: 0,
        };
        self.workers.spawn(sender.run()).detach();
        outbox
    }

    fn note_backup_read(&self, hash: KeyHash) {
        if let Some(held) = self.layout.load().bucket_of(hash) {
            let hash = self.storage.index_hash(hash);
            held.lock().note_backup_read(hash, clock::now().seconds());
        }
    }
}

struct StreamSender {
    outbox: Arc<Outbox>,
    addr: String,
    hello: Hello,
    session: Session,
    node: Arc<StreamOpener>,
    liveness: BackupLiveness,
    stability: StabilityTracker,
    /// Empty between polls. It is swapped with the outbox's queue, so that neither is reallocated.
    taken: Vec<Record>,
    /// The records that follow `confirmed`.
    unconfirmed: VecDeque<Record>,
    confirmed: Sequence,
    /// The last record that [`Outbox::unconfirmed_since`] is about.
    timed: Sequence,
    /// Ticks for which there was something to confirm and the backup made no progress.
    silent_ticks: u32,
}

/// One connection of a stream.
struct BackupConnection {
    socket: Socket,
    features: Features,
    output: Output,
    clock_sent_at: Moment,
    /// When the idle stream first sent the time, of the times that the backup has not answered.
    unanswered_since: Option<Moment>,
    /// The last record that was encoded. `None` until the backup has said where to resume.
    sent: Option<Sequence>,
    /// What the backup was last told is stable.
    stable: Sequence,
    /// How long it took to open.
    handshake: Duration,
    /// The first `input_length` bytes are part of a message.
    input: [u8; 1024],
    input_length: usize,
}

/// Why a sender has stopped using a connection.
enum ConnectionEnd {
    Reconnect,
    OutboxClosed,
}

impl StreamSender {
    async fn run(mut self) {
        let mut ticks = interval(TICK_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.session.attempt += 1;
            match self.connect_and_send(&mut ticks).await {
                ConnectionEnd::Reconnect => self.liveness.note_broken(&self.outbox),
                ConnectionEnd::OutboxClosed => return,
            }
        }
    }

    /// Records are taken and ticks are counted while the connection is still being made.
    async fn connect_and_send(&mut self, ticks: &mut Interval) -> ConnectionEnd {
        let mut connecting = pin!(self.connect());
        let mut connection: Option<BackupConnection> = None;
        poll_fn(|context| {
            if !self.outbox.take(&mut self.taken, context.waker()) {
                return Poll::Ready(ConnectionEnd::OutboxClosed);
            }
            self.unconfirmed.extend(self.taken.drain(..));
            self.update_lag();
            self.stability.advance(&self.outbox, context.waker());
            while self.awaits_backup() && ticks.poll_tick(context).is_ready() {
                let should_reconnect = self.count_silent_tick();
                if should_reconnect && connection.is_some() {
                    return Poll::Ready(ConnectionEnd::Reconnect);
                }
            }
            let connection = match &mut connection {
                Some(connection) => connection,
                None => {
                    let Some(connected) = ready!(connecting.as_mut().poll(context)) else {
                        return Poll::Ready(ConnectionEnd::Reconnect);
                    };
                    self.outbox.set_backup_features(connected.features);
                    self.node.outboxes.outdate_readers();
                    self.liveness.note_handshake(connected.handshake);
                    connection.insert(connected)
                }
            };
            let exchanged = self
                .read_confirmations(connection, context)
                .and_then(|()| self.write_records(connection, context));
            match exchanged {
                Ok(()) => Poll::Pending,
                Err(error) => {
                    tracing::debug!(backup = self.addr, %error, "a stream broke");
                    Poll::Ready(ConnectionEnd::Reconnect)
                }
            }
        })
        .await
    }

    fn connect(&self) -> impl Future<Output = Option<BackupConnection>> + use<> {
        let addr = self.addr.clone();
        let credentials = self.node.credentials.clone();
        let hello = Hello {
            session: Some(self.session),
            ..self.hello
        };
        let delay = if self.session.attempt > 1 {
            RECONNECT_INTERVAL
        } else {
            Duration::ZERO
        };
        async move {
            sleep(delay).await;
            let began = clock::now();
            let dialing = handshake::dial(&credentials, &addr, ConnectionKind::Stream, hello);
            let (socket, welcome) = timeout(CONNECT_TIMEOUT, dialing).await.ok()?.ok()?;
            Some(BackupConnection::new(
                socket,
                welcome.features,
                began.elapsed(),
            ))
        }
    }

    /// While the connection is broken, writes are refused, so there may be nothing to confirm.
    fn awaits_backup(&self) -> bool {
        !self.unconfirmed.is_empty() || self.liveness.is_broken()
    }

    /// Once the records that were being timed are confirmed, starts timing all that are left.
    fn update_lag(&mut self) {
        if !self.unconfirmed.is_empty() {
            self.liveness.expect_answer(&self.outbox);
        }
        if self.confirmed >= self.timed {
            self.timed = self.confirmed.plus(self.unconfirmed.len());
            let since = (!self.unconfirmed.is_empty()).then(clock::now);
            self.outbox.set_unconfirmed_since(since);
        }
    }

    /// Returns whether to try a new connection.
    fn count_silent_tick(&mut self) -> bool {
        self.silent_ticks += 1;
        let should_reconnect = self.silent_ticks.is_multiple_of(TICKS_TO_RECONNECT);
        let wait = self.node.lease.duration() + REPORT_DELAY;
        let ticks_to_report = MIN_TICKS_TO_REPORT.max(wait.div_duration_f32(TICK_INTERVAL) as u32);
        if !self.node.lease.covers(clock::now()) {
            // A node without a lease may be the one that is cut off, so it never asks for its
            // backup's removal.
            self.silent_ticks %= TICKS_TO_RECONNECT;
        } else if self.silent_ticks >= ticks_to_report
            && self.silent_ticks.is_multiple_of(TICKS_BETWEEN_REPORTS)
        {
            tracing::warn!(
                backup = self.addr,
                "a backup confirms nothing; asking for its removal"
            );
            let unreachable = Progress::Unreachable(self.outbox.backup());
            self.node
                .progress
                .report(self.session.incarnation, unreachable);
        }
        should_reconnect
    }

    fn read_confirmations(
        &mut self,
        connection: &mut BackupConnection,
        context: &mut Context<'_>,
    ) -> io::Result<()> {
        while let Poll::Ready(last) = connection.poll_confirmation(&self.node, context)? {
            let count = last
                .since(self.confirmed)
                .filter(|count| *count <= self.unconfirmed.len())
                .ok_or_else(|| io::Error::other("the backup confirmed a record out of range"))?;
            // A backup repeats a number while it works on a long record. But a connection's first
            // number only says where to resume, which is no sign of progress.
            if count > 0 || connection.sent.is_some() || self.unconfirmed.is_empty() {
                self.silent_ticks = 0;
                self.liveness.note_answer(&self.outbox);
            }
            connection.unanswered_since = None;
            self.confirmed = last;
            connection.sent = connection.sent.max(Some(last));
            let confirmed = self.unconfirmed.drain(..count);
            let weight = confirmed.map(|record| record.weight()).sum();
            self.outbox.confirm(last, weight);
            self.update_lag();
        }
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::TrustIdleStream) {
            return Ok(());
        }
        match connection.unanswered_since {
            Some(since) if since.elapsed() > IDLE_ANSWER_TIMEOUT => {
                Err(io::ErrorKind::TimedOut.into())
            }
            _ => Ok(()),
        }
    }

    fn write_records(
        &self,
        connection: &mut BackupConnection,
        context: &mut Context<'_>,
    ) -> io::Result<()> {
        let Some(sent) = &mut connection.sent else {
            return Ok(());
        };
        let output = &mut connection.output;
        while output
            .poll_write(&mut connection.socket, context)?
            .is_ready()
        {
            let in_flight = sent.since(self.confirmed);
            let in_flight = in_flight.expect("each confirmation raises `sent` to at least itself");
            let unsent = self.unconfirmed.range(in_flight..);
            #[cfg(test)]
            let unsent = unsent
                .clone()
                .take(crate::simulation::records_before_cut(unsent.len()));
            if connection.stable < self.stability.stable() {
                connection.stable = self.stability.stable();
                push_stable(output, connection.stable);
            }
            let now = clock::now();
            if unsent.len() == 0 && now - connection.clock_sent_at < CLOCK_INTERVAL {
                if output.is_empty() {
                    break;
                }
                continue;
            }
            // A backup answers only if it has been silent for a while, which it has not just after
            // a connection's first confirmation.
            if self.unconfirmed.is_empty() && connection.clock_sent_at != Moment::default() {
                connection.unanswered_since.get_or_insert(now);
            }
            push_clock(output, now);
            connection.clock_sent_at = now;
            for record in unsent {
                record.encode(connection.features, output);
                *sent = sent.plus(1);
                if output.len() >= MAX_BATCH {
                    break;
                }
            }
        }
        Ok(())
    }
}

impl BackupConnection {
    fn new(socket: Socket, features: Features, handshake: Duration) -> Self {
        Self {
            socket,
            features,
            output: Output::default(),
            clock_sent_at: Moment::default(),
            unanswered_since: None,
            sent: None,
            stable: Sequence::default(),
            handshake,
            input: [0; 1024],
            input_length: 0,
        }
    }

    /// The last of the confirmations that one read brings. Each includes those before it.
    fn poll_confirmation(
        &mut self,
        node: &StreamOpener,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<Sequence>> {
        loop {
            let mut buffer = ReadBuf::new(&mut self.input[self.input_length..]);
            ready!(Pin::new(&mut self.socket).poll_read(context, &mut buffer))?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
            }
            let end = self.input_length + buffer.filled().len();
            let mut unread = &self.input[..end];
            let mut last = None;
            while let Some(message) = BackupMessage::decode(&mut unread) {
                match message {
                    BackupMessage::Confirmed(sequence) => last = Some(sequence),
                    BackupMessage::Read(hash) => node.note_backup_read(hash),
                }
            }
            self.input_length = unread.len();
            self.input.copy_within(end - self.input_length..end, 0);
            if let Some(last) = last {
                return Poll::Ready(Ok(last));
            }
        }
    }
}
