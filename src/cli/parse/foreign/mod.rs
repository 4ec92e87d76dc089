//! Translates command lines that were written for twemproxy or memcached into hashmask's flags.
//!
//! The two use the same letters for different things: `-p` is a pid file to one and a port to the
//! other. So clap knows the flags of neither, and a line is read as a whole, as that of the program
//! that it fits.

mod getopt;
mod memcached;
#[cfg(test)]
mod tests;
mod translation;
mod twemproxy;

use clap::Command;

use self::getopt::ForeignLine;
use self::translation::TranslatedLine;
pub use self::translation::shell_line;

/// `None` unless `words` has flags of one of the two programs.
pub fn translate(words: &[String], cli: &Command) -> Option<TranslatedLine> {
    let (subcommand, flags) = match words.split_first()? {
        (first, _) if first.starts_with('-') => (None, words),
        (first, flags) => (Some(first.as_str()), flags),
    };
    let parse_with = |table, default_subcommand| {
        let own = cli.find_subcommand(subcommand.unwrap_or(default_subcommand))?;
        ForeignLine::parse(flags, table, own)
    };
    let as_twemproxy = || twemproxy::translate(parse_with(twemproxy::FLAGS, "proxy")?, subcommand);
    let as_memcached = || {
        Some(memcached::translate(
            parse_with(memcached::FLAGS, "local")?,
            subcommand,
        ))
    };
    match subcommand {
        None | Some("proxy") => as_twemproxy().or_else(as_memcached),
        Some("check") => as_twemproxy(),
        Some("local" | "node") => as_memcached(),
        Some(_) => None,
    }
}
