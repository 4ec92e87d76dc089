//! Runs a subcommand of `hashmask cluster`, and prints its result as text or JSON.

use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::args::{Args, ClusterSetting, ClusterSubcommand};
use super::format::OutputFormat;
use super::status::Unhealthy;
use super::{import, status_text, text};
use crate::cli::output::{CommandResult, print};
use crate::cluster::AdminClient;
use crate::cluster::rpc::AdminCommand;
use crate::cluster::status::ClusterStatus;
use crate::protocol::check_key_length;
use crate::stock::discovery::resolve_nodes;

const PROGRESS_TEMPLATE: &str = "{bar:30} {bytes} of {total_bytes}, {eta} left  {msg}";
/// A change that is done sooner shows no progress bar.
const PROGRESS_DELAY: Duration = Duration::from_millis(100);

/// With `--json`, a failure is one JSON object too.
pub async fn run(args: Args) -> CommandResult {
    let format = if args.json {
        OutputFormat::Json
    } else {
        OutputFormat::Text
    };
    let result = execute(args, format).await;
    // A failed health check has printed the status as its one object.
    if let Err(error) = &result
        && format == OutputFormat::Json
        && !error.is::<Unhealthy>()
    {
        print(serde_json::json!({ "error": error.to_string() }));
    }
    result
}

async fn execute(args: Args, format: OutputFormat) -> CommandResult {
    let credentials = args.credentials.load()?;
    let mut client = AdminClient::new(resolve_nodes(&args.cluster).await?, credentials);
    // Queries and imports print their result and return. The others make a command to wait for.
    let command = match args.command {
        ClusterSubcommand::Status(args) => {
            let checked = args.fetch(&mut client).await?;
            format.print(&checked.status, status_text::describe)?;
            return Ok(checked.verdict?);
        }
        ClusterSubcommand::Map => return format.print(&client.map().await?, text::map),
        ClusterSubcommand::Locate { key } => {
            check_key_length(key.as_bytes())?;
            return format.print(&client.locate(key.as_bytes()).await?, text::location);
        }
        ClusterSubcommand::Hot { top } => {
            let mut hot = client.hot().await?;
            hot.keys.truncate(top.into());
            return format.print(&hot, text::hot_keys);
        }
        ClusterSubcommand::Import(step) => return import::run(&mut client, step, format).await,
        ClusterSubcommand::Move { bucket, node } => AdminCommand::Move {
            bucket,
            node: client.member(&node).await?,
        },
        ClusterSubcommand::Unpin { bucket, .. } => AdminCommand::Unpin(bucket),
        ClusterSubcommand::Split { bucket, node } => match bucket {
            Some(bucket) => AdminCommand::Split(bucket),
            None => AdminCommand::SplitNode(client.member(&node.unwrap_or_default()).await?),
        },
        ClusterSubcommand::Weight { node, weight } => AdminCommand::Weight {
            node: client.member(&node).await?,
            weight,
        },
        ClusterSubcommand::Rebalance { dry_run } => AdminCommand::Rebalance { dry_run },
        ClusterSubcommand::Drain { node } => AdminCommand::Drain(client.member(&node).await?),
        ClusterSubcommand::Forget { node } => AdminCommand::Forget(client.member(&node).await?),
        ClusterSubcommand::Set(ClusterSetting::Lease { millis }) => {
            AdminCommand::SetLease { millis }
        }
        ClusterSubcommand::Recover => AdminCommand::Recover,
    };
    change_cluster(&mut client, command, format).await
}

/// Waits until the command has had its effect. The progress bar draws on standard error, if that is
/// a terminal.
async fn change_cluster(
    client: &mut AdminClient,
    command: AdminCommand,
    format: OutputFormat,
) -> CommandResult {
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(PROGRESS_TEMPLATE)?);
    let outcome = client
        .execute(command.clone(), |status| show_progress(&bar, status))
        .await;
    bar.finish_and_clear();
    format.print(&outcome?, |outcome| text::outcome(&command, outcome))
}

/// The cluster reports only the bytes that are left, so the bar's total is the most that was ever
/// seen to be due.
fn show_progress(bar: &ProgressBar, status: &ClusterStatus) {
    let total = bar
        .length()
        .unwrap_or(0)
        .max(bar.position() + status.moving.bytes);
    if total > 0 && bar.elapsed() > PROGRESS_DELAY {
        bar.set_length(total);
        bar.set_position(total - status.moving.bytes);
        bar.set_message(format!("{} buckets to go", status.moving.buckets));
    }
}
