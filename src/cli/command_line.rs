//! Reads the command line. One that clap refuses is run if its meaning is plain, or else answered with what to type.

use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, Parser};

use super::{Cli, complain, foreign};
use crate::config::value;

/// clap's exit status for a bad command line.
const USAGE_STATUS: i32 = 2;

/// Exits if there is nothing to run.
pub fn parse() -> Cli {
    let error = match Cli::try_parse() {
        Ok(cli) => return cli,
        Err(error) => error,
    };
    let is_unknown = matches!(
        error.kind(),
        ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand
    );
    let words: Result<Vec<_>, _> = std::env::args_os()
        .skip(1)
        .map(OsString::into_string)
        .collect();
    let (true, Ok(words)) = (is_unknown, words) else {
        refuse(&error, None)
    };
    if words == ["-v"] {
        refuse(
            &error,
            Some("For the version, try: hashmask --version".to_owned()),
        );
    }
    if is_cluster_command(&words) {
        return parse_words(&prefixed("cluster", &words));
    }
    let Some(translation) = foreign::translate(&words, &Cli::command()) else {
        refuse(&error, advice(&words, &error))
    };
    if translation.can_run() {
        translation
            .notes()
            .for_each(|note| complain(format_args!("note: {note}")));
        return parse_words(translation.words());
    }
    complain(format_args!("error: {translation}"));
    std::process::exit(USAGE_STATUS)
}

fn try_parse_words(words: &[String]) -> Result<Cli, clap::Error> {
    Cli::try_parse_from(prefixed("hashmask", words))
}

fn parse_words(words: &[String]) -> Cli {
    try_parse_words(words).unwrap_or_else(|error| refuse(&error, None))
}

fn prefixed(first: &str, words: &[String]) -> Vec<String> {
    [&[first.to_owned()], words].concat()
}

/// Like `status`, or `--json status`: a verb of `hashmask cluster` without that word.
fn is_cluster_command(words: &[String]) -> bool {
    let cli = Cli::command();
    let Some((cluster, first)) = cli.find_subcommand("cluster").zip(words.first()) else {
        return false;
    };
    cluster.find_subcommand(first).is_some()
        || (first.starts_with("--") && try_parse_words(&prefixed("cluster", words)).is_ok())
}

/// For a subcommand that is missing, and for a list whose commas are.
fn advice(words: &[String], error: &clap::Error) -> Option<String> {
    let completed = ["proxy", "local", "node"].map(|command| prefixed(command, words));
    if let Some(words) = completed
        .iter()
        .find(|words| try_parse_words(words).is_ok())
    {
        return Some(format!(
            "A command comes first. Try: {}",
            foreign::shell_line(words)
        ));
    }
    let stray = error.get(ContextKind::InvalidArg)?.to_string();
    let [before, _] = words.array_windows().find(|[_, word]| *word == stray)?;
    let list = before.rsplit('=').next()?.trim_end_matches(',');
    value::is_several_addresses(&format!("{list} {stray}"))
        .then(|| format!("Put a comma between addresses, with no space: {list},{stray}"))
}

/// Exits as clap does, and names each variable that stood in for a flag that the error blames.
fn refuse(error: &clap::Error, advice: Option<String>) -> ! {
    let _ = error.print();
    advice.inspect(|advice| complain(advice));
    let blamed = [ContextKind::InvalidArg, ContextKind::PriorArg]
        .into_iter()
        .filter_map(|kind| error.get(kind));
    for flag in blamed
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(" ")
        .split([' ', ','])
    {
        let Some(name) = flag.strip_prefix("--") else {
            continue;
        };
        let variable = format!("HASHMASK_{}", name.to_ascii_uppercase().replace('-', "_"));
        let is_typed =
            std::env::args_os().any(|word| word.to_string_lossy().split('=').next() == Some(flag));
        if !is_typed && std::env::var_os(&variable).is_some() {
            complain(format_args!("{variable} is set, and counts as {flag}."));
        }
    }
    std::process::exit(error.exit_code())
}
