//! Adds to clap's errors what the operator probably meant to type.

use clap::Parser;
use clap::error::ContextKind;

use super::foreign::shell_line;
use crate::cli::commands::Cli;
use crate::cli::output::eprint;
use crate::config::value::is_several_addresses;

/// `words` is a command line without the program's name.
pub fn try_parse(words: &[String]) -> Result<Cli, clap::Error> {
    Cli::try_parse_from(prefixed("hashmask", words))
}

pub fn prefixed(first: &str, words: &[String]) -> Vec<String> {
    [&[first.to_owned()], words].concat()
}

pub fn for_unknown_word(words: &[String], error: &clap::Error) -> Option<String> {
    missing_subcommand(words).or_else(|| missing_comma(words, error))
}

fn missing_subcommand(words: &[String]) -> Option<String> {
    let completed = ["proxy", "local", "node"]
        .into_iter()
        .map(|subcommand| prefixed(subcommand, words))
        .find(|completed| try_parse(completed).is_ok())?;
    Some(format!(
        "A command comes first. Try: {}",
        shell_line(&completed)
    ))
}

/// For `--join A B`, where clap finds `B` unexpected.
fn missing_comma(words: &[String], error: &clap::Error) -> Option<String> {
    let unexpected = error.get(ContextKind::InvalidArg)?.to_string();
    let [before, _] = words
        .array_windows()
        .find(|[_, word]| *word == unexpected)?;
    let list = before.rsplit('=').next()?.trim_end_matches(',');
    is_several_addresses(&format!("{list} {unexpected}"))
        .then(|| format!("Put a comma between addresses, with no space: {list},{unexpected}"))
}

/// Prints the error and exits, as clap would.
pub fn exit_with(error: &clap::Error, advice: Option<&str>) -> ! {
    let _ = error.print();
    if let Some(advice) = advice {
        eprint(advice);
    }
    for kind in [ContextKind::InvalidArg, ContextKind::PriorArg] {
        let blamed = error.get(kind).map(ToString::to_string).unwrap_or_default();
        for flag in blamed.split([' ', ',']) {
            if let Some(variable) = variable_behind(flag) {
                eprint(format_args!("{variable} is set, and counts as {flag}."));
            }
        }
    }
    std::process::exit(error.exit_code())
}

/// The environment variable that gave `flag` its value, if the flag was not typed. clap's errors
/// name only the flag.
fn variable_behind(flag: &str) -> Option<String> {
    let name = flag.strip_prefix("--")?;
    let variable = format!("HASHMASK_{}", name.to_ascii_uppercase().replace('-', "_"));
    let is_typed =
        std::env::args_os().any(|word| word.to_string_lossy().split('=').next() == Some(flag));
    (!is_typed && std::env::var_os(&variable).is_some()).then_some(variable)
}
