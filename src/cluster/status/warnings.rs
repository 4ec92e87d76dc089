//! The warnings in the cluster's status. Each says what is wrong, and what to do about it.

use std::collections::BTreeSet;

use super::mismatches::compare_nodes;
use super::view::{ClusterStatus, DeferredBackups, NodeState};
use crate::cluster::consensus::RaftMembership;
use crate::cluster::rpc::NodeReports;
use crate::cluster::state::{ClusterState, Member};

/// The most urgent warning comes first. `starting` has the addresses of members that are down, and
/// are asking to come up.
pub fn list(
    status: &ClusterStatus,
    state: &ClusterState,
    membership: &RaftMembership,
    starting: &[String],
    reports: &NodeReports,
) -> Vec<String> {
    let mut warnings = Vec::new();
    if status.quorum {
        for node in &status.nodes {
            if node.state == NodeState::Down {
                warnings.push(node_down(&node.addr, starting.contains(&node.addr)));
            }
        }
    } else {
        warnings.push(no_quorum(membership));
    }

    let mut assignments = state.buckets.values();
    if assignments.any(|assignment| assignment.primary.is_none()) {
        warnings.push(
            "No live node can hold buckets. Start one with --join and a weight above 0.".to_owned(),
        );
    } else if status.unprotected > 0 {
        warnings.push(missing_backups(status, state.possible_backups()));
    }
    if let Some(deferred) = &status.deferred
        && status.unprotected == 0
    {
        warnings.push(explain_deferral(deferred));
    }

    if status.nodes.len() == 2
        && let Some(voter) = status.nodes.iter().find(|node| node.voter)
    {
        warnings.push(format!(
            "Two nodes cannot survive the loss of {}, the one that votes. Add a witness: \
             `hashmask node --listen ADDR --weight 0 --join ADDR`.",
            voter.addr
        ));
    }
    for (_, member) in state.up_members() {
        if member.on_probation {
            warnings.push(on_probation(member));
        }
    }

    // Each node words the warning about a second cluster in its own way, and one is enough.
    if let Some(other_cluster) = reports.values().find_map(|report| report.warning.clone()) {
        warnings.push(other_cluster);
    }
    let from_nodes: BTreeSet<&String> = reports
        .values()
        .flat_map(|report| &report.warnings)
        .collect();
    warnings.extend(from_nodes.into_iter().cloned());
    warnings.extend(compare_nodes(state, reports));
    warnings
}

fn no_quorum(membership: &RaftMembership) -> String {
    let voters: Vec<String> = membership.voter_addrs().into_values().collect();
    format!(
        "There is no quorum, so nodes refuse requests. Bring back a majority of the voters ({}). \
         If they are gone for good, run `hashmask cluster recover` against one surviving node.",
        voters.join(", ")
    )
}

fn node_down(addr: &str, is_starting: bool) -> String {
    if is_starting {
        return format!("{addr} is starting.");
    }
    format!(
        "{addr} is down. Start it again, or run `hashmask cluster forget {addr}` if it is gone for \
         good. If it is running, its log says why it does not serve."
    )
}

fn missing_backups(status: &ClusterStatus, possible_backups: usize) -> String {
    let remedy = match (&status.deferred, status.backups - possible_backups) {
        (Some(deferred), _) => explain_deferral(deferred),
        (None, 0) => "New backups are being made; wait until the cluster has settled.".to_owned(),
        (None, 1) => "Start 1 more node with --join.".to_owned(),
        (None, missing) => format!("Start {missing} more nodes with --join."),
    };
    format!(
        "{} of {} buckets lack a backup (each should have {}), so losing a node can lose items. \
         {remedy}",
        status.unprotected, status.buckets, status.backups
    )
}

fn explain_deferral(deferred: &DeferredBackups) -> String {
    let what = match deferred.buckets {
        0 => "Moves".to_owned(),
        buckets => format!("The backups of {buckets} buckets"),
    };
    format!(
        "{what} wait up to {} s more for {} to come back, since the other nodes might have to \
         evict to take them. `hashmask cluster forget` ends the wait.",
        deferred.seconds,
        deferred.nodes.join(" and ")
    )
}

fn on_probation(member: &Member) -> String {
    format!(
        "{} has failed {} times in a row, and until it has stayed up for {} s it gets only what no \
         steadier node can hold.",
        member.profile.addr,
        member.failures,
        member.probation_seconds()
    )
}
