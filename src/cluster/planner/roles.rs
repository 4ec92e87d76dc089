//! Evens out what the nodes serve, by swapping the roles of a bucket's primary and a backup. A swap
//! copies nothing.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::draft::{DraftPlacement, HolderLists, NodeDelta};
use super::model::{BucketIndex, NodeIndex};
use super::ranking::Ranking;

/// Bounds the passes over buckets of measured sizes, whose gains dwindle without ending soon.
const MAX_PASSES: usize = 16;

/// Whom a swap must help. Swaps that help each node come first, since no such swap is undone later.
#[derive(Clone, Copy)]
enum MustHelp {
    EachNode,
    ThePair,
}

pub fn balance(draft: &mut DraftPlacement<'_>, baseline: &HolderLists) {
    let constraints = draft.constraints();
    let sizes = draft.sizes();
    let mut buckets = constraints.shuffled_buckets().to_vec();
    buckets.retain(|&bucket| {
        !constraints.is_busy(bucket)
            && !constraints.has_fixed_primary(bucket)
            && draft.holders(bucket).len() > 1
    });
    // Largest first. Among equals, a bucket that has a step anyway comes first, since its swap adds
    // no step.
    buckets.sort_by_cached_key(|&bucket| {
        let is_unchanged = !draft.differs_from(baseline, bucket);
        (Reverse(sizes.served(bucket)), is_unchanged)
    });
    swap_directly(draft, &buckets, MustHelp::EachNode);
    if sizes.is_by_load() {
        for _ in 0..MAX_PASSES {
            if !swap_directly(draft, &buckets, MustHelp::ThePair) {
                break;
            }
        }
    } else {
        for equals in buckets.chunk_by(|&a, &b| sizes.served(a) == sizes.served(b)) {
            let mut graph = SwapGraph::new(draft, equals);
            graph.swap_along_paths(draft, MustHelp::EachNode);
            graph.swap_along_paths(draft, MustHelp::ThePair);
        }
    }
}

/// How much the node should give up in primaries, given the copies that it holds.
fn primary_surplus(draft: &DraftPlacement<'_>, node: NodeIndex) -> i64 {
    if draft.sizes().is_by_load() {
        return draft.served_surplus(node);
    }
    // A primary that is given up becomes a backup, so a surplus of copies is best divided between
    // the two roles.
    draft.served_surplus(node) - draft.stored_surplus(node) / 2
}

/// Whether it helps for `to` to serve a bucket of this size in place of `from`.
fn is_helpful(
    draft: &DraftPlacement<'_>,
    from: NodeIndex,
    to: NodeIndex,
    size: i64,
    must_help: MustHelp,
) -> bool {
    let surplus = primary_surplus(draft, from);
    let deficit = -primary_surplus(draft, to);
    let helps_enough = match must_help {
        MustHelp::EachNode => surplus.min(deficit) >= size / 2,
        MustHelp::ThePair => surplus + deficit > 0,
    };
    let delta = NodeDelta {
        stored: 0,
        served: size,
    };
    helps_enough && surplus + deficit > draft.sizes().noise() && draft.gain(from, to, delta) > 0
}

fn promotable_backups(
    draft: &DraftPlacement<'_>,
    bucket: BucketIndex,
) -> impl Iterator<Item = NodeIndex> {
    let backups = draft.holders(bucket)[1..].iter().copied();
    backups.filter(|&node| !draft.constraints().is_cordoned(node))
}

/// Swaps each bucket's primary with its idlest backup, where that helps. Returns whether any was
/// swapped.
fn swap_directly(
    draft: &mut DraftPlacement<'_>,
    buckets: &[BucketIndex],
    must_help: MustHelp,
) -> bool {
    let mut has_swapped = false;
    for &bucket in buckets {
        let from = draft.holders(bucket)[0];
        let idlest =
            promotable_backups(draft, bucket).min_by_key(|&node| primary_surplus(draft, node));
        if let Some(to) = idlest
            && is_helpful(draft, from, to, draft.sizes().served(bucket), must_help)
        {
            draft.transfer(bucket, from, to);
            has_swapped = true;
        }
    }
    has_swapped
}

