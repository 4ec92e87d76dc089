//! What the simulation reaches into the product for: pausing a process, and switching on a fault to
//! show that the checker would catch it. This module exists only in `cargo test`'s library build.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Poll, Waker};
use std::time::Duration;

use openraft::{AsyncRuntime, TokioRuntime};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlantedFault {
    AcknowledgeEarly,
    ServeWithoutLease,
    RetryUnknownWrite,
    ShareTokens,
    AddLagToLifetimes,
    WithholdStanding,
    StreamEachStep,
    ReadmitRemoved,
    ShrinkOntoTheDead,
    RefetchAfterWrite,
    PassProbedWrite,
    /// A stopped node's backups are rebuilt whether or not there is room.
    RebuildAtOnce,
    /// A node on probation gets nothing, even if no other node can hold it.
    StrictProbation,
    /// A stopping node keeps its vote, even if the quorum goes with it.
    KeepVote,
    /// A lease counts only once the node has applied the newest map.
    LeaseAwaitsMap,
    /// A starting node does not ask its peers whether its state directory is an old copy.
    TrustDirectory,
}

/// Added to a process's number for the tasks that answer other nodes' connections to it.
const DOOR: usize = 100;

thread_local! {
    pub(super) static FAULT: Cell<Option<PlantedFault>> = const { Cell::new(None) };
    /// How long work takes that is sent off the control thread. Unless that is zero, every map counts as large.
    pub(super) static OFFLOADED_WORK: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    /// The process whose task is being polled. Tasks inherit it.
    static PROCESS: Cell<Option<usize>> = const { Cell::new(None) };
    /// How many more records the streams to backups may carry.
    static RECORDS_LEFT: Cell<Option<usize>> = const { Cell::new(None) };
    /// Paused processes, with their tasks that have since been woken.
    static PAUSED: RefCell<BTreeMap<usize, Vec<Waker>>> = RefCell::default();
}

pub fn has_fault(fault: PlantedFault) -> bool {
    FAULT.get() == Some(fault)
}

pub fn is_map_large() -> bool {
    !OFFLOADED_WORK.get().is_zero()
}

/// Computing takes no simulated time, so this stands in for it.
pub async fn await_offloaded_work() {
    if is_map_large() {
        tokio::time::sleep(OFFLOADED_WORK.get()).await;
    }
}

/// Microseconds by which the running process's clock is ahead, so that no two agree.
pub fn clock_offset() -> u64 {
    PROCESS
        .get()
        .map_or(0, |process| (process % DOOR) as u64 * 7_300_000)
}

/// As SIGSTOP does: the process's clock runs on, and its sockets stay open.
pub(super) fn pause(process: usize) {
    PAUSED.with_borrow_mut(|paused| _ = paused.entry(process).or_default());
}

/// As a firewall on its port does to other nodes. The connections that it makes still work.
pub(super) fn bar(process: usize) {
    pause(process + DOOR);
}

pub(super) fn resume(process: usize) {
    for tasks in [process, process + DOOR] {
        PAUSED
            .with_borrow_mut(|paused| paused.remove(&tasks))
            .into_iter()
            .flatten()
            .for_each(Waker::wake);
    }
}

/// Lets a crash fall between two records, which one write would otherwise deliver together.
pub(super) fn cut_streams_after(records: Option<usize>) {
    RECORDS_LEFT.set(records);
}

/// How many of `wanted` records a sender may write.
pub fn records_before_cut(wanted: usize) -> usize {
    let allowed = RECORDS_LEFT.get().map_or(wanted, |left| left.min(wanted));
    RECORDS_LEFT.set(RECORDS_LEFT.get().map(|left| left - allowed));
    allowed
}

pub(super) fn reset() {
    RECORDS_LEFT.take();
    PAUSED.take();
    OFFLOADED_WORK.take();
}

pub fn pausable<T>(task: impl Future<Output = T>) -> impl Future<Output = T> {
    as_process(PROCESS.get(), task)
}

pub fn barrable<T>(door: impl Future<Output = T>) -> impl Future<Output = T> {
    as_process(PROCESS.get().map(|process| process + DOOR), door)
}

pub(super) async fn as_process<T>(process: Option<usize>, task: impl Future<Output = T>) -> T {
    let mut task = pin!(Box::pin(task));
    poll_fn(|context| {
        let is_paused = PAUSED.with_borrow_mut(|paused| {
            let own =
                |paused: usize| process.is_some_and(|own| [own, own % DOOR].contains(&paused));
            let woken = paused.iter_mut().find(|(paused, _)| own(**paused));
            woken
                .map(|(_, woken)| woken.push(context.waker().clone()))
                .is_some()
        });
        if is_paused {
            return Poll::Pending;
        }
        let outer = PROCESS.replace(process);
        let polled = task.as_mut().poll(context);
        PROCESS.set(outer);
        polled
    })
    .await
}

/// tokio, with openraft's tasks pausable too.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct PausableRuntime;

impl AsyncRuntime for PausableRuntime {
    type JoinError = tokio::task::JoinError;
    type JoinHandle<T: Send + 'static> = tokio::task::JoinHandle<T>;
    type Sleep = tokio::time::Sleep;
    type Instant = tokio::time::Instant;
    type TimeoutError = tokio::time::error::Elapsed;
    type Timeout<R, T: Future<Output = R> + Send> = tokio::time::Timeout<T>;
    type ThreadLocalRng = <TokioRuntime as AsyncRuntime>::ThreadLocalRng;
    type OneshotSender<T: Send> = <TokioRuntime as AsyncRuntime>::OneshotSender<T>;
    type OneshotReceiverError = tokio::sync::oneshot::error::RecvError;
    type OneshotReceiver<T: Send> = tokio::sync::oneshot::Receiver<T>;

    fn spawn<T: Future<Output: Send + 'static> + Send + 'static>(
        future: T,
    ) -> Self::JoinHandle<T::Output> {
        tokio::spawn(pausable(future))
    }

    fn sleep(duration: Duration) -> Self::Sleep {
        TokioRuntime::sleep(duration)
    }

    fn sleep_until(deadline: Self::Instant) -> Self::Sleep {
        TokioRuntime::sleep_until(deadline)
    }

    fn timeout<R, F: Future<Output = R> + Send>(
        duration: Duration,
        future: F,
    ) -> Self::Timeout<R, F> {
        TokioRuntime::timeout(duration, future)
    }

    fn timeout_at<R, F: Future<Output = R> + Send>(
        deadline: Self::Instant,
        future: F,
    ) -> Self::Timeout<R, F> {
        TokioRuntime::timeout_at(deadline, future)
    }

    fn is_panic(error: &Self::JoinError) -> bool {
        error.is_panic()
    }

    fn thread_rng() -> Self::ThreadLocalRng {
        TokioRuntime::thread_rng()
    }

    fn oneshot<T: Send>() -> (Self::OneshotSender<T>, Self::OneshotReceiver<T>) {
        TokioRuntime::oneshot()
    }
}
