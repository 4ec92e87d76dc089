//! The subcommands. A new one needs a module, a variant of `CliCommand`, and an arm in `Cli::run`.

mod check;
mod cluster;
mod detect;
mod local;
mod manual;
mod node;
mod plan;
mod proxy;
mod scrub;

use clap::{CommandFactory, Parser, Subcommand};

use super::output::CommandResult;
use super::process::block_on;

/// A memcached-compatible proxy and the cache cluster behind it.
///
/// Try `hashmask local`, and point a memcached client at 127.0.0.1:11211.
#[derive(Parser)]
#[command(name = "hashmask", version, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: CliCommand,
}

#[derive(Subcommand)]
enum CliCommand {
    /// Run a proxy and its nodes in one process, with nothing to set up and nothing left on disk
    Local(local::Args),
    /// Run a node, which stores items. Without --join it founds a cluster
    Node(node::Args),
    /// Run a proxy, which memcached clients connect to
    Proxy(proxy::Args),
    /// Look at or change a running cluster
    Cluster(cluster::Args),
    /// Read a proxy's config file, and say what it means or what is wrong with it
    Check(check::Args),
    /// Find how a live pool of stock memcached servers places its keys, and print that as a config
    Detect(detect::Args),
    /// Show how many keys move, and how evenly they spread, when the servers change
    Plan(plan::Args),
    /// Delete from stock memcached servers the keys that their pool now places elsewhere
    Scrub(scrub::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, for `man -l -`
    Man,
}

impl Cli {
    pub fn run(self) -> CommandResult {
        match self.command {
            CliCommand::Local(args) => block_on(local::run(args)),
            CliCommand::Node(args) => block_on(node::run(args)),
            CliCommand::Proxy(args) => block_on(proxy::run(args)),
            CliCommand::Cluster(args) => block_on(cluster::run(args)),
            CliCommand::Check(args) => check::run(args),
            CliCommand::Detect(args) => block_on(detect::run(args)),
            CliCommand::Plan(args) => plan::run(args),
            CliCommand::Scrub(args) => block_on(scrub::run(args)),
            CliCommand::Completions { shell } => manual::completions(Self::command(), shell),
            CliCommand::Man => manual::man(Self::command()),
        }
    }
}
