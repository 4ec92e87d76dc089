//! Small histories, written out, that show where the checker draws each line.

use std::time::Duration;

use super::history::{ClientHistory, Conditions};
use super::import::ImportTimeline;
use super::model::{Exchange, KeyReply};
use super::timing::TimeRange;
use super::transitions::{NodeSample, TransitionLog};
use crate::placement::Bucket;
use crate::simulation::failure::Anomaly::{self, *};
use crate::simulation::failure::RunFailure;
use crate::simulation::hooks::Clocks;
use crate::simulation::workload::{KeyRequest, Workload};

/// When a request was sent in milliseconds, the request, and its reply.
type Line = (u64, KeyRequest, KeyReply);

fn reply(line: &str) -> KeyReply {
    KeyReply::Line(line.to_owned())
}

fn set(at: u64, value: u64, lifetime: u32) -> Line {
    let value = value.to_string();
    (at, KeyRequest::Set { value, lifetime }, reply("STORED"))
}

fn flush(at: u64, delay: u32) -> Line {
    (at, KeyRequest::Flush { delay }, reply("OK"))
}

fn hit(at: u64, value: u64) -> Line {
    let found = KeyReply::Hit {
        value: value.to_string(),
        token: value,
    };
    (at, KeyRequest::Get, found)
}

fn miss(at: u64) -> Line {
    (at, KeyRequest::Get, reply("END"))
}

fn unknown((at, request, _): Line) -> Line {
    (at, request, KeyReply::OutcomeUnknown)
}

struct Judge {
    allows_eviction: bool,
    clocks: Clocks,
    /// When the key gets a new primary, in milliseconds.
    moves: &'static [u64],
    /// When an import's `copy` and `rollback` are given in turn, in milliseconds. Each takes 100.
    import: Option<&'static [u64]>,
}

const STRICT: Judge = Judge {
    allows_eviction: false,
    clocks: Clocks::Differ,
    moves: &[],
    import: None,
};

fn import_timeline(commands: &[u64]) -> ImportTimeline {
    let mut timeline = ImportTimeline::default();
    for (index, at) in commands.iter().enumerate() {
        let during = TimeRange {
            earliest: Duration::from_millis(*at),
            latest: Duration::from_millis(at + 100),
        };
        match index % 2 {
            0 => timeline.note_copy(during),
            _ => timeline.note_rollback(during),
        }
    }
    timeline
}

impl Judge {
    /// What is wrong with one client's history, in which every reply takes a millisecond.
    fn anomaly(&self, lines: &[Line]) -> Option<Anomaly> {
        let mut history = ClientHistory::default();
        for (sequence, (at, request, reply)) in (1..).zip(lines.iter().cloned()) {
            let answered = match reply {
                KeyReply::OutcomeUnknown => Duration::MAX,
                _ => Duration::from_millis(at + 1),
            };
            let sent = Duration::from_millis(at);
            history.record(
                0,
                Exchange {
                    client: 0,
                    sequence,
                    request,
                    reply,
                    sent,
                    answered,
                },
            );
        }
        let import = self.import.map(import_timeline);
        let conditions = Conditions {
            allows_eviction: self.allows_eviction,
            clocks: self.clocks,
            transitions: &self.transitions(),
            import: import.as_ref(),
        };
        match history.check(&conditions) {
            Ok(_) => None,
            Err(RunFailure::NotLinearizable { anomaly, .. }) => Some(anomaly),
            Err(other) => panic!("{other}"),
        }
    }

    fn transitions(&self) -> TransitionLog {
        let mut log = TransitionLog::new(Workload::LOSSLESS);
        let mut sample = |at: u64, machine: usize| {
            let primary = NodeSample {
                process: (machine, 0),
                is_paused: false,
                primary_buckets: Bucket::all(1).collect(),
            };
            log.add_sample(Duration::from_millis(at), &[primary], true);
        };
        for (machine, at) in self.moves.iter().enumerate() {
            sample(at - 20, machine);
            sample(*at, machine + 1);
        }
        log
    }
}

#[test]
fn eviction_explains_a_miss_but_no_old_value() {
    let evicting = Judge {
        allows_eviction: true,
        ..STRICT
    };
    let lost = [set(0, 1, 0), miss(10)];
    assert_eq!(STRICT.anomaly(&lost), Some(UnexplainedMiss));
    assert_eq!(evicting.anomaly(&lost), None);
    let returned = [set(0, 1, 0), miss(10), hit(20, 1)];
    assert_eq!(evicting.anomaly(&returned), Some(WrongValue));
    let old = [set(0, 1, 0), set(10, 2, 0), hit(20, 1)];
    assert_eq!(evicting.anomaly(&old), Some(WrongValue));
}

#[test]
fn an_add_of_unknown_outcome_may_follow_an_eviction() {
    let add = KeyRequest::Add {
        value: "2".to_owned(),
        lifetime: 0,
    };
    let history = [
        set(0, 1, 0),
        (10, add, KeyReply::OutcomeUnknown),
        hit(20, 1),
        hit(30, 2),
    ];
    let evicting = Judge {
        allows_eviction: true,
        ..STRICT
    };
    assert_eq!(evicting.anomaly(&history), None);
    assert_eq!(STRICT.anomaly(&history), Some(UnexplainedMiss));
}

