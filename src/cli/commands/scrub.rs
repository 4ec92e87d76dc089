//! `hashmask scrub`: deletes from each stock server the keys that belong to another.

use std::io::{IsTerminal, Write, stderr, stdin};
use std::num::NonZero;

use indicatif::ProgressBar;

use crate::cli::flags::{ChosenPool, StockPoolFlags};
use crate::cli::output::{CommandResult, eprint, print};
use crate::net::Address;
use crate::stock::{DEFAULT_SCRUB_RATE, Scrub, ScrubCounts, ScrubError};

const DEFAULT_RATE: NonZero<u32> = NonZero::new(DEFAULT_SCRUB_RATE).unwrap();
/// While keys are only being listed, the spinner's text changes once for this many.
const KEYS_PER_UPDATE: u64 = 1024;

#[derive(clap::Args)]
pub struct Args {
    /// Count the keys that would be deleted, judge the settings by them, and delete none
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first, even on a terminal and when the settings look wrong
    #[arg(long)]
    yes: bool,
    /// The most deletes in a second
    #[arg(long, value_name = "N", default_value_t = DEFAULT_RATE)]
    rate: NonZero<u32>,
    #[command(flatten)]
    pool: StockPoolFlags,
}

#[derive(Debug, thiserror::Error)]
enum ScrubCommandError {
    #[error("nothing was deleted")]
    Declined,
    #[error("{failed} of {all} servers were not scrubbed")]
    Incomplete { failed: usize, all: usize },
}

pub async fn run(args: Args) -> CommandResult {
    let ChosenPool { servers, others } = args.pool.load(None)?;
    servers.check_exclusive(&others)?;
    let mut scrub = Scrub::new(&servers).await;
    let all = scrub.targets().len();
    let surveyed = survey(&mut scrub, &servers.addresses, args.dry_run).await;
    let done = if args.dry_run {
        print(format_args!(
            "total: {}",
            ScrubPhase::Survey.describe(scrub.surveyed())
        ));
        print(format_args!(
            "verdict: {}",
            verdict(&scrub, surveyed.len() == all)
        ));
        surveyed.len()
    } else {
        if let Some(suspicion) = scrub.suspicion() {
            eprint(format_args!("warning: {suspicion}"));
            if !args.yes {
                confirm()?;
            }
        }
        delete(&scrub, &servers.addresses, &surveyed, args.rate).await
    };
    match all - done {
        0 => Ok(()),
        failed => Err(ScrubCommandError::Incomplete { failed, all }.into()),
    }
}

/// Returns the indexes of the servers whose keys could be listed.
async fn survey(scrub: &mut Scrub<'_>, addresses: &[Address], prints_counts: bool) -> Vec<usize> {
    let mut surveyed = Vec::new();
    for server in scrub.targets() {
        let spinner = ServerSpinner::new(&addresses[server], ScrubPhase::Survey);
        let result = scrub.survey(server, |counts| spinner.update(counts)).await;
        if let Some(summary) = spinner.finish(result) {
            if prints_counts {
                print(summary);
            }
            surveyed.push(server);
        }
    }
    surveyed
}

/// Returns how many of `servers` were scrubbed.
async fn delete(
    scrub: &Scrub<'_>,
    addresses: &[Address],
    servers: &[usize],
    rate: NonZero<u32>,
) -> usize {
    let mut scrubbed = 0;
    for &server in servers {
        let spinner = ServerSpinner::new(&addresses[server], ScrubPhase::Delete);
        let result = scrub
            .delete_strays(server, rate.get(), |counts| spinner.update(counts))
            .await;
        if let Some(summary) = spinner.finish(result) {
            print(summary);
            scrubbed += 1;
        }
    }
    scrubbed
}

/// What a dry run concludes.
fn verdict(scrub: &Scrub<'_>, is_complete: bool) -> String {
    let total = scrub.surveyed();
    match scrub.suspicion() {
        Some(suspicion) => format!("{suspicion}. A scrub would delete them"),
        None if !is_complete => "none, since not every server was listed".to_owned(),
        None if total.listed == 0 => "none, since the servers are empty".to_owned(),
        None if total.strays == 0 => {
            "these settings match the servers, and there is nothing to scrub".to_owned()
        }
        None => format!(
            "these settings place most keys where they are. A scrub would delete the other {:.1}%, which is right \
             if the server list has changed by about that much",
            total.stray_percent()
        ),
    }
}

/// Asks whether to go on, but only on a terminal. A script goes on.
fn confirm() -> CommandResult {
    if !stdin().is_terminal() || !stderr().is_terminal() {
        return Ok(());
    }
    write!(stderr(), "Delete them? [y/N] ")?;
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    match answer.trim().to_ascii_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(ScrubCommandError::Declined.into()),
    }
}

#[derive(Clone, Copy)]
enum ScrubPhase {
    Survey,
    Delete,
}

impl ScrubPhase {
    fn describe(self, counts: ScrubCounts) -> String {
        let deleted = match self {
            Self::Survey => "none".to_owned(),
            Self::Delete => counts.deleted.to_string(),
        };
        format!(
            "{} keys, {} belong elsewhere, {deleted} deleted",
            counts.listed, counts.strays
        )
    }
}

/// Shows the progress of one phase on one server.
struct ServerSpinner<'a> {
    address: &'a Address,
    phase: ScrubPhase,
    bar: ProgressBar,
}

impl<'a> ServerSpinner<'a> {
    fn new(address: &'a Address, phase: ScrubPhase) -> Self {
        Self {
            address,
            phase,
            bar: ProgressBar::new_spinner(),
        }
    }

    fn update(&self, counts: ScrubCounts) {
        if counts.deleted > 0 || counts.listed.is_multiple_of(KEYS_PER_UPDATE) {
            self.bar.set_message(self.describe(counts));
        }
    }

    /// Returns a summary of a success, and prints a failure.
    fn finish(self, result: Result<ScrubCounts, ScrubError>) -> Option<String> {
        self.bar.finish_and_clear();
        match result {
            Ok(counts) => Some(self.describe(counts)),
            Err(error) => {
                eprint(format_args!("{}: {error}", self.address));
                None
            }
        }
    }

    fn describe(&self, counts: ScrubCounts) -> String {
        format!("{}: {}", self.address, self.phase.describe(counts))
    }
}
