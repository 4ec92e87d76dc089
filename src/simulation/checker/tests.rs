//! Small histories, written out, that show where the checker draws each line.

use std::time::Duration;

use super::history::{ClientHistory, Conditions};
use super::model::{Exchange, KeyReply};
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
}

const STRICT: Judge = Judge {
    allows_eviction: false,
    clocks: Clocks::Differ,
    moves: &[],
};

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
        let conditions = Conditions {
            allows_eviction: self.allows_eviction,
            clocks: self.clocks,
            transitions: &self.transitions(),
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
