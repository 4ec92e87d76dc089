//! What a node does between SIGTERM and its exit, so that no client notices.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::agent::{Agent, FAREWELL, PROPOSAL_LIMIT, RETRY};
use super::change::Change;
use super::state::{ClusterState, Intent};
use crate::runtime::clock;

/// How long a stopping node spends handing its buckets over. Kubernetes allows 30 s by default.
const HANDOVER_LIMIT: Duration = Duration::from_secs(25);
/// A stopping node that has had no lease for this long takes the quorum for lost.
const MAX_LAPSE: Duration = Duration::from_secs(2);
/// How long it waits for the lead and the quorum to do without it. That can take an election, and the wait that a
/// node which crashed just before is given.
const ABDICATION_LIMIT: Duration = Duration::from_secs(8);

impl Agent {
    /// Hands this node's primaries, its lead, and if need be its vote, to others before the process exits. It gives up if
    /// there is no quorum to do that with.
    pub async fn step_aside(&self) {
        let (Some(seat), Some(state)) = (self.seat(), self.state()) else {
            return;
        };
        let has_heir = |state: &ClusterState| {
            state
                .members
                .iter()
                .any(|(id, member)| *id != self.id && member.up && member.intent == Intent::Stay)
        };
        let Some(incarnation) = self.incarnation_in(&state).filter(|_| has_heir(&state)) else {
            return;
        };
        let hand_over = async {
            while self
                .propose(
                    &seat,
                    Change::Stop {
                        node: self.id,
                        incarnation,
                    },
                )
                .await
                .is_none()
            {
                sleep(RETRY).await;
            }
            self.until(|state| {
                state
                    .members
                    .get(&self.id)
                    .is_none_or(|member| member.intent != Intent::Stay)
            })
            .await;
            let stopping_in = self.state().map(|state| state.version);
            self.until(|state| {
                let own = state.tally().of(self.id);
                match state
                    .members
                    .get(&self.id)
                    .filter(|member| member.up)
                    .map(|member| member.intent)
                {
                    Some(Intent::Stay) => false,
                    // A bucket without a goal has nowhere to go.
                    Some(Intent::Stop) => own.moving == 0,
                    // The planner gives a draining node's buckets their goals, a window at a time.
                    Some(Intent::Drain) | None => own.primaries == 0,
                }
            })
            .await;
            let abdicate = async {
                let is_needed =
                    || seat.consensus.depends_on(self.id) || *seat.spared_in.lock() < stopping_in;
                while is_needed() && has_heir(&seat.consensus.state()) {
                    sleep(RETRY).await;
                }
            };
            let _ = timeout(ABDICATION_LIMIT, abdicate).await;
        };
        let lapse = async {
            let mut leased_at = clock::now();
            while leased_at.elapsed() < MAX_LAPSE {
                leased_at = if self.lease.covers(clock::now()) {
                    clock::now()
                } else {
                    leased_at
                };
                sleep(RETRY).await;
            }
        };
        tokio::select! {
            biased;
            _ = timeout(HANDOVER_LIMIT, hand_over) => {}
            () = lapse => return,
        }
        self.lease.surrender();
        let depart = async {
            while has_heir(&seat.consensus.state())
                && self
                    .propose(
                        &seat,
                        Change::Down {
                            node: self.id,
                            incarnation,
                        },
                    )
                    .await
                    .is_none()
            {
                sleep(RETRY).await;
            }
        };
        let _ = timeout(PROPOSAL_LIMIT, depart).await;
        sleep(FAREWELL).await;
    }
}
