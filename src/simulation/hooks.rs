//! What product code asks the simulation under `#[cfg(test)]`, and the switches behind the answers.
//! A simulation runs on one thread, so the switches are thread-local and tests do not share them.

use std::cell::Cell;
use std::time::Duration;

use super::pausing;

/// A bug that exists only in the test build, to show that the simulation would report it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlantedFault {
    /// A primary replies before its backup has the write.
    AcknowledgeEarly,
    /// A primary serves after its lease has run out.
    ServeWithoutLease,
    /// A proxy resends a write that may have run.
    RetryUnknownWrite,
    /// All nodes count through the same CAS tokens.
    ShareTokens,
    /// A backup takes the delay of a stream for a difference between clocks.
    AddLagToLifetimes,
    /// A primary does not stream its items' eviction state.
    WithholdEvictionState,
    /// A request's changes are streamed as several records.
    StreamEachStep,
    /// A node that restarts while it is being removed becomes a member again.
    ReadmitRemoved,
    /// A leader that makes the voters fewer may leave the vote with a crashed node.
    LeaveVoteWithCrashedNode,
    /// A proxy fetches a dropped reply again, though a later write of the key may have run.
    RefetchAfterWrite,
    /// A key's later requests overtake a write whose probe is in flight.
    OvertakeProbedWrite,
    /// A stopped node's backups are rebuilt whether or not the others have memory for them.
    RebuildAtOnce,
    /// A node on probation gets no bucket, even one that no other node can hold.
    StrictProbation,
    /// A stopping node keeps its vote, even if the quorum goes with it.
    KeepVote,
    /// A lease counts only once the node has applied the newest map.
    LeaseAwaitsMap,
    /// A starting node does not ask its peers whether its state directory is an old copy.
    TrustDirectory,
    /// A primary does not stream its evictions.
    EvictSilently,
    /// An item has no deadline on a backup, and so none after a move or a failover.
    DropDeadlines,
    /// A split bucket's children do not inherit its pending flush.
    DropFlushInSplit,
    /// A new primary tells its backups of the pending flush only when it resyncs them.
    KeepStaleFlush,
    /// A primary finds a stream dead only when a record goes unconfirmed.
    TrustIdleStream,
    /// Nodes do not tell proxies of a failover.
    WithholdNotices,
    /// During an import's copy, a write runs without deleting the old copy.
    KeepOldCopy,
    /// A pulled item is stored again a moment later, whatever was written meanwhile.
    StorePullLate,
    /// A `flush_all` does not reach the old pool.
    SkipOldPoolFlush,
    /// A pulled item outlasts a delayed flush that only its old server knows of.
    IgnoreOldPoolFlush,
    /// The old copy is deleted before the backups have the item.
    DeleteBeforeBackup,
    /// A handover does not wait for the requests that were relayed to the old pool.
    HandOverDuringRelay,
    /// A backup keeps the items that its primary sent before a rollback.
    KeepItemsAfterRollback,
    /// A rollback returns while the delete of an old copy is still on its way.
    RollBackDuringDelete,
    /// A bucket's new primary lists it from the start again.
    RestartListingElsewhere,
    /// A primary goes on without a removed backup that may still have a lease.
    SkipFence,
    /// One of two backups answers for a key whose last change the other may lack.
    AnswerUnstableKey,
    /// A read is hedged although its client has a write of the key in flight.
    HedgePastWrite,
    /// A new leader does not wait for the leases that its predecessor granted.
    ForgetOldLeases,
    /// A leader takes all leases to be short as soon as the setting is.
    ShortenLeaseAtOnce,
    /// A proxy sends requests for a key that waits to be deleted.
    IgnorePendingDelete,
    /// A candidate waits for a vote only as long as openraft would.
    DropSlowVotes,
    /// A primary relays for an import while a backup has not heard of it, and still answers reads.
    RelayBeforeReadersStop,
    /// A node forgets the address of a member that has left.
    ForgetDeparted,
}

/// How the machines' clocks relate. They all run at the same rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Clocks {
    Agree,
    /// No two machines agree on the time, or on when a second begins.
    Differ,
}

/// How far each machine's clock is ahead of the previous machine's, if the clocks differ.
const CLOCK_STEP_MICROS: u64 = 7_300_000;

thread_local! {
    static FAULT: Cell<Option<PlantedFault>> = const { Cell::new(None) };
    static CLOCKS: Cell<Clocks> = const { Cell::new(Clocks::Differ) };
    static OFFLOADED_WORK: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    /// How many more records the streams to backups may carry, if that is limited.
    static RECORDS_LEFT: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Prepares for a new simulation. A planted fault stays planted.
pub(super) fn reset(clocks: Clocks) {
    CLOCKS.set(clocks);
    OFFLOADED_WORK.take();
    RECORDS_LEFT.take();
    pausing::reset();
}

pub(super) fn with_fault<T>(fault: PlantedFault, run: impl FnOnce() -> T) -> T {
    FAULT.set(Some(fault));
    let outcome = run();
    FAULT.set(None);
    outcome
}

pub fn has_fault(fault: PlantedFault) -> bool {
    FAULT.get() == Some(fault)
}

/// Sets how long each piece of work takes that is sent off the control thread.
pub(super) fn set_offloaded_work(duration: Duration) {
    OFFLOADED_WORK.set(duration);
}

/// While offloaded work takes time, every map counts as large enough to be offloaded.
pub fn is_map_large() -> bool {
    !OFFLOADED_WORK.get().is_zero()
}

/// Computing takes no simulated time, so this wait stands in for it.
pub async fn await_offloaded_work() {
    if is_map_large() {
        tokio::time::sleep(OFFLOADED_WORK.get()).await;
    }
}

/// Microseconds by which the running process's clock is ahead of the simulation's.
pub fn clock_offset() -> u64 {
    match (CLOCKS.get(), pausing::current_machine()) {
        (Clocks::Differ, Some(machine)) => machine as u64 * CLOCK_STEP_MICROS,
        _ => 0,
    }
}

/// Lets a crash fall between two records, which one write would otherwise deliver together.
pub(super) fn cut_streams_after(records: Option<usize>) {
    RECORDS_LEFT.set(records);
}

/// How many of `wanted` records a stream's sender may write.
pub fn records_before_cut(wanted: usize) -> usize {
    let Some(left) = RECORDS_LEFT.get() else {
        return wanted;
    };
    let allowed = left.min(wanted);
    RECORDS_LEFT.set(Some(left - allowed));
    allowed
}
