//! A pool's figures, from its members'. A pool's counter is not the sum of what the members say
//! now, which falls when one restarts, leaves or is silent. It is the sum of every rise that has
//! been seen in any of them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::fields::{self, Aggregation};
use super::lines::{figure, numbers};
use crate::protocol::reply::stat;

/// How many members are remembered beyond those that answered last. A member that is forgotten, and
/// then returns without having restarted, is counted a second time.
const MAX_ABSENT: usize = 4096;
/// Uptimes are whole seconds, by a clock that ticks once a second.
const UPTIME_SLACK: u64 = 2;
const FLUSHES: &str = "cmd_flush";
/// In place of a slab class, so that figures without one sort last.
const NO_CLASS: u32 = u32::MAX;

/// One member's answers.
pub struct MemberStats {
    pub address: String,
    /// The lines of plain `stats`.
    pub general: Vec<u8>,
    /// The lines of the other group that was asked for, if any.
    pub group: Vec<u8>,
}

#[derive(Default)]
pub struct PoolTotals {
    totals: BTreeMap<String, u64>,
    members: BTreeMap<String, MemberHistory>,
}

/// What a member last said.
#[derive(Default)]
struct MemberHistory {
    recorded: Duration,
    pid: Option<u64>,
    uptime: Option<u64>,
    counters: BTreeMap<String, u64>,
    /// The pool's count of flushes, as far as this member shows it.
    flushes: Option<u64>,
}

impl MemberStats {
    fn general_figures(&self) -> impl Iterator<Item = (&str, Aggregation, u64)> {
        numbers(&self.general)
            .filter_map(|(name, value)| Some((name, fields::aggregation_of_general(name)?, value)))
    }

    fn class_figures(&self) -> impl Iterator<Item = (&str, Aggregation, u64)> {
        numbers(&self.group).map(|(name, value)| (name, fields::aggregation_in_class(name), value))
    }

    fn counters(&self) -> impl Iterator<Item = (&str, u64)> {
        let figures = self.general_figures().chain(self.class_figures());
        figures
            .filter(|(_, aggregation, _)| {
                matches!(aggregation, Aggregation::Counter | Aggregation::Flushes)
            })
            .map(|(name, _, value)| (name, value))
    }
}

impl MemberHistory {
    /// Whether the member's counters have started from zero since its last answer: it has
    /// restarted, or was itself sent `stats reset`.
    fn has_started_over(&self, answer: &MemberStats, asked: Duration) -> bool {
        let elapsed = asked.saturating_sub(self.recorded).as_secs();
        let is_uptime_short = self
            .uptime
            .zip(figure(&answer.general, "uptime"))
            .is_some_and(|(was, uptime)| {
                uptime <= elapsed + UPTIME_SLACK
                    && uptime.saturating_add(UPTIME_SLACK) < was.saturating_add(elapsed)
            });
        let has_fallen =
            |(name, value): (&str, u64)| self.counters.get(name).is_some_and(|was| *was > value);
        is_uptime_short
            || self.pid != figure(&answer.general, "pid")
            || answer.counters().any(has_fallen)
    }
}

impl PoolTotals {
    /// Adds the answers to requests that were sent at the time `asked`, and answered by `now`.
    pub fn record(&mut self, answers: &[MemberStats], asked: Duration, now: Duration) {
        let mut first_seen = Vec::new();
        for answer in answers {
            let member = self.members.entry(answer.address.clone()).or_default();
            if !member.counters.is_empty() && member.has_started_over(answer, asked) {
                // Two requests overlapped, so this answer may merely be the older.
                if asked <= member.recorded {
                    continue;
                }
                member.counters.clear();
            }
            member.recorded = now;
            member.pid = figure(&answer.general, "pid");
            member.uptime = figure(&answer.general, "uptime");
            for (name, value) in answer.counters() {
                let previous = member.counters.insert(name.to_owned(), value).unwrap_or(0);
                let rise = value.saturating_sub(previous);
                let total = self.totals.entry(name.to_owned()).or_default();
                if name != FLUSHES {
                    *total = total.saturating_add(rise);
                } else if let Some(flushes) = &mut member.flushes {
                    *flushes = flushes.saturating_add(rise);
                    *total = (*flushes).max(*total);
                } else {
                    *total = value.max(*total);
                    first_seen.push(&answer.address);
                }
            }
        }
        // A new member's later flushes count on from the pool's total.
        let flushes = self.totals.get(FLUSHES).copied();
        for address in first_seen {
            if let Some(member) = self.members.get_mut(address) {
                member.flushes = flushes;
            }
        }
        self.forget_beyond(answers.len() + MAX_ABSENT);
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
        for total in self.totals.values_mut() {
            *total = 0;
        }
        for member in self.members.values_mut() {
            member.flushes = Some(0);
        }
    }

    /// The pool's lines of plain `stats`. The answers must have been recorded.
    pub fn general(&self, answers: &[MemberStats]) -> Vec<u8> {
        let always = fields::ALWAYS
            .split(' ')
            .filter_map(|name| Some((name, fields::aggregation_of_general(name)?, 0)));
        let counted = self.totals.keys().filter(|name| !name.contains(':'));
        let counted = counted.map(|name| (name.as_str(), Aggregation::Counter, 0));
        self.combine(
            always
                .chain(counted)
                .chain(answers.iter().flat_map(MemberStats::general_figures)),
        )
    }

