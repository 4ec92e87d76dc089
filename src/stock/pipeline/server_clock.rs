//! Turns the time of a server's delayed flush into a time on this process's clock.

use std::time::Duration;

use crate::protocol::stats::figure;
use crate::runtime::clock::Moment;

/// memcached's clock reads this many seconds more than its `uptime`.
const CLOCK_AT_START: u64 = 60;

/// One reading of a server's clock, which counts whole seconds.
#[derive(Clone, Copy)]
pub struct ServerClock {
    seconds: u64,
    read_at: Moment,
}

impl ServerClock {
    /// `general` is a reply to `stats`, which arrived at `read_at`.
    pub fn new(general: &[u8], read_at: Moment) -> Self {
        let uptime = figure(general, "uptime").unwrap_or(0);
        Self {
            seconds: uptime.saturating_add(CLOCK_AT_START),
            read_at,
        }
    }

    /// From the reply to `stats settings`. `None` if the flush was due before this reading.
    pub fn last_flush(self, settings: &[u8]) -> Option<Moment> {
        let ahead = figure(settings, "oldest")?.checked_sub(self.seconds)?;
        let ahead = u32::try_from(ahead).ok().filter(|ahead| *ahead > 0)?;
        Some(self.read_at + Duration::from_secs(ahead.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_flush_that_is_still_to_come_has_a_time() {
        let clock = ServerClock::new(b"STAT uptime 40\r\n", Moment(7));
        let flush = |oldest| clock.last_flush(format!("STAT oldest {oldest}\r\n").as_bytes());
        assert_eq!([0, 99, 100].map(flush), [None; 3]);
        assert_eq!(flush(103), Some(Moment(3_000_007)));
    }
}
