//! Which connections to close when pausing their reading has not relieved the budget.

use std::cmp::Reverse;
use std::time::Duration;

use super::budget::{FULL, Pressure, SEVERE};

/// Closing stops at this total, a little way below the pressure that began it.
pub const SHED_DOWN_TO: usize = SEVERE - FULL / 16;
/// How long a peer may be stalled under severe pressure, and under full pressure.
const SEVERE_STALL_TIMEOUT: Duration = Duration::from_secs(5);
const FULL_STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// Closing a stalled peer that holds less than this would not help.
const MIN_WORTH_CLOSING: usize = 16 << 10;
/// After this long at full pressure, clients are closed whether they are stalled or not.
const LAST_RESORT_TIMEOUT: Duration = Duration::from_secs(5);
/// From then on, the size from which a client is closed halves this often. So the largest clients
/// of the process go first, though no worker sees another worker's clients.
const HALVING_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct ShedCandidate<Id> {
    pub id: Id,
    pub held: usize,
    /// For how long the peer has neither taken its output nor gone on with a request that it began.
    pub stalled_for: Duration,
    /// A link serves many clients, so it is closed only if it is stalled.
    pub is_link: bool,
}

/// The candidates that may be closed: first those that are stalled, and then the others, each
/// largest first. `full_for` is for how long the pressure has been full.
pub fn closing_order<Id>(
    candidates: impl Iterator<Item = ShedCandidate<Id>>,
    pressure: Pressure,
    full_for: Duration,
) -> Vec<ShedCandidate<Id>> {
    let stall_timeout = match pressure {
        Pressure::Low | Pressure::High => return Vec::new(),
        Pressure::Severe => SEVERE_STALL_TIMEOUT,
        Pressure::Full => FULL_STALL_TIMEOUT,
    };
    let is_stalled = |candidate: &ShedCandidate<Id>| {
        candidate.stalled_for >= stall_timeout && candidate.held >= MIN_WORTH_CLOSING
    };
    let size_limit = last_resort_size(full_for);
    let is_too_large =
        |candidate: &ShedCandidate<Id>| !candidate.is_link && candidate.held >= size_limit;
    let mut closable: Vec<_> = candidates
        .filter(|candidate| is_stalled(candidate) || is_too_large(candidate))
        .collect();
    closable.sort_unstable_by_key(|candidate| Reverse((is_stalled(candidate), candidate.held)));
    closable
}

/// The size from which a client is closed even though it makes progress.
fn last_resort_size(full_for: Duration) -> usize {
    let Some(overdue) = full_for.checked_sub(LAST_RESORT_TIMEOUT) else {
        return usize::MAX;
    };
    let halvings = overdue.as_millis() / HALVING_INTERVAL.as_millis();
    FULL >> halvings.min(FULL.ilog2().into())
}
