//! The results of `map`, `locate`, `hot` and the subcommands that change a cluster, as text for
//! people.

use indicatif::HumanBytes;

use super::status_text;
use super::table::table;
use crate::cluster::rpc::AdminCommand;
use crate::cluster::status::{MapView, PlannedStep};
use crate::cluster::{AdminOutcome, Location};
use crate::hot::HotKeys;

/// Addresses with commas between them, or a dash for none.
fn list(addresses: &[String]) -> String {
    if addresses.is_empty() {
        "-".to_owned()
    } else {
        addresses.join(", ")
    }
}

pub fn map(map: &MapView) -> String {
    let rows = map.buckets.iter().map(|view| {
        let mut notes = Vec::new();
        if view.pinned {
            notes.push("pinned".to_owned());
        }
        if !view.moving_to.is_empty() {
            notes.push(format!("moving to {}", list(&view.moving_to)));
        }
        [
            view.bucket.to_string(),
            list(view.primary.as_slice()),
            list(&view.backups),
            view.items.to_string(),
            HumanBytes(view.bytes).to_string(),
            view.traffic.to_string(),
            notes.join(", "),
        ]
    });
    let headings = [
        "BUCKET",
        "PRIMARY",
        "BACKUPS",
        "ITEMS>",
        "SIZE>",
        "REQUESTS/S>",
        "",
    ];
    format!("map version {}\n\n{}", map.version, table(headings, rows))
}

pub fn location(location: &Location) -> String {
    let Location {
        hash,
        bucket,
        primary,
        backups,
    } = location;
    format!(
        "hash     {hash}\nbucket   {bucket}\nprimary  {}\nbackups  {}",
        list(primary.as_slice()),
        list(backups)
    )
}

pub fn hot_keys(hot: &HotKeys) -> String {
    let rows = hot.keys.iter().map(|hot| {
        let decimals = usize::from(hot.rate < 100.0);
        [
            format!("{:.decimals$}", hot.rate),
            list(hot.node.as_slice()),
            hot.key.clone(),
        ]
    });
    let keys = if hot.keys.is_empty() {
        "No key was asked for lately.".to_owned()
    } else {
        table(["REQUESTS/S>", "NODE", "KEY"], rows)
    };
    match hot.unanswered.as_slice() {
        [] => keys,
        [node] => format!("{keys}\n\nwarning: {node} did not answer, so its keys are missing."),
        nodes => format!(
            "{keys}\n\nwarning: {} did not answer, so their keys are missing.",
            list(nodes)
        ),
    }
}

fn steps(steps: &[PlannedStep]) -> String {
    let rows = steps.iter().map(|step| match step {
        PlannedStep::Place {
            bucket,
            primary,
            backups,
            copies,
        } => [
            bucket.to_string(),
            primary.clone(),
            list(backups),
            copies.to_string(),
        ],
        PlannedStep::Split { bucket } => [
            bucket.to_string(),
            "split".to_owned(),
            String::new(),
            String::new(),
        ],
    });
    table(["BUCKET", "NEW PRIMARY", "NEW BACKUPS", "COPIES>"], rows)
}

/// What was done, and then the status.
pub fn outcome(command: &AdminCommand, outcome: &AdminOutcome) -> String {
    let done = match command {
        AdminCommand::Rebalance { .. } if outcome.steps.is_empty() => {
            "Nothing to move: the nodes are even.".to_owned()
        }
        AdminCommand::Rebalance { dry_run: true } => {
            return format!("{}\n\nNothing was changed.", steps(&outcome.steps));
        }
        AdminCommand::Rebalance { .. } => format!("Rebalanced in {} steps.", outcome.steps.len()),
        AdminCommand::Move { bucket, node } => {
            format!(
                "{bucket} is on {node}, and pinned there until `hashmask cluster unpin {bucket}`."
            )
        }
        AdminCommand::Split(bucket) => format!("Split {bucket} into 16 buckets."),
        AdminCommand::SplitNode(node) => format!(
            "Split {} buckets of {node} into 16 each.",
            outcome.steps.len()
        ),
        AdminCommand::Unpin(Some(bucket)) => format!("The planner may move {bucket}."),
        AdminCommand::Unpin(None) => "The planner may move any bucket.".to_owned(),
        AdminCommand::Weight { node, weight } => format!("{node} has weight {weight}."),
        AdminCommand::Drain(node) => format!("{node} is drained and removed."),
        AdminCommand::SetLease { millis } => format!("A lease now lasts {millis} ms."),
        AdminCommand::Import(_) => String::new(),
        AdminCommand::Forget(node) => format!("{node} is forgotten."),
        AdminCommand::Recover => "The cluster is founded anew. \
             Delete the other nodes' state directories, and start them with --join."
            .to_owned(),
        AdminCommand::Status | AdminCommand::Map => String::new(),
    };
    format!("{done}\n\n{}", status_text::describe(&outcome.status))
}
