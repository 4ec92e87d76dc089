//! A pool's figures, from its members'. A pool's counter is not the sum of what the members say now, which falls
//! when one restarts, leaves or is silent. It is the sum of every rise that has been seen in any of them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::fields::{self, Kind};
use super::{figure, numbers};
use crate::protocol::reply::stat;

/// How many members are remembered beyond those that answered last. One that is forgotten, and then returns
/// without having restarted, is counted a second time.
const MAX_ABSENT: usize = 4096;
/// Uptimes are whole seconds, by a clock that ticks once a second.
const UPTIME_SLACK: u64 = 2;

/// One member's answers.
pub struct Reading {
    pub address: String,
    /// The lines of plain `stats`.
    pub general: Vec<u8>,
    /// Those of the other group that was asked for, if any.
    pub group: Vec<u8>,
}

#[derive(Default)]
pub struct Ledger {
    totals: BTreeMap<String, u64>,
    members: BTreeMap<String, Member>,
}

/// What a member last said.
#[derive(Default)]
struct Member {
    recorded: Duration,
    pid: Option<u64>,
    uptime: Option<u64>,
    counters: BTreeMap<String, u64>,
    /// The pool's count of flushes, as far as this member shows it.
    flushes: Option<u64>,
}

impl Reading {
    fn general_figures(&self) -> impl Iterator<Item = (&str, Kind, u64)> {
        numbers(&self.general)
            .filter_map(|(name, value)| Some((name, fields::kind_of_general(name)?, value)))
    }

    fn class_figures(&self) -> impl Iterator<Item = (&str, Kind, u64)> {
        numbers(&self.group).map(|(name, value)| (name, fields::kind_in_class(name), value))
    }

    fn counters(&self) -> impl Iterator<Item = (&str, u64)> {
        let figures = self.general_figures().chain(self.class_figures());
        figures
            .filter(|(_, kind, _)| matches!(kind, Kind::Counter | Kind::Flushes))
            .map(|(name, _, value)| (name, value))
    }
}

impl Member {
    /// Whether its counters have started from zero since: it has restarted, or was itself sent `stats reset`.
    fn has_started_over(&self, reading: &Reading, asked: Duration) -> bool {
        let elapsed = asked.saturating_sub(self.recorded).as_secs();
        let is_young = self
            .uptime
            .zip(figure(&reading.general, "uptime"))
            .is_some_and(|(was, uptime)| {
                uptime <= elapsed + UPTIME_SLACK
                    && uptime.saturating_add(UPTIME_SLACK) < was.saturating_add(elapsed)
            });
        let has_fallen =
            |(name, value): (&str, u64)| self.counters.get(name).is_some_and(|was| *was > value);
        is_young
            || self.pid != figure(&reading.general, "pid")
            || reading.counters().any(has_fallen)
    }
}

impl Ledger {
    /// Takes in the answers to questions that were `asked` at some time before `now`.
    pub fn record(&mut self, readings: &[Reading], asked: Duration, now: Duration) {
        let mut newcomers = Vec::new();
        for reading in readings {
            let member = self.members.entry(reading.address.clone()).or_default();
            if !member.counters.is_empty() && member.has_started_over(reading, asked) {
                // Two questions overlapped, so this answer may merely be the older.
                if asked <= member.recorded {
                    continue;
                }
                member.counters.clear();
            }
            member.recorded = now;
            member.pid = figure(&reading.general, "pid");
            member.uptime = figure(&reading.general, "uptime");
            for (name, value) in reading.counters() {
                let was = member.counters.insert(name.to_owned(), value).unwrap_or(0);
                let rise = value.saturating_sub(was);
                let total = self.totals.entry(name.to_owned()).or_default();
                match (name, &mut member.flushes) {
                    ("cmd_flush", Some(flushes)) => {
                        *flushes = flushes.saturating_add(rise);
                        *total = (*flushes).max(*total);
                    }
                    ("cmd_flush", None) => {
                        *total = value.max(*total);
                        newcomers.push(&reading.address);
                    }
                    _ => *total = total.saturating_add(rise),
                }
            }
        }
        let flushes = self.totals.get("cmd_flush").copied();
        for address in newcomers {
            self.members
                .entry(address.clone())
                .and_modify(|member| member.flushes = flushes);
        }
        self.forget_beyond(readings.len() + MAX_ABSENT);
    }

