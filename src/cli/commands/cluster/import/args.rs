//! The steps of `hashmask cluster import`, and the flags that describe the old pool.

use std::num::NonZero;

use clap::Subcommand;
use clap::builder::PossibleValuesParser;

use crate::cli::commands::detect;
use crate::cli::flags::{ChosenPool, StockPoolFlags};
use crate::cli::output::CommandResult;
use crate::placement::ring::Distribution;
use crate::stock::detect::{FixedSettings, StatedPlacement};

#[derive(Subcommand)]
pub enum ImportSubcommand {
    /// Check the old pool, and have the cluster pass every request on to it
    Start(Box<OldPoolFlags>),
    /// Once every application uses the cluster, copy the old pool's items, and wait for that
    Copy {
        /// The most items to copy in a second. Each run sets this anew [default: no limit]
        #[arg(long, value_name = "ITEMS_PER_SECOND")]
        rate: Option<NonZero<u32>>,
    },
    /// Empty the cluster, and pass requests on again. Keys written since `copy` become misses
    Rollback,
    /// Stop using the old pool, for good
    Finish {
        /// Even if not every item is copied. Before `copy`, this calls the import off
        #[arg(long)]
        force: bool,
    },
}

#[derive(clap::Args)]
pub struct OldPoolFlags {
    #[command(flatten)]
    pool: StockPoolFlags,
    /// How keys are placed on --servers [default: found from where they are, as by `hashmask detect`]
    #[arg(
        long,
        value_name = "D",
        conflicts_with = "config",
        help_heading = "Pool"
    )]
    #[arg(value_parser = PossibleValuesParser::new(Distribution::ALL.iter().map(|each| each.name())))]
    distribution: Option<String>,
    /// The function that keys are hashed with [default: the distribution's own, or detected with it]
    #[arg(
        long,
        value_name = "H",
        conflicts_with = "config",
        help_heading = "Pool"
    )]
    hash: Option<String>,
    /// Two characters, like "{}". Only the part of a key between them is hashed
    #[arg(
        long,
        value_name = "XY",
        conflicts_with = "config",
        help_heading = "Pool"
    )]
    hash_tag: Option<String>,
}

impl OldPoolFlags {
    /// Also returns what is left to detect.
    pub fn load(&self) -> CommandResult<(ChosenPool, Option<FixedSettings>)> {
        let stated = StatedPlacement::parse(
            self.distribution.as_deref(),
            self.hash.as_deref(),
            self.hash_tag.as_deref(),
        )?;
        let to_detect = stated.to_detect.filter(|_| !self.pool.is_from_file());
        Ok((detect::load(&self.pool, &stated)?, to_detect))
    }
}

/// Of what the pool's file asks for, and an import cannot follow.
pub fn pool_warnings(pool: &ChosenPool) -> Vec<String> {
    let mut warnings = Vec::new();
    if pool.servers.rehash {
        warnings.push(
            "The pool has rehash (twemproxy's auto_eject_hosts) on, which an import does not \
             follow: it looks for each key on that key's own server only. While a server is \
             ejected, applications that have moved and those that have not see different items. \
             Turn the setting off until all have moved."
                .to_owned(),
        );
    }
    if let Some(shared) = pool.servers.shared_server(&pool.others) {
        warnings.push(format!(
            "The pool {:?} also uses {}. Its items there may be copied too, a flush_all through \
             the cluster removes them, and it still needs that server after the import.",
            shared.other_pool, shared.server
        ));
    }
    warnings
}

#[cfg(test)]
mod tests {
    use clap::Parser;
    use clap::error::ErrorKind;

    use super::*;
    use crate::stock::PoolSource;

    #[derive(Parser)]
    struct Line {
        #[command(subcommand)]
        step: ImportSubcommand,
    }

    fn parse(words: &[&str]) -> Result<ImportSubcommand, clap::Error> {
        Line::try_parse_from([&["import"], words].concat()).map(|line| line.step)
    }

    fn start(flags: &[&str]) -> CommandResult<ChosenPool> {
        match parse(&[&["start"], flags].concat())? {
            ImportSubcommand::Start(flags) => Ok(flags.load()?.0),
            _ => unreachable!("the step is start"),
        }
    }

