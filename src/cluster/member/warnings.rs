//! Watches for settings and clocks that are wrong in ways that cause no error. Each warning is
//! logged when it is found, and is in the cluster's status for as long as it holds.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt::Display;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::applied::AppliedState;
use super::local::LocalMember;
use super::node::LocalNode;
use super::session::ClusterSession;
use crate::cluster::rpc::{ControlClient, NodeReports};
use crate::cluster::state::ClusterState;
use crate::cluster::status::{compare_nodes, format_size};
use crate::metrics::process::machine_memory;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The leader compares the nodes with each other once in this many checks.
const CHECKS_PER_COMPARISON: u32 = 10;
/// How long a warning lasts after it was last raised.
const WARNING_LIFETIME: Duration = Duration::from_secs(25);
/// A step of the system's clock is over at once, but its effect on items' lifetimes is not.
const CLOCK_STEP_WARNING_LIFETIME: Duration = Duration::from_secs(600);
/// The largest step of the system's clock that is not warned of.
const MAX_CLOCK_STEP_MICROS: u64 = 5_000_000;
const MAX_WARNINGS: usize = 16;

/// The warnings that hold now, each with the time at which it ends.
#[derive(Default)]
pub struct ActiveWarnings(Mutex<BTreeMap<String, Moment>>);

impl ActiveWarnings {
    /// Logs the warning, unless it already holds.
    pub fn raise(&self, warning: String) {
        self.raise_for(warning, WARNING_LIFETIME);
    }

    fn raise_for(&self, warning: String, lifetime: Duration) {
        let mut warnings = self.0.lock();
        let now = clock::now();
        warnings.retain(|_, until| *until > now);
        if !warnings.contains_key(&warning) {
            if warnings.len() >= MAX_WARNINGS {
                return;
            }
            tracing::warn!("{warning}");
        }
        warnings.insert(warning, now + lifetime);
    }

    pub fn list(&self) -> Vec<String> {
        let now = clock::now();
        self.0
            .lock()
            .iter()
            .filter(|(_, until)| **until > now)
            .map(|(warning, _)| warning.clone())
            .collect()
    }
}

pub struct SettingsMonitor<'a> {
    local: &'a LocalMember,
    node: &'a dyn LocalNode,
    applied: &'a AppliedState,
    client: &'a ControlClient,
    warnings: &'a ActiveWarnings,
}

impl<'a> SettingsMonitor<'a> {
    pub fn new(
        local: &'a LocalMember,
        node: &'a dyn LocalNode,
        applied: &'a AppliedState,
        client: &'a ControlClient,
        warnings: &'a ActiveWarnings,
    ) -> Self {
        Self {
            local,
            node,
            applied,
            client,
            warnings,
        }
    }

    pub async fn run(self, session: &ClusterSession) -> Infallible {
        let machine_memory = machine_memory();
        let mut reported_correction = 0;
        // These are only logged, and not reported: each status compares the nodes afresh.
        let mismatches = ActiveWarnings::default();
        loop {
            for check in 1..=CHECKS_PER_COMPARISON {
                if let Some(machine_memory) = machine_memory {
                    self.check_memory(machine_memory);
                }
                self.check_clock(&mut reported_correction);
                if let Some(state) = self.applied.get() {
                    self.check_founding_flags(&state);
                    if check == CHECKS_PER_COMPARISON && session.leadership().is_leading() {
                        let reports = NodeReports::collect(self.client, &state, false).await;
                        for warning in compare_nodes(&state, &reports) {
                            mismatches.raise(warning);
                        }
                    }
                }
                sleep(CHECK_INTERVAL).await;
            }
        }
    }

    fn check_memory(&self, machine_memory: u64) {
        let memory = self.node.limits().memory;
        if memory > machine_memory {
            self.warnings.raise(format!(
                "{} has --memory {}, but its machine has only {}M, so it will swap or be killed \
                 before it evicts.",
                self.local.addr(),
                format_size(memory),
                machine_memory >> 20
            ));
        }
    }

    /// `reported` is the clock's correction as of the last such warning.
    fn check_clock(&self, reported: &mut i64) {
        let correction = clock::correction();
        let step = correction.abs_diff(*reported);
        if step <= MAX_CLOCK_STEP_MICROS {
            return;
        }
        let seconds = (step + 500_000) / 1_000_000;
        let direction = if correction > *reported {
            "forward"
        } else {
            "back"
        };
        let warning = format!(
            "The system clock of {} was set {seconds} s {direction}. Absolute expiry times now \
             follow it, but items that were given one before then expire by the old time.",
            self.local.addr(),
        );
        self.warnings
            .raise_for(warning, CLOCK_STEP_WARNING_LIFETIME);
        *reported = correction;
    }

    fn check_founding_flags(&self, state: &ClusterState) {
        let settings = self.local.settings();
        if let Some(backups) = settings.backups {
            self.check_founding_flag("--backups", backups, state.backups);
        }
        // After `cluster set lease`, the flag is expected to differ.
        if let Some(millis) = settings.lease.filter(|_| state.lease.since == 0) {
            let [given, actual] = [millis, state.lease.millis].map(|millis| format!("{millis}ms"));
            self.check_founding_flag("--lease", given, actual);
        }
        if let Some(buckets) = settings.buckets {
            // Each split has put 16 buckets in the place of one.
            let founded_with =
                (state.buckets.len() as u64).saturating_sub(15 * state.totals.splits);
            self.check_founding_flag("--buckets", buckets.into(), founded_with);
        }
    }

    fn check_founding_flag<T: PartialEq + Display>(&self, flag: &str, given: T, actual: T) {
        if given != actual {
            self.warnings.raise(format!(
                "{} has {flag} {given}, which is ignored: the cluster was founded with {actual}.",
                self.local.addr()
            ));
        }
    }
}
