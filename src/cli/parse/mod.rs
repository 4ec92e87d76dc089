//! Reads the command line. If clap refuses it, it is still run when its meaning is plain, as with
//! `hashmask status` or twemproxy's flags. Otherwise the error says what to type.

mod advice;
mod foreign;

use std::ffi::OsString;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use self::advice::{exit_with, prefixed, try_parse};
use super::commands::Cli;
use super::output::eprint;

/// clap's exit status for a bad command line.
const USAGE_STATUS: i32 = 2;

/// Exits if there is nothing to run.
pub fn command_line() -> Cli {
    let error = match Cli::try_parse() {
        Ok(cli) => return cli,
        Err(error) => error,
    };
    if !matches!(
        error.kind(),
        ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand
    ) {
        exit_with(&error, None);
    }
    let words = std::env::args_os().skip(1).map(OsString::into_string);
    match words.collect::<Result<Vec<_>, _>>() {
        Ok(words) => reinterpret(&words, &error),
        Err(_not_unicode) => exit_with(&error, None),
    }
}

/// Looks for another meaning of arguments in which clap found an unknown word.
fn reinterpret(words: &[String], error: &clap::Error) -> Cli {
    if words == ["-v"] {
        exit_with(error, Some("For the version, try: hashmask --version"));
    }
    if is_cluster_subcommand(words) {
        return parse_or_exit(&prefixed("cluster", words));
    }
    let Some(translation) = foreign::translate(words, &Cli::command()) else {
        exit_with(error, advice::for_unknown_word(words, error).as_deref())
    };
    if !translation.can_run() {
        eprint(format_args!("error: {translation}"));
        std::process::exit(USAGE_STATUS)
    }
    for note in translation.notes() {
        eprint(format_args!("note: {note}"));
    }
    parse_or_exit(translation.words())
}

fn parse_or_exit(words: &[String]) -> Cli {
    try_parse(words).unwrap_or_else(|error| exit_with(&error, None))
}

/// Like `status`, or `--json status`: a subcommand of `hashmask cluster` without the word
/// `cluster`.
fn is_cluster_subcommand(words: &[String]) -> bool {
    let cli = Cli::command();
    let (Some(cluster), Some(first)) = (cli.find_subcommand("cluster"), words.first()) else {
        return false;
    };
    cluster.find_subcommand(first).is_some()
        || (first.starts_with("--") && try_parse(&prefixed("cluster", words)).is_ok())
}