    /// The pool's lines of `stats items` or `stats slabs`, for the classes that some member has
    /// now.
    pub fn classes(&self, answers: &[MemberStats]) -> Vec<u8> {
        self.combine(answers.iter().flat_map(MemberStats::class_figures))
    }

    fn combine<'a>(&self, figures: impl Iterator<Item = (&'a str, Aggregation, u64)>) -> Vec<u8> {
        // By slab class and name.
        let mut pooled: BTreeMap<(u32, &str), u64> = BTreeMap::new();
        for (name, aggregation, value) in figures {
            let class = name
                .split(':')
                .find_map(|part| part.parse().ok())
                .unwrap_or(NO_CLASS);
            let so_far = pooled.entry((class, name)).or_default();
            *so_far = match aggregation {
                Aggregation::Counter | Aggregation::Flushes => {
                    self.totals.get(name).copied().unwrap_or(0)
                }
                Aggregation::Sum => so_far.saturating_add(value),
                Aggregation::Largest => value.max(*so_far),
            };
        }
        let classes: BTreeSet<u32> = pooled
            .keys()
            .map(|key| key.0)
            .filter(|class| *class != NO_CLASS)
            .collect();
        let mut out = Vec::new();
        for ((_, name), value) in pooled {
            match name {
                "active_slabs" => stat(&mut out, name, classes.len()),
                _ => stat(&mut out, name, value),
            }
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::super::lines::text;
    use super::*;

    fn answer(address: &str, general: &[&str]) -> MemberStats {
        MemberStats {
            address: address.to_owned(),
            general: text(general),
            group: Vec::new(),
        }
    }

    /// The pool's figure after answers that were asked for and answered at this second.
    fn after(totals: &mut PoolTotals, second: u64, answers: &[MemberStats], name: &str) -> u64 {
        totals.record(
            answers,
            Duration::from_secs(second),
            Duration::from_secs(second),
        );
        figure(&totals.general(answers), name).unwrap()
    }

    #[test]
    fn a_pool_adds_only_what_adds_up() {
        let mut answers = [
            answer("a", &["pid 7", "bytes 2", "hash_power_level 16"]),
            answer("b", &["bytes 5"]),
        ];
        answers[0].group = text(&[
            "2:chunk_size 120",
            "2:used_chunks 1",
            "10:get_hits 4",
            "active_slabs 2",
        ]);
        answers[1].group = text(&["2:chunk_size 120", "2:used_chunks 2", "active_slabs 1"]);
        let mut totals = PoolTotals::default();
        assert_eq!(after(&mut totals, 1, &answers, "bytes"), 7);
        let general = totals.general(&answers);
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
        assert_eq!(totals.classes(&answers), text(&slabs));
    }

    #[test]
    fn a_member_that_is_silent_keeps_its_counts_and_loses_its_items() {
        let member =
            |address, gets: u64| answer(address, &[&format!("cmd_get {gets}"), "curr_items 4"]);
        let mut totals = PoolTotals::default();
        assert_eq!(
            after(
                &mut totals,
                1,
                &[member("a", 10), member("b", 20)],
                "cmd_get"
            ),
            30
        );
        assert_eq!(after(&mut totals, 2, &[member("a", 11)], "cmd_get"), 31);
        assert_eq!(after(&mut totals, 3, &[member("a", 11)], "curr_items"), 4);
        assert_eq!(after(&mut totals, 4, &[], "cmd_get"), 31);
        assert_eq!(
            after(
                &mut totals,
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
            let mut totals = PoolTotals::default();
            after(
                &mut totals,
                1,
                &[answer("a", &["pid 1", "uptime 100", "cmd_get 10"])],
                "cmd_get",
            );
            assert_eq!(
                after(&mut totals, 61, &[answer("a", &later)], "cmd_get"),
                total,
                "{later:?}"
            );
        }
    }

    #[test]
    fn an_answer_that_was_overtaken_is_no_restart() {
        let mut totals = PoolTotals::default();
        after(&mut totals, 2, &[answer("a", &["cmd_get 11"])], "cmd_get");
        totals.record(
            &[answer("a", &["cmd_get 10"])],
            Duration::from_secs(1),
            Duration::from_secs(3),
        );
        assert_eq!(
            after(&mut totals, 4, &[answer("a", &["cmd_get 12"])], "cmd_get"),
            12
        );
    }

    #[test]
    fn a_flush_counts_once_whoever_shows_it() {
        let member = |address, flushes: u64| answer(address, &[&format!("cmd_flush {flushes}")]);
        let mut totals = PoolTotals::default();
        for (second, answers, total) in [
            (1, vec![member("a", 3), member("b", 1)], 3),
            (2, vec![member("a", 4)], 4),
            (3, vec![member("a", 4), member("b", 2), member("c", 0)], 4),
            (4, vec![member("c", 1)], 5),
        ] {
            assert_eq!(after(&mut totals, second, &answers, "cmd_flush"), total);
        }
        totals.reset();
        assert_eq!(after(&mut totals, 5, &[member("c", 2)], "cmd_flush"), 1);
    }

    #[test]
    fn members_that_have_left_are_remembered_within_a_limit() {
        let mut totals = PoolTotals::default();
        for second in 1..MAX_ABSENT as u64 + 10 {
            assert_eq!(
                after(
                    &mut totals,
                    second,
                    &[answer(&second.to_string(), &["cmd_get 1"])],
                    "cmd_get"
                ),
                second
            );
        }
        assert_eq!(totals.members.len(), MAX_ABSENT + 1);
        assert!(!totals.members.contains_key("1"));
    }
}
