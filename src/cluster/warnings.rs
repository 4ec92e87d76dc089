//! Settings and clocks that are wrong in ways that cause no error. Each is logged when it is found, and is in the
//! cluster's status for as long as it holds.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::agent::{Agent, Seat};
use super::state::ClusterState;
use super::status::{Reports, survey};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The leader compares the nodes at every this many checks.
const CHECKS_PER_SURVEY: u32 = 10;
/// How long a warning outlasts its last sighting.
const LINGER: Duration = Duration::from_secs(25);
/// A change of the system's clock is over at once, but what it did to items' lifetimes is not.
const CLOCK_CHANGE_LINGER: Duration = Duration::from_secs(600);
/// In microseconds.
const MAX_CLOCK_DIFFERENCE: u64 = 5_000_000;
/// Between two nodes' memory for each unit of weight.
const MAX_UNEVENNESS: f64 = 2.0;
const MAX_WARNINGS: usize = 16;

/// The warnings that hold now, each with the time at which it lapses.
#[derive(Default)]
pub(super) struct Warnings(Mutex<BTreeMap<String, Moment>>);

impl Warnings {
    fn raise(&self, warning: String, linger: Duration) {
        let (mut all, now) = (self.0.lock(), clock::now());
        all.retain(|_, until| *until > now);
        if !all.contains_key(&warning) {
            if all.len() >= MAX_WARNINGS {
                return;
            }
            tracing::warn!("{warning}");
        }
        all.insert(warning, now + linger);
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

/// In the unit that `--memory` and `--max-item-size` would be given in.
fn size(bytes: u64) -> String {
    let unit = [(30, "G"), (20, "M"), (10, "K")]
        .into_iter()
        .find(|(shift, _)| bytes.trailing_zeros() >= *shift);
    unit.map_or_else(
        || bytes.to_string(),
        |(shift, unit)| format!("{}{unit}", bytes >> shift),
    )
}

/// `who` names the proxy. No node is named, so that all that have seen it say the same.
pub fn item_size_mismatch(who: &str, proxy: u64, nodes: u64) -> String {
    format!(
        "{who} has --max-item-size {}, and a node has {}, so the smaller is the limit. Give every process the same.",
        size(proxy),
        size(nodes)
    )
}

/// What only comparing the nodes' reports can show.
pub(super) fn compare(state: &ClusterState, reports: &Reports) -> Vec<String> {
    let mut warnings = Vec::new();
    let mut limits = BTreeMap::<u64, Vec<&str>>::new();
    let mut clocks = Vec::new();
    for (id, report) in reports {
        report
            .max_item
            .into_iter()
            .for_each(|limit| limits.entry(limit).or_default().push(state.addr(*id)));
        clocks.extend(report.system_time.map(|time| (time, state.addr(*id))));
    }
    if limits.len() > 1 {
        let groups = limits
            .iter()
            .map(|(limit, nodes)| format!("{} on {}", size(*limit), nodes.join(", ")));
        warnings.push(format!(
            "The nodes differ in --max-item-size ({}), so whether a large item can be stored depends on its key. \
             Give every process the same.",
            groups.collect::<Vec<_>>().join("; ")
        ));
    }
    warnings.extend(uneven_memory(state, reports));
    clocks.sort_unstable();
    if let Some(&(median, _)) = clocks.get(clocks.len().saturating_sub(1) / 2) {
        for (time, addr) in clocks
            .into_iter()
            .filter(|(time, _)| time.abs_diff(median) > MAX_CLOCK_DIFFERENCE)
        {
            warnings.push(format!(
                "The clock of {addr} is over 5 s {} the others', so items that are given an absolute expiry time there \
                 expire {}. Synchronise the machines' clocks.",
                if time > median { "ahead of" } else { "behind" },
                if time > median { "early" } else { "late" },
            ));
        }
    }
    warnings
}

fn uneven_memory(state: &ClusterState, reports: &Reports) -> Option<String> {
    let holders = reports.iter().filter_map(|(id, report)| {
        let member = state
            .members
            .get(id)
            .filter(|member| member.is_eligible())?;
        Some((report.memory as f64 / member.weight, member, report.memory))
    });
    let (least, small, small_memory) = holders
        .clone()
        .min_by(|left, right| left.0.total_cmp(&right.0))?;
    let (most, large, large_memory) = holders.max_by(|left, right| left.0.total_cmp(&right.0))?;
    (most > MAX_UNEVENNESS * least).then(|| {
        format!(
            "{} has {} of memory at weight {}, and {} has {} at weight {}, so the first evicts while the second has room. \
             Keep weights in proportion to --memory, with `hashmask cluster weight`.",
            small.profile.addr, size(small_memory), small.weight, large.profile.addr, size(large_memory), large.weight
        )
    })
}

fn machine_memory() -> Option<u64> {
    let info = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kibibytes = info
        .lines()
        .find_map(|line| line.strip_prefix("MemTotal:")?.strip_suffix("kB"))?;
    Some(kibibytes.trim().parse::<u64>().ok()? << 10)
}

impl Agent {
    /// For a proxy that has said what its limit on an item is.
    pub(super) fn compare_item_size(&self, proxy: u64, seen_at: Option<IpAddr>) {
        let own = self.host.limits().max_item;
        if proxy != own {
            let who = seen_at.map_or_else(
                || "A proxy".to_owned(),
                |ip| format!("A proxy on {}", ip.to_canonical()),
            );
            self.warnings
                .raise(item_size_mismatch(&who, proxy, own), LINGER);
        }
    }

    pub(super) async fn watch_for_mistakes(&self, seat: &Seat) -> Infallible {
        let (machine, mut correction, compared) = (machine_memory(), 0, Warnings::default());
        for check in (1..=CHECKS_PER_SURVEY).cycle() {
            self.check_memory(machine);
            self.check_clock(&mut correction);
            if let Some(state) = self.state() {
                self.check_founding_flags(&state);
                // These are only logged here: a status compares the nodes afresh.
                if check == CHECKS_PER_SURVEY && seat.leader.lock().is_some() {
                    let reports = survey(&self.peers, &state, false).await;
                    compare(&state, &reports)
                        .into_iter()
                        .for_each(|warning| compared.raise(warning, LINGER));
                }
            }
            sleep(CHECK_INTERVAL).await;
        }
        unreachable!("a cycle has no end")
    }

    fn check_memory(&self, machine: Option<u64>) {
        let memory = self.host.limits().memory;
        if let Some(machine) = machine.filter(|machine| memory > *machine) {
            let warning = format!(
                "{} has --memory {}, but its machine has only {}M, so it will swap or be killed before it evicts.",
                self.addr(),
                size(memory),
                machine >> 20
            );
            self.warnings.raise(warning, LINGER);
        }
    }

    /// `known` is the correction that was last warned of.
    fn check_clock(&self, known: &mut i64) {
        let correction = clock::correction();
        if correction.abs_diff(*known) > MAX_CLOCK_DIFFERENCE {
            let warning = format!(
                "The system clock of {} was set {} s {}. Absolute expiry times now follow it, but items that were given \
                 one before then expire by the old time.",
                self.addr(),
                (correction.abs_diff(*known) + 500_000) / 1_000_000,
                if correction > *known {
                    "forward"
                } else {
                    "back"
                },
            );
            self.warnings.raise(warning, CLOCK_CHANGE_LINGER);
            *known = correction;
        }
    }

    fn check_founding_flags(&self, state: &ClusterState) {
        // Each split has put 16 buckets in the place of one.
        let founded_with = (state.buckets.len() as u64).saturating_sub(15 * state.totals.splits);
        for (flag, given, actual) in [
            (
                "--backups",
                self.settings.backups.map(|backups| backups as u64),
                state.backups as u64,
            ),
            (
                "--buckets",
                self.settings.buckets.map(u64::from),
                founded_with,
            ),
        ] {
            if let Some(given) = given.filter(|given| *given != actual) {
                let warning = format!(
                    "{} has {flag} {given}, which is ignored: the cluster was founded with {actual}.",
                    self.addr()
                );
                self.warnings.raise(warning, LINGER);
            }
        }
    }
}
