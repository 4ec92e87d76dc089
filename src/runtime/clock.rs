//! The process's clock: Unix time at start-up, carried forward by a monotonic clock. It never
//! steps, and it runs on while the process or the machine is suspended, as leases need.

use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

#[cfg(target_os = "linux")]
const MONOTONIC: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const MONOTONIC: ClockId = ClockId::Monotonic;

/// Microseconds on this process's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

fn monotonic_micros() -> u64 {
    let time = clock_gettime(MONOTONIC);
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

fn unix_micros() -> u64 {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_epoch.as_micros() as u64
}

#[inline]
pub fn now() -> Moment {
    static OFFSET: LazyLock<u64> =
        LazyLock::new(|| unix_micros().saturating_sub(monotonic_micros()));
    #[cfg(test)]
    if turmoil::in_simulation() {
        return Moment(
            turmoil::since_epoch().unwrap_or_default().as_micros() as u64
                + crate::simulation::clock_offset(),
        );
    }
    Moment(*OFFSET + monotonic_micros())
}

/// By how many microseconds the system's clock has been set forward since this process started.
pub fn correction() -> i64 {
    #[cfg(test)]
    if turmoil::in_simulation() {
        return 0;
    }
    unix_micros().wrapping_sub(now().0) as i64
}

/// Unix time as the system has it now, which is what clients mean by a time.
pub fn system_time() -> Moment {
    Moment(now().0.saturating_add_signed(correction()))
}

impl Moment {
    pub const NEVER: Self = Self(u64::MAX);

    #[inline]
    pub fn seconds(self) -> u32 {
        (self.0 / 1_000_000) as u32
    }

    pub fn elapsed(self) -> Duration {
        now() - self
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_micros() as u64))
    }
}

/// Zero if `earlier` is in fact later.
impl Sub for Moment {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}
