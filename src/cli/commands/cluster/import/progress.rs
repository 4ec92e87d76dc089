//! Shows a copy's progress on standard error: as a bar on a terminal, and otherwise as a line from
//! time to time.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use humantime::format_duration;
use indicatif::style::TemplateError;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::cli::commands::cluster::status_text::copied_keys;
use crate::cli::output::eprint;
use crate::cluster::status::{ImportStatus, OldServerState};

const TEMPLATE: &str = "{bar:16} {wide_msg}";
const LINE_INTERVAL: Duration = Duration::from_secs(2);
/// The rate is that of this much of the past.
const RATE_WINDOW: Duration = Duration::from_secs(5);
/// The rate of a shorter time is mostly noise.
const MIN_RATE_WINDOW: Duration = Duration::from_millis(500);

/// The bar is cleared when this is dropped.
pub struct CopyProgress {
    bar: ProgressBar,
    meter: RateMeter,
    next_line: Duration,
    /// By address, what each server was last said to wait for.
    problems: BTreeMap<String, String>,
}

impl CopyProgress {
    pub fn new() -> Result<Self, TemplateError> {
        let bar = ProgressBar::new(1).with_style(ProgressStyle::with_template(TEMPLATE)?);
        Ok(Self {
            bar: bar.with_finish(ProgressFinish::AndClear),
            meter: RateMeter::default(),
            next_line: LINE_INTERVAL,
            problems: BTreeMap::new(),
        })
    }

    pub fn show(&mut self, import: &ImportStatus) {
        for server in &import.servers {
            let addr = &server.addr;
            if let Some(problem) = &server.problem
                && self.problems.insert(addr.clone(), problem.clone()).as_ref() != Some(problem)
            {
                let line = format!("The copy of {addr} is waiting: {problem}.");
                self.bar.suspend(|| eprint(line));
            }
        }
        let now = self.bar.elapsed();
        let summary = summary(import, self.meter.measure(now, import.copied));
        if !self.bar.is_hidden() {
            // A bar of no length is drawn full.
            self.bar.set_length(import.expected.max(1));
            self.bar.set_position(import.copied);
            self.bar.set_message(summary);
        } else if now >= self.next_line {
            self.next_line = now + LINE_INTERVAL;
            eprint(summary);
        }
    }
}

/// `rate` is in keys a second.
fn summary(import: &ImportStatus, rate: Option<f64>) -> String {
    let keys = copied_keys(import);
    let mut servers = import.servers.iter();
    let waiting = servers.clone().filter(|server| server.problem.is_some());
    let pace = match (rate, waiting.count()) {
        (Some(rate), 0) if rate > 0.0 => {
            let left = import.expected.saturating_sub(import.copied) as f64 / rate;
            let left = format_duration(Duration::from_secs(left.ceil() as u64));
            format!("{rate:.0}/s, {left} left")
        }
        (_, 0) if servers.any(|server| server.state == OldServerState::Listing) => {
            format!("{} listed", import.listed)
        }
        (None, 0) => return keys,
        (Some(_), 0) => "stalled; see `cluster status`".to_owned(),
        // There is no telling how long a server will wait.
        (rate, waiting) => format!(
            "{:.0}/s, waiting for {waiting} of {} servers",
            rate.unwrap_or_default(),
            import.servers.len()
        ),
    };
    format!("{keys}, {pace}")
}

/// Recent readings of a count, each with its time, oldest first.
#[derive(Default)]
struct RateMeter(VecDeque<(Duration, u64)>);

impl RateMeter {
    /// Takes a reading, and returns by how much the count has lately risen in a second.
    fn measure(&mut self, now: Duration, count: u64) -> Option<f64> {
        let readings = &mut self.0;
        // A new leader goes on from an earlier count, and a copy can start over.
        if readings.back().is_some_and(|(_, last)| count < *last) {
            readings.clear();
        }
        readings.push_back((now, count));
        let is_too_old = |(time, _): &(Duration, u64)| *time + RATE_WINDOW <= now;
        while readings.get(1).is_some_and(is_too_old) {
            readings.pop_front();
        }
        let (since, first) = readings[0];
        let span = now.saturating_sub(since);
        // A slow copy stands still for moments, which is no stall.
        let needed = if count == first {
            RATE_WINDOW
        } else {
            MIN_RATE_WINDOW
        };
        (span >= needed).then(|| (count - first) as f64 / span.as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::ImportPhase;
    use crate::cluster::status::OldServerStatus;

    #[test]
    fn the_rate_is_of_the_last_seconds_and_outlives_a_count_that_falls() {
        let mut meter = RateMeter::default();
        let mut measure = |second, count| meter.measure(Duration::from_secs(second), count);
        assert_eq!(measure(0, 7000), None, "an earlier run copied these");
        assert_eq!(measure(1, 7000), None);
        assert_eq!(measure(2, 7200), Some(100.0));
        assert_eq!(measure(7, 12_200), Some(1000.0));
        assert_eq!(measure(12, 12_200), Some(0.0));
        assert_eq!(measure(13, 50), None);
        assert_eq!(measure(14, 80), Some(30.0));
    }

    #[test]
    fn a_summary_gives_the_time_left_only_while_nothing_waits() {
        let pace = |state, problem: Option<&str>, rate| {
            let import = ImportStatus {
                phase: ImportPhase::Copy,
                listed: 900,
                copied: 250,
                expected: 1000,
                rate: None,
                servers: vec![OldServerStatus {
                    addr: "old:1".to_owned(),
                    state,
                    listed: 900,
                    copied: 250,
                    problem: problem.map(str::to_owned),
                }],
            };
            let summary = summary(&import, rate);
            let pace = summary.strip_prefix("250 of 1000 keys (25%)").unwrap();
            pace.to_owned()
        };
        use OldServerState::{Copying, Listing, Waiting};
        assert_eq!(pace(Copying, None, None), "");
        assert_eq!(pace(Copying, None, Some(10.0)), ", 10/s, 1m 15s left");
        assert_eq!(pace(Listing, None, Some(0.0)), ", 900 listed");
        assert!(pace(Copying, None, Some(0.0)).starts_with(", stalled"));
        assert_eq!(
            pace(Waiting, Some("busy"), Some(10.0)),
            ", 10/s, waiting for 1 of 1 servers"
        );
    }
}
