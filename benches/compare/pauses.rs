//! Finds when a core ran nothing at all, as when a hypervisor has taken it away.
//!
//! A thread on each core sleeps a little at a time. A timer fires whatever the core is running, in
//! the kernel too, and the kernel counts how long the thread then waits for its turn. Lateness
//! beyond that wait is the core's absence.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use crate::Result;
use crate::machine::{Cores, beside_each_core};

/// A pause is found from the first timer that it delays, so up to this much of it is missed. A
/// shorter sleep would have the scheduler share out a core more often than its own tick does, at
/// the common 250 Hz.
const SLEEP: Duration = Duration::from_millis(4);
/// Any timer is a little late, so less than this is no pause.
const MIN_PAUSE: Duration = Duration::from_micros(500);

/// The pauses of either core, in order of their start.
pub struct Pauses(Vec<Range<Instant>>);

impl Pauses {
    pub fn during<T>(cores: Cores, work: impl FnOnce() -> Result<T>) -> Result<(T, Self)> {
        let (outcome, pauses) = beside_each_core(cores, watch, work)?;
        let mut pauses = pauses.concat();
        pauses.sort_by_key(|pause| pause.start);
        Ok((outcome, Self(pauses)))
    }

    /// How much of `span` both cores were there for.
    pub fn left_of(&self, span: &Range<Instant>) -> Duration {
        let mut left = Duration::ZERO;
        let mut counted = span.start;
        for pause in self.0.iter().take_while(|pause| pause.start < span.end) {
            left += pause.start.saturating_duration_since(counted);
            counted = counted.max(pause.end);
        }
        left + span.end.saturating_duration_since(counted)
    }
}

fn watch(is_wanted: &dyn Fn() -> bool) -> Result<Vec<Range<Instant>>> {
    let statistics = File::open("/proc/thread-self/schedstat")?;
    let mut pauses = Vec::new();
    let time_queued = || {
        let mut text = [0; 64];
        let length = statistics.read_at(&mut text, 0)?;
        let nanoseconds = str::from_utf8(&text[..length])?
            .split(' ')
            .nth(1)
            .unwrap_or_default()
            .parse()?;
        Result::Ok(Duration::from_nanos(nanoseconds))
    };
    while is_wanted() {
        // The count is read outside the times, so that no wait between them goes uncounted.
        let queued = time_queued()?;
        let due = Instant::now() + SLEEP;
        std::thread::sleep(SLEEP);
        let absent = due.elapsed().saturating_sub(time_queued()? - queued);
        pauses.extend((absent >= MIN_PAUSE).then(|| due..due + absent));
    }
    Ok(pauses)
}