    fn forget_beyond(&mut self, limit: usize) {
        while self.members.len() > limit
            && let Some((oldest, _)) = self
                .members
                .iter()
                .min_by_key(|(_, member)| member.recorded)
        {
            self.members.remove(&oldest.clone());
        }
    }

    /// Counts from zero again.
    pub fn reset(&mut self) {
        self.totals.values_mut().for_each(|total| *total = 0);
        self.members
            .values_mut()
            .for_each(|member| member.flushes = Some(0));
    }

    /// The pool's lines of plain `stats`. The readings have been recorded.
    pub fn general(&self, readings: &[Reading]) -> Vec<u8> {
        let always = fields::ALWAYS
            .split(' ')
            .filter_map(|name| Some((name, fields::kind_of_general(name)?, 0)));
        let counted = self.totals.keys().filter(|name| !name.contains(':'));
        let counted = counted.map(|name| (name.as_str(), Kind::Counter, 0));
        self.combine(
            always
                .chain(counted)
                .chain(readings.iter().flat_map(Reading::general_figures)),
        )
    }

    /// Its lines of `stats items` or `stats slabs`, for the classes that some member has now.
    pub fn classes(&self, readings: &[Reading]) -> Vec<u8> {
        self.combine(readings.iter().flat_map(Reading::class_figures))
    }

