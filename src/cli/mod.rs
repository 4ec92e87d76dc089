//! The command line: flags, subcommands and terminal output.

mod admin;
mod check;
mod cluster;
mod command_line;
mod flags;
mod foreign;
mod local;
mod logging;
mod manual;
mod node;
mod pid_file;
mod plan;
mod process;
mod proxy;
mod reload;
mod scrub;
mod security;
mod shutdown;
mod signals;
mod tables;

use std::error::Error;
use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

type Outcome = Result<(), Box<dyn Error>>;

/// A memcached-compatible proxy and the cache cluster behind it.
///
/// Try `hashmask local`, and point a memcached client at 127.0.0.1:11211.
#[derive(Parser)]
#[command(name = "hashmask", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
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
    /// Show how many keys move, and how evenly they spread, when the number of servers changes
    Plan(plan::Args),
    /// Delete from stock memcached servers the keys that their pool now places elsewhere
    Scrub(scrub::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, for `man -l -`
    Man,
}

/// Runs the `hashmask` command with this process's arguments.
pub fn run() -> ExitCode {
    let outcome = match command_line::parse().command {
        Command::Local(args) => process::block_on(local::run(args)),
        Command::Node(args) => process::block_on(node::run(args)),
        Command::Proxy(args) => process::block_on(proxy::run(args)),
        Command::Cluster(args) => process::block_on(cluster::run(args)),
        Command::Check(args) => check::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Scrub(args) => process::block_on(scrub::run(args)),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man => manual::man(),
    };
    logging::finish(outcome.as_ref().err().map(ToString::to_string));
    if outcome.is_ok() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// Prints a line. A reader that has gone away, such as `head`, is no reason to stop.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// The same, to standard error.
fn complain(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
