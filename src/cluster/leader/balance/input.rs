//! Translates the state into the planner's input, and the planner's steps back into goals. The
//! planner knows nodes only by their index in its input.

use crate::cluster::absence::Absence;
use crate::cluster::planner::{self, Holding, PlanStep, PlannerNode};
use crate::cluster::rpc::BucketLoads;
use crate::cluster::state::{Assignment, ClusterState, Goal, Intent, Member};
use crate::placement::{Bucket, NodeId};

/// The state as the planner takes it. A bucket that is moving counts as having arrived.
pub struct PlannerInput<'a> {
    state: &'a ClusterState,
    /// The id of each of `nodes`, in ascending order.
    ids: Vec<NodeId>,
    nodes: Vec<PlannerNode>,
    holdings: Vec<Holding>,
    /// The nodes on probation, those with the fewest failures first. They get the backups that no
    /// other node can hold.
    fallbacks: Vec<usize>,
    /// The moves that take pinned buckets back to their nodes.
    moves_to_pins: Vec<(Bucket, Goal)>,
    deferred_buckets: usize,
}

impl<'a> PlannerInput<'a> {
    /// `loads` takes the place of the measurements in the state. Each of `absences` counts as a
    /// node that still has its copies, and is given no more.
    pub fn new(state: &'a ClusterState, loads: Option<&BucketLoads>, absences: &[Absence]) -> Self {
        let mut input = Self {
            state,
            ids: Vec::new(),
            nodes: Vec::new(),
            holdings: Vec::new(),
            fallbacks: Vec::new(),
            moves_to_pins: Vec::new(),
            deferred_buckets: 0,
        };
        input.add_nodes(absences);
        input.add_buckets(loads, absences);
        input
    }

    /// How many buckets count an absent node among their backups.
    pub fn deferred_buckets(&self) -> usize {
        self.deferred_buckets
    }

    pub fn oversized_buckets(&self) -> Vec<Bucket> {
        planner::oversized(&self.holdings)
    }

    pub fn is_imbalanced(&self) -> bool {
        planner::is_imbalanced(&self.nodes, &self.holdings)
    }

    /// Runs the planner. Returns the goals, the most urgent first, and the buckets to split.
    pub fn solve(self) -> (Vec<(Bucket, Goal)>, Vec<Bucket>) {
        let wanted_backups = self.state.backups;
        let mut steps = planner::plan(&self.nodes, &self.holdings, wanted_backups);
        planner::add_fallback_backups(
            &mut steps,
            &self.nodes,
            &self.holdings,
            wanted_backups,
            &self.fallbacks,
        );
        let mut goals = self.moves_to_pins;
        let mut splits = Vec::new();
        for step in steps {
            match step {
                PlanStep::Split(bucket) => splits.push(bucket),
                PlanStep::Place {
                    bucket,
                    primary,
                    backups,
                } => {
                    let backups = backups.iter().map(|index| self.ids[*index]);
                    let goal = Goal {
                        primary: self.ids[primary],
                        // An absent node only keeps its place free.
                        backups: backups.filter(|id| self.state.is_up(*id)).collect(),
                    };
                    goals.push((bucket, goal));
                }
            }
        }
        (goals, splits)
    }

    fn add_nodes(&mut self, absences: &[Absence]) {
        let members = &self.state.members;
        // Probation sends buckets to steadier nodes, so it means nothing when there are none.
        let heeds_probation = members.values().any(Member::is_preferred);
        #[cfg(test)]
        let is_strict =
            crate::simulation::has_fault(crate::simulation::PlantedFault::StrictProbation);
        #[cfg(test)]
        let heeds_probation = heeds_probation || is_strict;

        for (&id, member) in members {
            if !member.up && !is_absent(absences, id) {
                continue;
            }
            let is_barred = member.on_probation && heeds_probation;
            if is_barred && member.is_eligible() {
                self.fallbacks.push(self.nodes.len());
            }
            self.ids.push(id);
            self.nodes.push(PlannerNode {
                weight: match member.intent {
                    Intent::Drain => 0.0,
                    Intent::Stay | Intent::Stop => member.weight,
                },
                zone: member.profile.zone.clone(),
                cordoned: !member.up || member.intent == Intent::Stop || is_barred,
            });
        }
        self.fallbacks
            .sort_by_key(|index| members[&self.ids[*index]].failures);
        #[cfg(test)]
        self.fallbacks.retain(|_| !is_strict);
    }

    fn add_buckets(&mut self, loads: Option<&BucketLoads>, absences: &[Absence]) {
        let state = self.state;
        let absent = AbsentHolders::new(state, absences);
        for (&bucket, assignment) in &state.buckets {
            let Some(primary) = assignment.primary else {
                continue;
            };
            let mut goal = assignment.goal.clone();
            if let Some(to_pin) = move_to_pin(state, assignment) {
                self.moves_to_pins.push((bucket, to_pin.clone()));
                goal = Some(to_pin);
            }
            let is_moving = goal.is_some();
            let mut holders =
                goal.unwrap_or_else(|| assignment.goal_with_primary(primary, usize::MAX));

            let present = holders.backups.len();
            let missing = state.backups.saturating_sub(present);
            holders.backups.extend(absent.of(bucket).take(missing));
            self.deferred_buckets += usize::from(holders.backups.len() > present);

            let index = |node: &NodeId| self.ids.binary_search(node).ok();
            let Some(primary) = index(&holders.primary) else {
                continue;
            };
            let holding = Holding {
                bucket,
                primary,
                backups: holders.backups.iter().filter_map(index).collect(),
                pinned: assignment.pinned == Some(holders.primary),
                busy: is_moving,
                load: match loads {
                    Some(loads) => Some(loads.get(&bucket).copied().unwrap_or_default()),
                    None => assignment.load,
                },
            };
            self.holdings.push(holding);
        }
    }
}

fn is_absent(absences: &[Absence], node: NodeId) -> bool {
    absences.iter().any(|absence| absence.node() == node)
}

/// The move that takes a pinned bucket back to its node, if the bucket is at rest elsewhere and the
/// node can take it.
fn move_to_pin(state: &ClusterState, assignment: &Assignment) -> Option<Goal> {
    let pinned = assignment.pinned?;
    let can_move = assignment.primary != Some(pinned)
        && assignment.goal.is_none()
        && state.members.get(&pinned)?.is_preferred();
    can_move.then(|| assignment.goal_with_primary(pinned, state.backups))
}

/// The absent nodes that are down, as holders of the buckets that they had when they left.
struct AbsentHolders<'a> {
    down: Vec<&'a Absence>,
    /// Whether a node counts as a holder if what it held is unknown. It does not after a crash, so
    /// that a guess never delays the backups that the crash took.
    holds_if_unknown: bool,
}

impl<'a> AbsentHolders<'a> {
    fn new(state: &ClusterState, absences: &'a [Absence]) -> Self {
        let is_down = |absence: &&Absence| !state.is_up(absence.node());
        let mut members = state.members.iter();
        Self {
            down: absences.iter().filter(is_down).collect(),
            holds_if_unknown: members.all(|(id, member)| member.up || is_absent(absences, *id)),
        }
    }

    fn of(&self, bucket: Bucket) -> impl Iterator<Item = NodeId> {
        self.down
            .iter()
            .filter(move |absence| absence.held(bucket).unwrap_or(self.holds_if_unknown))
            .map(|absence| absence.node())
    }
}
