//! A cluster's status as text for people.

use indicatif::HumanBytes;

use super::health::{self, NodeHealth};
use super::table::table;
use crate::cluster::ImportPhase;
use crate::cluster::status::{ClusterStatus, ImportStatus, NodeStatus};

/// The only release whose nodes do not report their version.
const FIRST_RELEASE: &str = "0.1.0";
const UNKNOWN: &str = "-";

const HEADINGS: [&str; 12] = [
    "NODE",
    "STATE",
    "RAFT",
    "ZONE",
    "WEIGHT>",
    "PRIMARIES>",
    "BACKUPS>",
    "ITEMS>",
    "USED>",
    "MEMORY>",
    "EVICTIONS>",
    "VERSION",
];

pub fn describe(status: &ClusterStatus) -> String {
    let condition = match health::check(status) {
        Ok(()) => "settled".to_owned(),
        Err(problem) => problem.to_string(),
    };
    let nodes = table(HEADINGS, status.nodes.iter().map(|node| row(node, status)));
    let import = match &status.import {
        Some(import) => format!("\n\n{}", describe_import(import)),
        None => String::new(),
    };
    let warnings: String = status
        .warnings
        .iter()
        .map(|warning| format!("\n\nwarning: {warning}"))
        .collect();
    format!(
        "cluster {}: {condition}; {}, map version {}\n{}\n\n{nodes}{import}{warnings}",
        status.cluster,
        plural(status.buckets as u64, "bucket"),
        status.version,
        totals(status)
    )
}

fn describe_import(import: &ImportStatus) -> String {
    let detail = match (import.phase, import.rate) {
        (ImportPhase::Relay, _) => "requests are passed on to the old pool".to_owned(),
        (ImportPhase::Copy, None) => copied_keys(import),
        (ImportPhase::Copy, Some(rate)) => {
            format!("{}, at most {rate} a second", copied_keys(import))
        }
        (ImportPhase::Copied, _) => format!("{}, ready to finish", plural(import.copied, "key")),
    };
    let rows = import.servers.iter().map(|server| {
        [
            server.addr.clone(),
            server.state.name().to_owned(),
            server.listed.to_string(),
            server.copied.to_string(),
        ]
    });
    format!(
        "import: {} phase; {detail}\n\n{}",
        import.phase.name(),
        table(["OLD SERVER", "STATE", "LISTED>", "COPIED>"], rows)
    )
}

/// The total is an estimate until every server is listed.
pub fn copied_keys(import: &ImportStatus) -> String {
    let copied = import.copied;
    match import.expected.max(copied) {
        0 => plural(0, "key"),
        total => {
            let percent = u128::from(copied) * 100 / u128::from(total);
            format!("{copied} of {} ({percent}%)", plural(total, "key"))
        }
    }
}

fn plural(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A sum over the nodes. Unless it `is_complete`, some nodes did not report their part.
fn total(count: u64, noun: &str, is_complete: bool) -> String {
    match count {
        _ if is_complete => plural(count, noun),
        0 => format!("{noun}s unknown"),
        _ => format!("at least {}", plural(count, noun)),
    }
}

fn totals(status: &ClusterStatus) -> String {
    let nodes = || status.nodes.iter();
    let items = total(
        status.items,
        "item",
        nodes().all(|node| node.has_answered() || node.primaries == 0),
    );
    // Nodes of the first release do not count evictions.
    let all_report_evictions =
        nodes().all(|node| node.version.is_some() || (!node.has_answered() && node.primaries == 0));
    let evictions = total(status.evictions, "eviction", all_report_evictions);
    let unprotected = match status.unprotected {
        0 => String::new(),
        buckets => format!(" ({buckets} with fewer)"),
    };
    format!(
        "{items}, {evictions}; {} usable; {} of each bucket{unprotected}; lease {} ms",
        HumanBytes(status.usable_memory),
        plural(status.backups as u64, "backup"),
        status.lease_ms,
    )
}

fn row(node: &NodeStatus, status: &ClusterStatus) -> [String; 12] {
    let role = if node.leader {
        "leader"
    } else if node.voter {
        "voter"
    } else {
        "learner"
    };
    let known_if = |is_known: bool, text: String| if is_known { text } else { UNKNOWN.to_owned() };
    let measured = |text: String| known_if(node.has_answered(), text);
    // When a node of the first release makes the status, it drops the versions that the others
    // report.
    let is_first_release = node.has_answered() && (node.serving.is_some() || node.leader);
    [
        node.addr.clone(),
        NodeHealth::of(node, status).name().to_owned(),
        role.to_owned(),
        node.zone.as_deref().unwrap_or(UNKNOWN).to_owned(),
        node.weight.to_string(),
        node.primaries.to_string(),
        node.backups.to_string(),
        measured(node.items.to_string()),
        measured(HumanBytes(node.bytes).to_string()),
        measured(HumanBytes(node.memory).to_string()),
        known_if(node.version.is_some(), node.evictions.to_string()),
        node.version
            .clone()
            .unwrap_or_else(|| known_if(is_first_release, FIRST_RELEASE.to_owned())),
    ]
}
