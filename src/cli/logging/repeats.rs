//! Limits how often one place in the code may log, so that a flood of one warning neither fills a
//! disk nor hides other messages.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::callsite::Identifier;

use super::line::LogLine;

/// Each call site writes at most `MAX_LINES_PER_PERIOD` lines in a `PERIOD`, and then one with the
/// count of the rest.
pub const PERIOD: Duration = Duration::from_secs(10);
const MAX_LINES_PER_PERIOD: u64 = 10;

#[derive(Default)]
pub struct RepeatLimiter {
    periods: Mutex<HashMap<Identifier, CallsitePeriod>>,
}

struct CallsitePeriod {
    began: Instant,
    /// Lines written and lines held back.
    count: u64,
    last_written: LogLine,
}

impl RepeatLimiter {
    /// The line to write, unless its call site is over the limit. Then `make_line` is not even
    /// called.
    pub fn admit(
        &self,
        callsite: Identifier,
        make_line: impl FnOnce() -> LogLine,
    ) -> Option<LogLine> {
        if let Some(period) = self.periods.lock().get_mut(&callsite)
            && period.count >= MAX_LINES_PER_PERIOD
        {
            period.count += 1;
            return None;
        }
        // Formatting runs other modules' code, and so happens outside the lock.
        let line = make_line();
        let mut periods = self.periods.lock();
        let period = periods.entry(callsite).or_insert_with(|| CallsitePeriod {
            began: Instant::now(),
            count: 0,
            last_written: line.clone(),
        });
        period.count += 1;
        period.last_written.clone_from(&line);
        Some(line)
    }

    /// Ends the periods that are over at `now`. Returns a line for each in which lines were held
    /// back.
    pub fn end_periods(&self, now: Instant) -> Vec<LogLine> {
        self.periods
            .lock()
            .extract_if(|_, period| now.duration_since(period.began) >= PERIOD)
            .filter(|(_, period)| period.count > MAX_LINES_PER_PERIOD)
            .map(|(_, period)| {
                period
                    .last_written
                    .into_summary(period.count - MAX_LINES_PER_PERIOD)
            })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use tracing::metadata::Kind;
    use tracing::{Callsite, Level};

    use super::*;

    #[test]
    fn repeats_are_counted_and_silence_no_other_message() {
        let noisy = tracing::callsite!(name: "noisy", kind: Kind::EVENT, fields:)
            .metadata()
            .callsite();
        let rare = tracing::callsite!(name: "rare", kind: Kind::EVENT, fields:)
            .metadata()
            .callsite();
        let line = || LogLine::new(Level::WARN, "again".to_owned());
        let limiter = RepeatLimiter::default();
        let began = Instant::now();
        let written = (0..1000).filter_map(|_| limiter.admit(noisy.clone(), line));
        assert_eq!(written.count(), 10);
        assert!(limiter.admit(rare, line).is_some());
        assert!(limiter.end_periods(began).is_empty());
        let summaries = limiter.end_periods(Instant::now() + PERIOD);
        let texts = summaries
            .iter()
            .map(|line| line.to_text(SystemTime::UNIX_EPOCH, false));
        assert_eq!(
            Vec::from_iter(texts),
            ["1970-01-01T00:00:00.000Z  WARN again suppressed=990\n"]
        );
        assert!(limiter.admit(noisy, line).is_some());
    }
}