    fn combine<'a>(&self, figures: impl Iterator<Item = (&'a str, Kind, u64)>) -> Vec<u8> {
        // By slab class, with the figures that have none last.
        let mut pooled: BTreeMap<(u32, &str), u64> = BTreeMap::new();
        for (name, kind, value) in figures {
            let class = name
                .split(':')
                .find_map(|part| part.parse().ok())
                .unwrap_or(u32::MAX);
            let so_far = pooled.entry((class, name)).or_default();
            *so_far = match kind {
                Kind::Counter | Kind::Flushes => self.totals.get(name).copied().unwrap_or(0),
                Kind::Sum => so_far.saturating_add(value),
                Kind::Largest => value.max(*so_far),
            };
        }
        let classes: BTreeSet<u32> = pooled
            .keys()
            .map(|key| key.0)
            .filter(|class| *class != u32::MAX)
            .collect();
        let mut out = Vec::new();
        for ((_, name), value) in pooled {
            stat(
                &mut out,
                name,
                if name == "active_slabs" {
                    classes.len() as u64
                } else {
                    value
                },
            );
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::super::text;
    use super::*;

    fn reading(address: &str, general: &[&str]) -> Reading {
        Reading {
            address: address.to_owned(),
            general: text(general),
            group: Vec::new(),
        }
    }

    /// The pool's figure after readings that were asked for and answered at this second.
    fn after(ledger: &mut Ledger, second: u64, readings: &[Reading], name: &str) -> u64 {
        ledger.record(
            readings,
            Duration::from_secs(second),
            Duration::from_secs(second),
        );
        figure(&ledger.general(readings), name).unwrap()
    }

    #[test]
    fn a_pool_adds_only_what_adds_up() {
        let mut readings = [
            reading("a", &["pid 7", "bytes 2", "hash_power_level 16"]),
            reading("b", &["bytes 5"]),
        ];
        readings[0].group = text(&[
            "2:chunk_size 120",
            "2:used_chunks 1",
            "10:get_hits 4",
            "active_slabs 2",
        ]);
        readings[1].group = text(&["2:chunk_size 120", "2:used_chunks 2", "active_slabs 1"]);
        let mut ledger = Ledger::default();
        assert_eq!(after(&mut ledger, 1, &readings, "bytes"), 7);
        let general = ledger.general(&readings);
        assert_eq!(
            (
                figure(&general, "pid"),
                figure(&general, "hash_power_level")
            ),
            (None, Some(16))
        );
        let slabs = [
            "2:chunk_size 120",
            "2:used_chunks 3",
            "10:get_hits 4",
            "active_slabs 2",
        ];
        assert_eq!(ledger.classes(&readings), text(&slabs));
    }

    #[test]
    fn a_member_that_is_silent_keeps_its_counts_and_loses_its_items() {
        let member =
            |address, gets: u64| reading(address, &[&format!("cmd_get {gets}"), "curr_items 4"]);
        let mut ledger = Ledger::default();
        assert_eq!(
            after(
                &mut ledger,
                1,
                &[member("a", 10), member("b", 20)],
                "cmd_get"
            ),
            30
        );
        assert_eq!(after(&mut ledger, 2, &[member("a", 11)], "cmd_get"), 31);
        assert_eq!(after(&mut ledger, 3, &[member("a", 11)], "curr_items"), 4);
        assert_eq!(after(&mut ledger, 4, &[], "cmd_get"), 31);
        assert_eq!(
            after(
                &mut ledger,
                5,
                &[member("a", 11), member("b", 25)],
                "cmd_get"
            ),
            36
        );
    }

    #[test]
    fn a_restart_is_seen_by_a_fall_a_new_pid_or_a_short_uptime() {
        for (later, total) in [
            (["pid 1", "uptime 160", "cmd_get 12"], 12),
            // Its clock stood still, which is no restart.
            (["pid 1", "uptime 101", "cmd_get 12"], 12),
            (["pid 1", "uptime 160", "cmd_get 3"], 13),
            (["pid 2", "uptime 160", "cmd_get 12"], 22),
            (["pid 1", "uptime 50", "cmd_get 12"], 22),
        ] {
            let mut ledger = Ledger::default();
            after(
                &mut ledger,
                1,
                &[reading("a", &["pid 1", "uptime 100", "cmd_get 10"])],
                "cmd_get",
            );
            assert_eq!(
                after(&mut ledger, 61, &[reading("a", &later)], "cmd_get"),
                total,
                "{later:?}"
            );
        }
    }

    #[test]
    fn an_answer_that_was_overtaken_is_no_restart() {
        let mut ledger = Ledger::default();
        after(&mut ledger, 2, &[reading("a", &["cmd_get 11"])], "cmd_get");
        ledger.record(
            &[reading("a", &["cmd_get 10"])],
            Duration::from_secs(1),
            Duration::from_secs(3),
        );
        assert_eq!(
            after(&mut ledger, 4, &[reading("a", &["cmd_get 12"])], "cmd_get"),
            12
        );
    }

    #[test]
    fn a_flush_counts_once_whoever_shows_it() {
        let member = |address, flushes: u64| reading(address, &[&format!("cmd_flush {flushes}")]);
        let mut ledger = Ledger::default();
        for (second, readings, total) in [
            (1, vec![member("a", 3), member("b", 1)], 3),
            (2, vec![member("a", 4)], 4),
            (3, vec![member("a", 4), member("b", 2), member("c", 0)], 4),
            (4, vec![member("c", 1)], 5),
        ] {
            assert_eq!(after(&mut ledger, second, &readings, "cmd_flush"), total);
        }
        ledger.reset();
        assert_eq!(after(&mut ledger, 5, &[member("c", 2)], "cmd_flush"), 1);
    }

    #[test]
    fn members_that_have_left_are_remembered_within_a_limit() {
        let mut ledger = Ledger::default();
        for second in 1..MAX_ABSENT as u64 + 10 {
            assert_eq!(
                after(
                    &mut ledger,
                    second,
                    &[reading(&second.to_string(), &["cmd_get 1"])],
                    "cmd_get"
                ),
                second
            );
        }
        assert_eq!(ledger.members.len(), MAX_ABSENT + 1);
        assert!(!ledger.members.contains_key("1"));
    }
}