    fn start_from_file(suffix: &str, text: &str, flags: &[&str]) -> CommandResult<ChosenPool> {
        let file = tempfile::Builder::new().suffix(suffix).tempfile().unwrap();
        std::fs::write(&file, text).unwrap();
        start(&[&["--config", file.path().to_str().unwrap()], flags].concat())
    }

    const TWO_POOLS: &str = "\
web:
  listen: 127.0.0.1:22121
  distribution: modula
  hash: murmur
  hash_tag: \"{}\"
  servers:
    - a:11211:2 one
    - b:11211:1 two
sessions:
  listen: 127.0.0.1:22122
  auto_eject_hosts: true
  servers:
    - c:11211:1
";

    #[test]
    fn flags_and_a_twemproxy_file_give_the_same_pool() {
        let by_file = start_from_file(".yml", TWO_POOLS, &["--pool", "web"]).unwrap();
        let by_flags = start(&[
            "--servers=a:11211:2 one,b:11211 two",
            "--distribution=modula",
            "--hash=murmur",
            "--hash-tag={}",
        ]);
        assert_eq!(
            PoolSource::new(&by_flags.unwrap().servers),
            PoolSource::new(&by_file.servers)
        );
        assert_eq!(pool_warnings(&by_file), [""; 0]);
    }

    #[test]
    fn every_distribution_takes_each_of_its_hashes_and_has_its_default() {
        for distribution in Distribution::ALL {
            let flags = [
                "--servers=127.0.0.1:1",
                "--distribution",
                distribution.name(),
            ];
            let placement = |more: &[&str]| {
                let pool = start(&[&flags, more].concat()).unwrap();
                *pool.servers.placement()
            };
            assert_eq!(placement(&[]), (*distribution).into());
            for hash in distribution.hashes() {
                assert_eq!(placement(&["--hash", hash.name()]).hash, hash);
            }
        }
    }

    #[test]
    fn ejection_and_a_shared_server_are_warned_of() {
        let warnings = |text: &str, pool| {
            pool_warnings(&start_from_file(".yml", text, &["--pool", pool]).unwrap()).join(" ")
        };
        assert!(warnings(TWO_POOLS, "sessions").contains("auto_eject_hosts"));
        let shared = warnings(&TWO_POOLS.replace("c:11211", "b:11211"), "web");
        assert!(
            shared.contains(r#""sessions" also uses b:11211"#),
            "{shared}"
        );
    }

    #[test]
    fn a_pool_that_is_not_clear_is_refused_with_the_choices() {
        let cluster = "[[listeners]]\nlisten = '127.0.0.1:1'\n[pools.new]\ncluster = ['a:1']\n";
        for (result, reason) in [
            (
                start_from_file(".yml", TWO_POOLS, &[]),
                r#""sessions", "web""#,
            ),
            (
                start_from_file(".yml", TWO_POOLS, &["--pool=x"]),
                "not among",
            ),
            (start_from_file(".toml", cluster, &[]), "no pool of stock"),
            (start(&["--servers=a:1", "--hash=murmer"]), "murmur"),
            (start(&["--servers=a:1", "--hash-tag={"]), "two ASCII"),
        ] {
            let error = result.err().unwrap().to_string();
            assert!(error.contains(reason), "{error}");
        }
    }

    #[test]
    fn a_flag_that_would_be_ignored_is_refused() {
        use ErrorKind::{ArgumentConflict, MissingRequiredArgument, ValueValidation};
        for (line, kind) in [
            ("start", MissingRequiredArgument),
            ("start --config f --servers a:1", ArgumentConflict),
            ("start --config f --distribution modula", ArgumentConflict),
            ("start --config f --hash md5", ArgumentConflict),
            ("start --config f --hash-tag {}", ArgumentConflict),
            ("start --servers a:1 --pool web", ArgumentConflict),
            ("copy --rate 0", ValueValidation),
        ] {
            let words: Vec<_> = line.split(' ').collect();
            assert_eq!(parse(&words).err().unwrap().kind(), kind, "{line}");
        }
    }
}
