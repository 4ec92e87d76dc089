//! `hashmask cluster status`: its text, and its flags for scripts.

use std::time::Duration;

use humantime::format_duration;
use indicatif::HumanBytes;
use tokio::time::sleep;

use super::health::{self, NodeHealth, Trouble};
use crate::cli::tables::table;
use crate::cluster::AdminClient;
use crate::cluster::status::{ClusterStatus, NodeStatus};
use crate::config::value;
use crate::runtime::clock;

const POLL: Duration = Duration::from_millis(200);
/// The only release whose nodes do not report theirs.
const FIRST_RELEASE: &str = "0.1.0";
const UNKNOWN: &str = "-";

#[derive(clap::Args)]
pub struct Args {
    /// Exit with 1 unless there is a quorum, every node is up and the cluster has settled
    #[arg(long)]
    check: bool,
    /// As --check, but first wait up to this long, like 90s, for all of that to hold
    #[arg(long, value_name = "DURATION", value_parser = value::duration)]
    wait: Option<Duration>,
}

/// The failure of `--check` or `--wait`, which follows the status that shows it.
#[derive(Debug, thiserror::Error)]
pub enum Unhealthy {
    #[error("the cluster is not healthy: {0}")]
    Now(Trouble),
    #[error("the cluster is not healthy after {}: {trouble}", format_duration(*waited))]
    After { waited: Duration, trouble: Trouble },
}

impl Args {
    /// With `--wait`, the first healthy status, or else the outcome of the last attempt. With it comes the verdict of
    /// `--check` or `--wait`.
    pub async fn fetch(
        &self,
        operator: &mut AdminClient,
    ) -> Result<(ClusterStatus, Result<(), Unhealthy>), String> {
        let (began, limit) = (clock::now(), self.wait.unwrap_or_default());
        loop {
            let outcome = match operator.try_status().await {
                Ok(status) => Ok((self.judge(operator, &status).await, status)),
                Err(error) => Err(error),
            };
            let is_final = match &outcome {
                Ok((verdict, _)) => verdict.is_ok(),
                Err(error) => error.is_denied(),
            };
            let left = limit.saturating_sub(began.elapsed());
            if is_final || left.is_zero() {
                return outcome
                    .map(|(verdict, status)| (status, verdict))
                    .map_err(String::from);
            }
            sleep(POLL.min(left)).await;
        }
    }

    async fn judge(&self, operator: &AdminClient, status: &ClusterStatus) -> Result<(), Unhealthy> {
        if !self.check && self.wait.is_none() {
            return Ok(());
        }
        let trouble = match health::check(status) {
            Ok(()) => operator.node_outside(status).await.map(Trouble::Joining),
            Err(trouble) => Some(trouble),
        };
        match (trouble, self.wait) {
            (Some(trouble), Some(waited)) => Err(Unhealthy::After { waited, trouble }),
            (Some(trouble), None) => Err(Unhealthy::Now(trouble)),
            (None, _) => Ok(()),
        }
    }
}

pub fn describe(status: &ClusterStatus) -> String {
    let condition =
        health::check(status).map_or_else(|trouble| trouble.to_string(), |()| "settled".to_owned());
    let headings = [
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
    let nodes = table(headings, status.nodes.iter().map(|node| row(node, status)));
    let warnings: String = status
        .warnings
        .iter()
        .map(|warning| format!("\n\nwarning: {warning}"))
        .collect();
    format!(
        "cluster {}: {condition}; {}, map version {}\n{}\n\n{nodes}{warnings}",
        status.cluster,
        plural(status.buckets as u64, "bucket"),
        status.version,
        totals(status)
    )
}

fn plural(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A sum to which only some nodes may have given their part.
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
    let all_count =
        nodes().all(|node| node.version.is_some() || (!node.has_answered() && node.primaries == 0));
    let evictions = total(status.evictions, "eviction", all_count);
    let lacking = match status.unprotected {
        0 => String::new(),
        buckets => format!(" ({buckets} with fewer)"),
    };
    format!(
        "{items}, {evictions}; {} usable; {} of each bucket{lacking}",
        HumanBytes(status.usable_memory),
        plural(status.backups as u64, "backup"),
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
    // When a node of the first release makes the status, it drops the versions that the others report.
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
