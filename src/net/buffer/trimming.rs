//! When a worker's freed buffers go back to the kernel.
//! The allocator otherwise keeps what a thread frees for that thread.

use std::time::Duration;

use super::budget::Pressure;
use crate::store::trim_system_heap;

/// A worker that holds less than this counts as idle.
pub const MAX_HELD_WHEN_IDLE: usize = 256 << 10;
/// This much freed memory is worth a trim.
const MIN_FREED: usize = 16 << 20;
/// So is this much once the worker is idle, or each idle worker could keep just under the larger
/// amount.
const MIN_FREED_WHEN_IDLE: usize = 4 << 20;
/// Without pressure, a trim waits until the worker has stayed under half of its peak for this long.
const TRIM_DELAY: Duration = Duration::from_secs(1);

/// Each method takes the bytes that the worker holds now.
#[derive(Default)]
pub struct HeapTrimmer {
    /// The most that the worker has held since the last trim.
    peak: usize,
    below_peak_for: Duration,
}

impl HeapTrimmer {
    pub fn note_held(&mut self, held: usize) {
        self.peak = self.peak.max(held);
    }

    pub fn note_interval(&mut self, held: usize, interval: Duration) {
        if held < self.peak / 2 {
            self.below_peak_for += interval;
        } else {
            self.below_peak_for = Duration::ZERO;
        }
    }

    pub fn is_worth_trimming(&self, held: usize) -> bool {
        let min_freed = if held < MAX_HELD_WHEN_IDLE {
            MIN_FREED_WHEN_IDLE
        } else {
            MIN_FREED
        };
        self.peak >= held + min_freed
    }

    pub fn trim_if_due(&mut self, held: usize, pressure: Pressure) {
        let is_due = pressure > Pressure::Low || self.below_peak_for >= TRIM_DELAY;
        if is_due && self.is_worth_trimming(held) {
            self.peak = held;
            trim_system_heap();
        }
    }
}
