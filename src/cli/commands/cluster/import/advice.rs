//! What each step of an import ends by telling the operator.

use crate::cluster::ImportPhase;
use crate::cluster::status::{OldServerState, OldServerStatus};

const CALL_OFF: &str = "point the applications at the old pool, and then run `hashmask cluster import finish --force`.";

pub struct StepAdvice {
    pub done: String,
    pub next: &'static str,
    pub back: &'static str,
}

pub fn after_start() -> StepAdvice {
    StepAdvice {
        done: "The import has started. The cluster passes every request on to the old pool.\n\
               A server that is missing from the list cannot be detected, so read some known keys \
               through a proxy first."
            .into(),
        next: "point the applications at the cluster, one at a time. Once all have moved, run \
               `hashmask cluster import copy`.",
        back: CALL_OFF,
    }
}

/// Each of `servers` is copied, abandoned or on demand.
pub fn after_copy(servers: &[OldServerStatus]) -> StepAdvice {
    let in_state = |state| -> Vec<&str> {
        let matching = servers.iter().filter(|server| server.state == state);
        matching.map(|server| server.addr.as_str()).collect()
    };
    let copied = in_state(OldServerState::Copied).len();
    let abandoned = in_state(OldServerState::Abandoned);
    let on_demand = in_state(OldServerState::OnDemand);

    let mut lines = vec![match servers.len() {
        all if all == copied => "Every old server is copied.".to_owned(),
        all => format!("Old servers copied: {copied} of {all}."),
    }];
    let mut next = "run `hashmask cluster import finish`, and then turn the old servers off.";
    let mut back = "run `hashmask cluster import rollback`. Keys written since the copy began \
                    become misses.";
    if !abandoned.is_empty() {
        lines.push(format!(
            "Abandoned, with the items that were not copied by then: {}.",
            abandoned.join(", ")
        ));
        back = "flush the abandoned servers, and run `hashmask cluster import rollback`. Their \
                keys, and those written since the copy began, become misses.";
    }
    if !on_demand.is_empty() {
        lines.push(format!(
            "Copied on demand only, since key listing is off: {}.",
            on_demand.join(", ")
        ));
        next = "wait until the items in use have been asked for. Then run `hashmask cluster \
                import finish --force`, and turn the old servers off.";
    }
    StepAdvice {
        done: lines.join("\n"),
        next,
        back,
    }
}

pub fn after_rollback() -> StepAdvice {
    StepAdvice {
        done: "Rolled back. The cluster is emptied, and passes requests on to the old pool.".into(),
        next: "to try again, run `hashmask cluster import copy`.",
        back: CALL_OFF,
    }
}

/// `phase` is the one that the import was last seen in.
pub fn after_finish(phase: Option<ImportPhase>) -> StepAdvice {
    let done = match phase {
        Some(ImportPhase::Relay) => {
            return StepAdvice {
                done: "The import is called off. The old pool has the items, and the cluster no \
                       longer passes requests on."
                    .into(),
                next: "check that no application still uses the cluster.",
                back: "run `hashmask cluster import start` again.",
            };
        }
        Some(ImportPhase::Copy) => "The import is finished. Items that were not copied are misses.",
        Some(ImportPhase::Copied) | None => "The import is finished.",
    };
    StepAdvice {
        done: done.into(),
        next: "turn the old servers off. The cluster no longer uses them.",
        back: "there is no rollback now. The old servers miss every later write, so flush them \
               before any application uses them again.",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(states: &[OldServerState]) -> StepAdvice {
        let server = |(index, state): (usize, &OldServerState)| OldServerStatus {
            addr: format!("old{index}:1"),
            state: *state,
            listed: 0,
            copied: 0,
            problem: None,
        };
        after_copy(&states.iter().enumerate().map(server).collect::<Vec<_>>())
    }

    #[test]
    fn a_copy_names_the_servers_that_it_left_out_and_asks_for_force_only_if_that_is_needed() {
        use OldServerState::{Abandoned, Copied, OnDemand};
        let whole = after(&[Copied, Copied]);
        assert_eq!(whole.done, "Every old server is copied.");
        assert!(!whole.next.contains("--force") && !whole.back.contains("flush"));

        let lost = after(&[Copied, Abandoned]);
        assert!(!lost.next.contains("--force") && lost.back.contains("flush"));

        let mixed = after(&[OnDemand, Abandoned, Copied, OnDemand]);
        let lines: Vec<_> = mixed.done.lines().collect();
        assert_eq!(lines[0], "Old servers copied: 1 of 4.");
        assert!(lines[1].starts_with("Abandoned") && lines[1].ends_with(": old1:1."));
        assert!(lines[2].contains("on demand") && lines[2].ends_with(": old0:1, old3:1."));
        assert!(mixed.next.contains("finish --force"));
    }

    #[test]
    fn an_import_that_is_called_off_does_not_say_to_turn_the_old_servers_off() {
        for phase in ImportPhase::ALL {
            let says_so = after_finish(Some(phase)).next.contains("servers off");
            assert_eq!(says_so, phase != ImportPhase::Relay);
        }
    }
}