/// A graph with an edge from each bucket's primary to each of its backups.
///
/// Swapping along a path, as along an augmenting path in a flow, passes a primary role between two
/// nodes that share no bucket. All the graph's buckets have one size, so each node in between gains
/// as much as it gives.
struct SwapGraph {
    bucket_size: i64,
    /// By primary, then by backup: their buckets, with the best to swap last. No list is empty.
    edges: Vec<BTreeMap<NodeIndex, Vec<BucketIndex>>>,
}

#[derive(Clone, Copy)]
struct RoleSwap {
    bucket: BucketIndex,
    from: NodeIndex,
    to: NodeIndex,
}

/// A node that the breadth-first search has reached.
struct SearchEntry {
    node: NodeIndex,
    /// The position of the entry that the node was reached from, and by which bucket. `None` for
    /// the source.
    parent: Option<(usize, BucketIndex)>,
}

impl SwapGraph {
    /// `buckets` has the best to swap first, and is not empty.
    fn new(draft: &DraftPlacement<'_>, buckets: &[BucketIndex]) -> Self {
        let mut graph = Self {
            bucket_size: draft.sizes().served(buckets[0]),
            edges: vec![BTreeMap::new(); draft.constraints().node_count()],
        };
        for &bucket in buckets.iter().rev() {
            graph.add_edges(draft, bucket);
        }
        graph
    }

    fn add_edges(&mut self, draft: &DraftPlacement<'_>, bucket: BucketIndex) {
        let edges = &mut self.edges[draft.holders(bucket)[0]];
        for backup in promotable_backups(draft, bucket) {
            edges.entry(backup).or_default().push(bucket);
        }
    }

    fn remove_edges(&mut self, draft: &DraftPlacement<'_>, bucket: BucketIndex) {
        let edges = &mut self.edges[draft.holders(bucket)[0]];
        for backup in promotable_backups(draft, bucket) {
            let Some(buckets) = edges.get_mut(&backup) else {
                continue;
            };
            if let Some(position) = buckets.iter().rposition(|&other| other == bucket) {
                buckets.remove(position);
            }
            if buckets.is_empty() {
                edges.remove(&backup);
            }
        }
    }

    fn swap_along_paths(&mut self, draft: &mut DraftPlacement<'_>, must_help: MustHelp) {
        let nodes = draft.constraints().eligible_nodes();
        let mut ranking = Ranking::new(nodes, |node| primary_surplus(draft, node));
        let mut visited = vec![false; self.edges.len()];
        while let Some(source) = ranking.highest() {
            let Some(path) = self.shortest_helpful_path(draft, source, must_help, &mut visited)
            else {
                ranking.remove(source);
                continue;
            };
            for &RoleSwap { bucket, from, to } in &path {
                self.remove_edges(draft, bucket);
                draft.transfer(bucket, from, to);
                self.add_edges(draft, bucket);
            }
            for node in [source, path[0].to] {
                ranking.update(node, primary_surplus(draft, node));
            }
        }
    }

    /// The swaps are listed from the path's far end.
    ///
    /// A search that fails leaves its nodes `visited`. Sources come in order of falling surplus, so
    /// no later source could be helped by any of those nodes.
    fn shortest_helpful_path(
        &self,
        draft: &DraftPlacement<'_>,
        source: NodeIndex,
        must_help: MustHelp,
        visited: &mut [bool],
    ) -> Option<Vec<RoleSwap>> {
        if visited[source] {
            return None;
        }
        visited[source] = true;
        let mut reached = vec![SearchEntry {
            node: source,
            parent: None,
        }];
        let mut position = 0;
        while let Some(&SearchEntry { node: from, .. }) = reached.get(position) {
            for (&to, buckets) in &self.edges[from] {
                if visited[to] {
                    continue;
                }
                visited[to] = true;
                reached.push(SearchEntry {
                    node: to,
                    parent: Some((position, buckets[buckets.len() - 1])),
                });
                if is_helpful(draft, source, to, self.bucket_size, must_help) {
                    for entry in &reached {
                        visited[entry.node] = false;
                    }
                    return Some(path_back_from_last(&reached));
                }
            }
            position += 1;
        }
        None
    }
}

fn path_back_from_last(reached: &[SearchEntry]) -> Vec<RoleSwap> {
    let mut path = Vec::new();
    let mut entry = &reached[reached.len() - 1];
    while let Some((parent, bucket)) = entry.parent {
        path.push(RoleSwap {
            bucket,
            from: reached[parent].node,
            to: entry.node,
        });
        entry = &reached[parent];
    }
    path
}
