//! How nodes whose `--join` lists come from DNS agree on one founder.
//!
//! DNS may give each node another part of the list, so being the lowest address that a node can
//! see is not enough. Each node therefore publishes a vote, and a node founds a cluster only when
//! every node on its list votes for it. To change its vote, a node first withdraws it, and then
//! waits until the old candidate is seen not to stand. So of two lists that share a node, only one
//! can yield a cluster.

use std::collections::BTreeSet;

use crate::placement::NodeId;

/// A node that has answered that it has no cluster.
#[derive(Clone, Debug)]
pub struct Searcher {
    pub node: NodeId,
    /// What it advertises, which is the same for all who ask.
    pub advertised: String,
    pub reached_at: String,
    pub vote: Option<NodeId>,
}

/// The answers to one round of asking. No node that was asked has a cluster.
pub struct SearchRound {
    /// From the nodes on the list.
    pub listed: Vec<Searcher>,
    /// Whether all of those answered.
    pub is_complete: bool,
    /// From [`FounderVote::candidate_addr`], which may have left the list.
    pub candidate: Option<Searcher>,
}

impl SearchRound {
    /// A node that is listed at two addresses counts once.
    pub fn node_count(&self) -> usize {
        BTreeSet::from_iter(self.listed.iter().map(|it| it.node)).len()
    }

    pub fn lowest(&self) -> Option<&Searcher> {
        let listed = self.listed.iter();
        listed.min_by_key(|it| (&it.advertised, it.node))
    }
}

enum VoteState {
    Uncast,
    For(Searcher),
    /// The candidate may have counted the vote already.
    Withdrawn(Searcher),
}

pub struct FounderVote {
    own_id: NodeId,
    min_nodes: usize,
    state: VoteState,
}

impl FounderVote {
    pub fn new(own_id: NodeId, min_nodes: usize) -> Self {
        Self {
            own_id,
            min_nodes,
            state: VoteState::Uncast,
        }
    }

    /// What others must be told before the next round begins.
    pub fn vote(&self) -> Option<NodeId> {
        match &self.state {
            VoteState::For(candidate) => Some(candidate.node),
            VoteState::Uncast | VoteState::Withdrawn(_) => None,
        }
    }

    /// A node that the next round must ask, whether or not it is listed.
    pub fn candidate_addr(&self) -> Option<&str> {
        match &self.state {
            VoteState::For(it) | VoteState::Withdrawn(it) => Some(&it.reached_at),
            VoteState::Uncast => None,
        }
    }

    /// Returns whether this node is to found the cluster. Its vote then stays as it is.
    pub fn take_round(&mut self, round: &SearchRound) -> bool {
        let is_enough = round.is_complete && round.node_count() >= self.min_nodes;
        let Some(lowest) = round.lowest().filter(|_| is_enough) else {
            return false;
        };
        self.state = match &self.state {
            VoteState::For(candidate) if candidate.node == lowest.node => {
                let own_id = self.own_id;
                let is_unanimous = round.listed.iter().all(|it| it.vote == Some(own_id));
                return candidate.node == own_id && is_unanimous;
            }
            VoteState::For(candidate) => VoteState::Withdrawn(candidate.clone()),
            VoteState::Withdrawn(old) if old.node != lowest.node && may_stand(old, round) => {
                return false;
            }
            VoteState::Uncast | VoteState::Withdrawn(_) => VoteState::For(lowest.clone()),
        };
        false
    }
}

/// A candidate that is silent may have founded a cluster.
fn may_stand(candidate: &Searcher, round: &SearchRound) -> bool {
    let answer = round.candidate.as_ref();
    answer.is_none_or(|it| it.node == candidate.node && it.vote == Some(candidate.node))
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    const NODES: usize = 5;
    const MAJORITY: usize = 3;

    /// A node whose round takes one step for each answer, so that others act in between.
    struct ModelNode {
        vote: FounderVote,
        list: Vec<usize>,
        /// The list, and then the candidate.
        to_ask: Vec<usize>,
        answers: Vec<Searcher>,
        has_founded: bool,
    }

    /// A founder never tells of its cluster, which is the worst case.
    fn step(nodes: &mut [ModelNode], index: usize, next_list: Vec<usize>) {
        if nodes[index].has_founded {
            return;
        }
        if let Some(&asked) = nodes[index].to_ask.get(nodes[index].answers.len()) {
            let answer = Searcher {
                node: NodeId(asked as u64),
                advertised: asked.to_string(),
                reached_at: asked.to_string(),
                vote: nodes[asked].vote.vote(),
            };
            return nodes[index].answers.push(answer);
        }
        let node = &mut nodes[index];
        let mut listed = std::mem::take(&mut node.answers);
        let candidate = listed.split_off(node.list.len()).pop();
        node.has_founded = node.vote.take_round(&SearchRound {
            listed,
            is_complete: true,
            candidate,
        });
        let candidate = node.vote.candidate_addr().map(|it| it.parse().unwrap());
        node.to_ask = next_list.iter().copied().chain(candidate).collect();
        node.list = next_list;
    }

    /// Returns the founders: while DNS gives any parts of the list, and after it has settled.
    fn run(seed: u64, min_nodes: usize) -> [usize; 2] {
        let mut rng = Rng::with_seed(seed);
        let new_node = |index| ModelNode {
            vote: FounderVote::new(NodeId(index as u64), min_nodes),
            list: Vec::new(),
            to_ask: Vec::new(),
            answers: Vec::new(),
            has_founded: false,
        };
        let mut nodes: Vec<_> = (0..NODES).map(new_node).collect();
        let part = |_| Vec::from_iter((0..NODES).filter(|_| rng.u8(..5) < 3));
        let parts = [0; 2].map(part);
        let mut seen = [0; NODES].map(|_| rng.usize(..parts.len()));
        let founders = |nodes: &[ModelNode]| nodes.iter().filter(|it| it.has_founded).count();
        for _ in 0..100 {
            let index = rng.usize(..NODES);
            if rng.u8(..5) == 0 {
                seen[index] = rng.usize(..parts.len());
            }
            for _ in 0..rng.u8(1..10) {
                step(&mut nodes, index, parts[seen[index]].clone());
            }
        }
        let early = founders(&nodes);
        for index in (0..NODES).cycle().take(250) {
            step(&mut nodes, index, (0..NODES).collect());
        }
        [early, founders(&nodes)]
    }

    #[test]
    fn whatever_dns_says_a_majority_founds_one_cluster() {
        let mut founded_early = 0;
        for seed in 0..2000 {
            let [early, at_last] = run(seed, MAJORITY);
            assert_eq!(at_last, 1, "seed {seed}");
            founded_early += early;
        }
        assert!(
            founded_early > 50,
            "{founded_early} were founded on partial answers"
        );
    }

    #[test]
    fn less_than_a_majority_can_found_two() {
        assert!((0..2000).any(|seed| run(seed, 1)[1] > 1));
    }
}
