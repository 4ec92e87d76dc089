//! The backup's end of a stream. It reads a primary's records, has them applied in order, and
//! confirms them in batches.

use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::apply::{ApplyStop, LongRecord, RecordApplier, RecordSource};
use super::inbox::{Inbox, Inboxes, StreamPosition};
use super::resync::{ResyncPhase, ResyncScan, ResyncStep};
use crate::net::Socket;
use crate::net::buffer::{Chunks, Filled, Input};
use crate::net::peer::handshake::{Refusal, Session};
use crate::node::bucket::{Layout, SharedLayout};
use crate::node::stream::{Sequence, StreamFeedback};
use crate::placement::{Bucket, NodeId};
use crate::runtime::clock;

/// While it works on one long record, a backup repeats its last confirmation this often, so that
/// the primary does not take it for stuck.
const KEEPALIVE_INTERVAL: Duration = Duration::from_millis(200);
/// How often a resync that waits for a split looks again.
const SPLIT_CHECK_INTERVAL: Duration = Duration::from_millis(1);

thread_local! {
    /// Read buffers, which the receivers on one worker share.
    static CHUNKS: RefCell<Chunks> = RefCell::default();
}

/// All the streams that come to this node.
pub struct IncomingStreams {
    layout: Arc<SharedLayout>,
    applier: Arc<RecordApplier>,
    inboxes: Inboxes,
}

impl IncomingStreams {
    pub fn new(layout: Arc<SharedLayout>, applier: RecordApplier) -> Self {
        Self {
            layout,
            applier: Arc::new(applier),
            inboxes: Inboxes::default(),
        }
    }

    /// Must not run on the control thread. It blocks while the connection that it displaces is
    /// applying records, and that may in turn be blocked by a change of the layout.
    pub fn admit(&self, session: Session) -> Result<StreamReceiver, Refusal> {
        Ok(StreamReceiver {
            inbox: self.inboxes.admit(&self.layout.load(), session)?,
            layout: self.layout.clone(),
            applier: self.applier.clone(),
            session,
        })
    }
}

/// The connection broke, was displaced, carried a malformed record, or is from a past incarnation.
/// In each case the receiver just closes it, and a primary that still needs the stream reconnects.
struct Disconnect;

/// One connection of a stream.
pub struct StreamReceiver {
    layout: Arc<SharedLayout>,
    applier: Arc<RecordApplier>,
    inbox: Arc<Inbox>,
    session: Session,
}

impl StreamReceiver {
    pub async fn run(self, socket: Socket) {
        tokio::select! {
            biased;
            () = self.inbox.displaced() => {}
            _ = self.receive(socket) => {}
        }
    }

    fn primary(&self) -> NodeId {
        NodeId(self.session.owner)
    }

    async fn receive(&self, mut socket: Socket) -> Result<(), Disconnect> {
        let source = RecordSource {
            primary: self.primary(),
            connected_at: clock::now(),
        };
        let mut input = Input::default();
        let mut confirmer = Confirmer {
            feedback: self.with_position(|_, position| position.feedback().clone())?,
            buffer: Vec::new(),
        };
        // The first confirmation tells the primary where to resume.
        let mut confirmed = None;
        let mut confirmed_at = source.connected_at;
        loop {
            let (stop, applied) = self.with_position(|layout, position| {
                let stop = self.applier.apply_all(layout, source, &mut input, position);
                (stop, position.applied())
            })?;
            let stop = stop.map_err(|_| Disconnect)?;
            CHUNKS.with_borrow_mut(|chunks| input.release(chunks));
            if confirmed != Some(applied) || confirmed_at.elapsed() > KEEPALIVE_INTERVAL {
                confirmer.confirm(&mut socket, applied).await?;
                confirmed = Some(applied);
                confirmed_at = clock::now();
            }
            match stop {
                ApplyStop::Incomplete(size) => read(&mut socket, &mut input, size).await?,
                ApplyStop::Long(record) => {
                    self.apply_long(&mut socket, &mut confirmer, record).await?
                }
            }
        }
    }

    async fn apply_long(
        &self,
        socket: &mut Socket,
        confirmer: &mut Confirmer,
        record: LongRecord,
    ) -> Result<(), Disconnect> {
        match record {
            LongRecord::AwaitMapVersion(version) => self.layout.wait_for_version(version).await,
            LongRecord::Resync(bucket, phase) => {
                self.resync(socket, confirmer, bucket, phase).await?
            }
        }
        self.with_position(|_, position| position.count_applied())
    }

    /// The whole stream waits for this scan, so it does not queue behind other background work.
    async fn resync(
        &self,
        socket: &mut Socket,
        confirmer: &mut Confirmer,
        bucket: Bucket,
        phase: ResyncPhase,
    ) -> Result<(), Disconnect> {
        let mut scan =
            self.with_position(|layout, _| ResyncScan::new(phase, self.primary(), layout, bucket))?;
        let mut confirmed_at = clock::now();
        while !scan.is_done() {
            let (step, applied) =
                self.with_position(|layout, position| (scan.step(layout), position.applied()))?;
            if confirmed_at.elapsed() > KEEPALIVE_INTERVAL {
                confirmer.confirm(socket, applied).await?;
                confirmed_at = clock::now();
            }
            match step {
                ResyncStep::Advanced => yield_now().await,
                ResyncStep::AwaitsSplit => sleep(SPLIT_CHECK_INTERVAL).await,
            }
        }
        Ok(())
    }

    /// Runs `work` if this connection may still apply records. Meanwhile no newer connection is
    /// admitted, and the layout agrees with the buckets.
    fn with_position<T>(
        &self,
        work: impl FnOnce(&Layout, &mut StreamPosition) -> T,
    ) -> Result<T, Disconnect> {
        let mut position = self.inbox.lock();
        let layout = self.layout.load_stable();
        if !position.is_open_to(self.session, &layout) {
            return Err(Disconnect);
        }
        Ok(work(&layout, &mut position))
    }
}

/// Writes a connection's confirmations, and the reads that go with them.
struct Confirmer {
    feedback: Arc<StreamFeedback>,
    buffer: Vec<u8>,
}

impl Confirmer {
    async fn confirm(&mut self, socket: &mut Socket, applied: Sequence) -> Result<(), Disconnect> {
        self.buffer.clear();
        self.feedback.encode(applied, &mut self.buffer);
        let written = socket.write_all(&self.buffer).await;
        written.map_err(|_| Disconnect)?;
        socket.flush().await.map_err(|_| Disconnect)
    }
}

/// Waits for more bytes. After a read that fills the buffer, the worker's other tasks run first.
async fn read(socket: &mut Socket, input: &mut Input, wanted: usize) -> Result<(), Disconnect> {
    let before = input.bytes().len();
    let filled = poll_fn(|context| {
        CHUNKS.with_borrow_mut(|chunks| match input.fill(socket, context, chunks, wanted) {
            Filled::Drained if input.bytes().len() == before => {
                input.release(chunks);
                Poll::Pending
            }
            filled => Poll::Ready(filled),
        })
    });
    match filled.await {
        Filled::Drained => {}
        Filled::More => yield_now().await,
        Filled::Closed(_) => return Err(Disconnect),
    }
    Ok(())
}