#[test]
fn an_item_expires_in_the_last_second_of_its_lifetime() {
    let after_set = |lines: &[Line]| STRICT.anomaly(&[&[set(0, 1, 3)], lines].concat());
    assert_eq!(after_set(&[miss(1950)]), Some(UnexplainedMiss));
    assert_eq!(after_set(&[miss(2050)]), None);
    assert_eq!(after_set(&[hit(2950, 1)]), None);
    assert_eq!(after_set(&[hit(3050, 1)]), Some(OutlivedExpiry));
    assert_eq!(after_set(&[miss(2100), hit(2200, 1)]), Some(WrongValue));
    let incr = (1000, KeyRequest::Incr, reply("2"));
    assert_eq!(after_set(&[incr, hit(3050, 2)]), Some(OutlivedExpiry));
    let touch = (1000, KeyRequest::Touch { lifetime: 0 }, reply("TOUCHED"));
    assert_eq!(after_set(&[touch, miss(9000)]), Some(UnexplainedMiss));
}

#[test]
fn only_a_move_between_clocks_that_differ_shifts_an_expiry() {
    let late = |by: u64| [set(1000, 1, 3), hit(4000 + by, 1)];
    let moved = |moves| Judge { moves, ..STRICT };
    assert_eq!(moved(&[2000]).anomaly(&late(500)), None);
    assert_eq!(moved(&[2000]).anomaly(&late(800)), Some(OutlivedExpiry));
    assert_eq!(moved(&[2000, 3000]).anomaly(&late(800)), None);
    assert_eq!(
        moved(&[500, 9000]).anomaly(&late(100)),
        Some(OutlivedExpiry)
    );
    let agreeing = Judge {
        clocks: Clocks::Agree,
        ..moved(&[2000])
    };
    assert_eq!(agreeing.anomaly(&late(100)), Some(OutlivedExpiry));
}

#[test]
fn a_delayed_flush_removes_what_was_stored_before_its_time_and_nothing_after() {
    let after_flush = |lines: &[Line]| STRICT.anomaly(&[&[flush(0, 2)], lines].concat());
    assert_eq!(
        after_flush(&[set(1000, 1, 0), hit(1950, 1), miss(2050)]),
        None
    );
    assert_eq!(
        after_flush(&[set(1000, 1, 0), miss(1950)]),
        Some(UnexplainedMiss)
    );
    assert_eq!(
        after_flush(&[set(1950, 1, 0), hit(2050, 1)]),
        Some(OutlivedFlush)
    );
    assert_eq!(after_flush(&[set(2050, 1, 0), hit(9000, 1)]), None);
    assert!(after_flush(&[set(2050, 1, 0), miss(2100)]).is_some());
}

#[test]
fn a_flush_replaces_the_pending_one_and_acts_once_at_most() {
    let replaced = [
        flush(0, 1),
        flush(10, 3),
        set(20, 1, 0),
        hit(2000, 1),
        miss(3100),
    ];
    assert_eq!(STRICT.anomaly(&replaced), None);
    let cancelled = [flush(0, 1), flush(10, 0), set(20, 1, 0), miss(2000)];
    assert_eq!(STRICT.anomaly(&cancelled), Some(UnexplainedMiss));
    let once = [
        unknown(flush(0, 1)),
        set(20, 1, 0),
        miss(2000),
        set(2010, 2, 0),
    ];
    assert_eq!(STRICT.anomaly(&once), None);
    let twice = [&once[..], &[miss(3000)]].concat();
    assert_eq!(STRICT.anomaly(&twice), Some(UnexplainedMiss));
}

#[test]
fn pipelined_requests_take_effect_in_the_order_sent() {
    assert_eq!(STRICT.anomaly(&[hit(0, 1), set(0, 1, 0)]), Some(Reordered));
}

#[test]
fn a_rollback_may_lose_only_what_was_written_since_the_copy_began() {
    let judge = Judge {
        import: Some(&[1000, 2000]),
        ..STRICT
    };
    let (before, since) = (set(0, 1, 0), set(1500, 2, 0));
    assert_eq!(
        judge.anomaly(&[before.clone(), since.clone(), miss(2200)]),
        None
    );
    let old_value = [before.clone(), since.clone(), hit(2200, 1)];
    assert_eq!(judge.anomaly(&old_value), Some(WrongValue));
    for lost in [
        vec![before, miss(2200)],
        vec![since.clone(), miss(1900)],
        vec![since.clone(), hit(2200, 2), miss(2300)],
        vec![since, set(2200, 3, 0), miss(2300)],
    ] {
        assert_eq!(judge.anomaly(&lost), Some(UnexplainedMiss), "{lost:?}");
    }
}

#[test]
fn a_delayed_flush_may_be_early_only_for_an_item_in_the_old_pool() {
    let judge = Judge {
        import: Some(&[1000]),
        ..STRICT
    };
    let history = |stored, missed| [set(stored, 1, 0), flush(2000, 5), miss(missed)];
    assert_eq!(judge.anomaly(&history(0, 5100)), None);
    assert_eq!(judge.anomaly(&history(0, 4900)), Some(UnexplainedMiss));
    assert_eq!(judge.anomaly(&history(1500, 5100)), Some(UnexplainedMiss));
}

#[test]
fn only_a_pull_may_lengthen_a_lifetime_and_by_about_a_second() {
    let judge = Judge {
        import: Some(&[4000]),
        ..STRICT
    };
    assert_eq!(judge.anomaly(&[set(3000, 1, 2), hit(6000, 1)]), None);
    for (stored, seen) in [(3000, 6300), (0, 2500), (4500, 7000)] {
        let late = [set(stored, 1, 2), hit(seen, 1)];
        assert_eq!(judge.anomaly(&late), Some(OutlivedExpiry), "{late:?}");
    }
}
