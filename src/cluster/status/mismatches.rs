//! Finds settings and clocks that differ between processes in ways that cause no error.

use std::collections::BTreeMap;

use crate::cluster::rpc::NodeReports;
use crate::cluster::state::{ClusterState, Member};

/// How far a node's clock may be from the median of all nodes' clocks.
const MAX_CLOCK_SKEW_MICROS: u64 = 5_000_000;
/// The most that two nodes may differ in memory for each unit of weight.
const MAX_MEMORY_RATIO: f64 = 2.0;

/// Writes a size as it would be given to `--memory` or `--max-item-size`.
pub fn format_size(bytes: u64) -> String {
    for (shift, unit) in [(30, "G"), (20, "M"), (10, "K")] {
        if bytes.trailing_zeros() >= shift {
            return format!("{}{unit}", bytes >> shift);
        }
    }
    bytes.to_string()
}

/// `proxy` names the proxy. The text names no node, so that the status shows it only once however
/// many nodes report it.
pub fn item_size_mismatch(proxy: &str, proxy_limit: u64, node_limit: u64) -> String {
    format!(
        "{proxy} has --max-item-size {}, and a node has {}, so the smaller is the limit. Give \
         every process the same.",
        format_size(proxy_limit),
        format_size(node_limit)
    )
}

/// The warnings that only a comparison of the nodes' reports can give.
pub fn compare_nodes(state: &ClusterState, reports: &NodeReports) -> Vec<String> {
    let settings = [item_sizes(state, reports), uneven_memory(state, reports)];
    let settings = settings.into_iter().flatten();
    settings.chain(skewed_clocks(state, reports)).collect()
}

fn item_sizes(state: &ClusterState, reports: &NodeReports) -> Option<String> {
    let mut nodes_by_limit = BTreeMap::<u64, Vec<&str>>::new();
    for (id, report) in reports.iter() {
        if let Some(limit) = report.max_item {
            let nodes = nodes_by_limit.entry(limit).or_default();
            nodes.push(state.addr(id));
        }
    }
    if nodes_by_limit.len() <= 1 {
        return None;
    }
    let groups: Vec<String> = nodes_by_limit
        .iter()
        .map(|(limit, nodes)| format!("{} on {}", format_size(*limit), nodes.join(", ")))
        .collect();
    Some(format!(
        "The nodes differ in --max-item-size ({}), so whether a large item can be stored depends \
         on its key. Give every process the same.",
        groups.join("; ")
    ))
}

struct WeightedMemory<'a> {
    member: &'a Member,
    memory: u64,
}

impl WeightedMemory<'_> {
    fn per_weight(&self) -> f64 {
        self.memory as f64 / self.member.weight
    }
}

fn uneven_memory(state: &ClusterState, reports: &NodeReports) -> Option<String> {
    let nodes: Vec<WeightedMemory> = reports
        .iter()
        .filter_map(|(id, report)| {
            Some(WeightedMemory {
                member: state.members.get(&id)?,
                memory: report.memory,
            })
        })
        .filter(|node| node.member.is_eligible())
        .collect();
    let order = |left: &&WeightedMemory, right: &&WeightedMemory| {
        left.per_weight().total_cmp(&right.per_weight())
    };
    let least = nodes.iter().min_by(order)?;
    let most = nodes.iter().max_by(order)?;
    if most.per_weight() <= MAX_MEMORY_RATIO * least.per_weight() {
        return None;
    }
    Some(format!(
        "{} has {} of memory at weight {}, and {} has {} at weight {}, so the first evicts while \
         the second has room. Keep weights in proportion to --memory, with `hashmask cluster \
         weight`.",
        least.member.profile.addr,
        format_size(least.memory),
        least.member.weight,
        most.member.profile.addr,
        format_size(most.memory),
        most.member.weight
    ))
}

fn skewed_clocks(state: &ClusterState, reports: &NodeReports) -> Vec<String> {
    let mut clocks: Vec<(u64, &str)> = reports
        .iter()
        .filter_map(|(id, report)| Some((report.system_time?, state.addr(id))))
        .collect();
    clocks.sort_unstable();
    let Some(&(median, _)) = clocks.get(clocks.len().saturating_sub(1) / 2) else {
        return Vec::new();
    };
    let mut warnings = Vec::new();
    for (time, addr) in clocks {
        if time.abs_diff(median) <= MAX_CLOCK_SKEW_MICROS {
            continue;
        }
        let (direction, effect) = if time > median {
            ("ahead of", "early")
        } else {
            ("behind", "late")
        };
        warnings.push(format!(
            "The clock of {addr} is over 5 s {direction} the others', so items that are given an \
             absolute expiry time there expire {effect}. Synchronise the machines' clocks."
        ));
    }
    warnings
}
