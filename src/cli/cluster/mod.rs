//! `hashmask cluster`

mod health;
pub(super) mod status;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use clap::Subcommand;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::{Outcome, flags, say, tables};
use crate::cluster::AdminClient;
use crate::cluster::call::AdminCommand;
use crate::cluster::status::ClusterStatus;
use crate::hot::MAX_REPORTED;
use crate::placement::Bucket;
use crate::protocol::check_key_length;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
    /// Any node of the cluster, or several to try in turn
    #[arg(
        long,
        global = true,
        env = "HASHMASK_CLUSTER",
        value_name = "ADDR",
        default_value = "127.0.0.1:11311",
        value_delimiter = ','
    )]
    #[arg(value_parser = flags::node_addr)]
    cluster: Vec<String>,
    /// Print one JSON object
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    credentials: super::security::CredentialFlags,
}

#[derive(Subcommand)]
enum Verb {
    /// Show the nodes, and anything that needs attention
    Status(status::Args),
    /// Show every bucket and the nodes that hold it
    Map,
    /// Show a key's hash, bucket and nodes
    Locate { key: OsString },
    /// Show the keys with the most requests in the last 10 to 20 seconds, estimated from samples
    Hot {
        /// How many keys to show
        #[arg(long, value_name = "N", default_value = "20")]
        #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_REPORTED as i64))]
        top: u16,
    },
    /// Make NODE a bucket's primary, and pin the bucket there
    Move {
        /// Like 00FF/0009 or 9%1440, as `map` shows it
        bucket: Bucket,
        /// The node's address, as `status` shows it
        #[arg(value_parser = flags::node_addr)]
        node: String,
    },
    /// Let the planner move a bucket again
    Unpin {
        /// Like 00FF/0009 or 9%1440, as `map` shows it
        #[arg(required_unless_present = "all")]
        bucket: Option<Bucket>,
        /// Every bucket
        #[arg(long, conflicts_with = "bucket")]
        all: bool,
    },
    /// Split a bucket into 16
    Split {
        /// Like 00FF/0009 or 9%1440, as `map` shows it
        #[arg(required_unless_present = "node")]
        bucket: Option<Bucket>,
        /// Every bucket that NODE is the primary of
        #[arg(long, conflicts_with = "bucket", value_parser = flags::node_addr)]
        node: Option<String>,
    },
    /// Change a node's share of the buckets
    Weight {
        /// The node's address, as `status` shows it
        #[arg(value_parser = flags::node_addr)]
        node: String,
        #[arg(value_name = "W", value_parser = flags::weight, allow_negative_numbers = true)]
        weight: f64,
    },
    /// Even out the nodes by the bytes and traffic measured now
    Rebalance {
        /// Show the steps, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Hand over a node's buckets and its vote, remove it, and let it exit
    Drain {
        /// The node's address, as `status` shows it
        #[arg(value_parser = flags::node_addr)]
        node: String,
    },
    /// Remove a node that is down for good
    Forget {
        /// The node's address, as `status` shows it
        #[arg(value_parser = flags::node_addr)]
        node: String,
    },
    /// After a quorum is lost for good, found the cluster anew from the --cluster node, with the items it holds
    Recover,
}

/// With `--json`, a failure is one JSON object too.
pub async fn run(args: Args) -> Outcome {
    let outcome = match args.credentials.load() {
        Ok(credentials) => {
            carry_out(
                args.verb,
                AdminClient::new(args.cluster, credentials),
                args.json,
            )
            .await
        }
        Err(reason) => Err(reason.into()),
    };
    // A failed check has printed its one object already.
    if let Err(error) = &outcome
        && args.json
        && !error.is::<status::Unhealthy>()
    {
        say(serde_json::json!({ "error": error.to_string() }));
    }
    outcome
}

async fn carry_out(verb: Verb, mut operator: AdminClient, json: bool) -> Outcome {
    let order = match verb {
        Verb::Status(args) => {
            let (status, verdict) = args.fetch(&mut operator).await?;
            show(&status, json, status::describe)?;
            return Ok(verdict?);
        }
        Verb::Map => return show(&operator.map().await?, json, tables::map),
        Verb::Locate { key } => {
            check_key_length(key.as_bytes())?;
            return show(
                &operator.locate(key.as_bytes()).await?,
                json,
                tables::location,
            );
        }
        Verb::Hot { top } => {
            let mut hot = operator.hot().await?;
            hot.keys.truncate(top.into());
            return show(&hot, json, tables::hot);
        }
        Verb::Move { bucket, node } => AdminCommand::Move {
            bucket,
            node: operator.member(&node).await?,
        },
        Verb::Unpin { bucket, .. } => AdminCommand::Unpin(bucket),
        Verb::Split {
            bucket: Some(bucket),
            ..
        } => AdminCommand::Split(bucket),
        Verb::Split { node, .. } => {
            AdminCommand::SplitNode(operator.member(&node.unwrap_or_default()).await?)
        }
        Verb::Weight { node, weight } => AdminCommand::Weight {
            node: operator.member(&node).await?,
            weight,
        },
        Verb::Rebalance { dry_run } => AdminCommand::Rebalance { dry_run },
        Verb::Drain { node } => AdminCommand::Drain(operator.member(&node).await?),
        Verb::Forget { node } => AdminCommand::Forget(operator.member(&node).await?),
        Verb::Recover => AdminCommand::Recover,
    };
    // It draws on standard error, and only if that is a terminal.
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(
        "{bar:30} {bytes} of {total_bytes}, {eta} left  {msg}",
    )?);
    let outcome = operator
        .carry_out(order.clone(), |status| advance(&bar, status))
        .await;
    bar.finish_and_clear();
    show(&outcome?, json, |outcome| tables::outcome(&order, outcome))
}

fn advance(bar: &ProgressBar, status: &ClusterStatus) {
    let total = bar
        .length()
        .unwrap_or(0)
        .max(bar.position() + status.moving.bytes);
    if total > 0 && bar.elapsed() > Duration::from_millis(100) {
        bar.set_length(total);
        bar.set_position(total - status.moving.bytes);
        bar.set_message(format!("{} buckets to go", status.moving.buckets));
    }
}

fn show<T: Serialize>(value: &T, json: bool, describe: impl FnOnce(&T) -> String) -> Outcome {
    say(if json {
        serde_json::to_string(value)?
    } else {
        describe(value)
    });
    Ok(())
}
