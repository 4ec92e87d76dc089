//! `hashmask scrub`: deletes from each stock server the keys that belong to another.

use std::error::Error;
use std::io::{IsTerminal, Write, stderr, stdin};
use std::num::NonZero;
use std::path::PathBuf;

use indicatif::ProgressBar;

use super::flags::Reading;
use super::{Outcome, complain, say};
use crate::config::{Config, StockConfig, value};
use crate::net::Address;
use crate::stock::{DEFAULT_SCRUB_RATE, Scrub, ScrubCounts};

const DEFAULT_RATE: NonZero<u32> = NonZero::new(DEFAULT_SCRUB_RATE).unwrap();

/// Unlike the proxy's, the flags that choose servers read no variables: what is deleted is said on the command line.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).args(["servers", "config"]))]
pub struct Args {
    /// The pool's servers, exactly as the proxy is given them
    #[arg(long, value_name = "ADDR,...", value_delimiter = ',')]
    servers: Vec<String>,
    /// The proxy's TOML or twemproxy YAML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The pool to scrub, if the file has several
    #[arg(long, value_name = "NAME", conflicts_with = "servers")]
    pool: Option<String>,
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
    reading: Reading,
    #[command(flatten)]
    tls: super::security::ServerTls,
}

pub async fn run(args: Args) -> Outcome {
    let servers = args.servers()?;
    let mut scrub = Scrub::new(&servers).await;
    let targets = scrub.targets();
    let mut surveyed = Vec::new();
    for &index in &targets {
        let report = Report::new(&servers.addresses[index], Pass::Survey);
        let outcome = scrub.survey(index, |tally| report.progress(tally)).await;
        let Some(tally) = report.finish(outcome) else {
            continue;
        };
        if args.dry_run {
            say(report.describe(tally));
        }
        surveyed.push(index);
    }
    let mut done = surveyed.len();
    if args.dry_run {
        say(format_args!(
            "total: {}",
            describe(scrub.surveyed(), Pass::Survey)
        ));
        say(format_args!(
            "verdict: {}",
            verdict(&scrub, done == targets.len())
        ));
    } else {
        if let Some(suspicion) = scrub.suspicion() {
            confirm(&suspicion.to_string(), args.yes)?;
        }
        for index in surveyed {
            let report = Report::new(&servers.addresses[index], Pass::Delete);
            let outcome = scrub
                .delete_strays(index, args.rate.get(), |tally| report.progress(tally))
                .await;
            match report.finish(outcome) {
                Some(tally) => say(report.describe(tally)),
                None => done -= 1,
            }
        }
    }
    match targets.len() - done {
        0 => Ok(()),
        failures => {
            Err(format!("{failures} of {} servers were not scrubbed", targets.len()).into())
        }
    }
}

impl Args {
    fn servers(&self) -> Result<StockConfig, Box<dyn Error>> {
        let mut servers = match &self.config {
            Some(path) => choose(
                &crate::config::load(path, self.reading.redis())?.config,
                self.pool.as_deref(),
            )?,
            None => StockConfig::from_list(&self.servers)?,
        };
        for warning in self
            .servers
            .iter()
            .filter_map(|server| value::missing_comma(server))
        {
            complain(format_args!("warning: --servers: {warning}"));
        }
        servers.tls = self.tls.connector()?.or(servers.tls);
        Ok(servers)
    }
}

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

/// Asks on a terminal. A script gets a warning, and goes on.
fn confirm(suspicion: &str, is_confirmed: bool) -> Outcome {
    complain(format_args!("warning: {suspicion}"));
    if is_confirmed || !stdin().is_terminal() || !stderr().is_terminal() {
        return Ok(());
    }
    write!(stderr(), "Delete them? [y/N] ")?;
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    match answer.trim().to_ascii_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err("nothing was deleted".into()),
    }
}

#[derive(Clone, Copy)]
enum Pass {
    Survey,
    Delete,
}

fn describe(
    ScrubCounts {
        listed,
        strays,
        deleted,
    }: ScrubCounts,
    pass: Pass,
) -> String {
    let deleted = match pass {
        Pass::Survey => "none".to_owned(),
        Pass::Delete => deleted.to_string(),
    };
    format!("{listed} keys, {strays} belong elsewhere, {deleted} deleted")
}

/// What is shown of one pass over one server.
struct Report<'a> {
    address: &'a Address,
    pass: Pass,
    spinner: ProgressBar,
}

impl<'a> Report<'a> {
    fn new(address: &'a Address, pass: Pass) -> Self {
        Self {
            address,
            pass,
            spinner: ProgressBar::new_spinner(),
        }
    }

    fn describe(&self, tally: ScrubCounts) -> String {
        format!("{}: {}", self.address, describe(tally, self.pass))
    }

    fn progress(&self, tally: ScrubCounts) {
        if tally.deleted > 0 || tally.listed.is_multiple_of(1024) {
            self.spinner.set_message(self.describe(tally));
        }
    }

    /// Prints a failure.
    fn finish(
        &self,
        outcome: Result<ScrubCounts, crate::stock::ScrubError>,
    ) -> Option<ScrubCounts> {
        self.spinner.finish_and_clear();
        outcome
            .inspect_err(|reason| complain(format_args!("{}: {reason}", self.address)))
            .ok()
    }
}

fn choose(config: &Config, name: Option<&str>) -> Result<StockConfig, String> {
    let stock: Vec<_> = config
        .pools
        .iter()
        .filter_map(|pool| Some((pool, pool.backend.stock()?)))
        .collect();
    let names = stock
        .iter()
        .map(|(pool, _)| format!("{:?}", pool.name))
        .collect::<Vec<_>>()
        .join(", ");
    let (pool, servers) = match (name, &stock[..]) {
        (_, []) => {
            return Err(
                "the file has no pool of stock servers, and a cluster needs no scrub".to_owned(),
            );
        }
        (None, [only]) => *only,
        (None, _) => return Err(format!("choose a pool with --pool: {names}")),
        (Some(name), _) => {
            *(stock.iter().find(|(pool, _)| pool.name == name)).ok_or_else(|| {
                format!("{name:?} is not among the file's pools of stock servers: {names}")
            })?
        }
    };
    pool.check_scrub(&config.pools)
        .map(|()| servers.clone())
        .map_err(|error| error.to_string())
}
