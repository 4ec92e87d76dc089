//! A translated command line: hashmask's words for it, and what became of each of the other
//! program's flags.

use std::fmt;
use std::net::Ipv6Addr;

use super::getopt::{ForeignLine, GivenFlag};

pub const NO_DAEMON: &str = "hashmask stays in the foreground: run it under systemd or another supervisor, or \
                         start it with `setsid -f` and give --log-file and --pid-file";

/// What becomes of one of the other program's flags.
pub enum FlagEffect {
    /// These words of hashmask's mean the same.
    Becomes(Vec<String>),
    /// The flag is left out, for this reason, and nothing is lost.
    Needless(&'static str),
    /// hashmask behaves differently, as this advice says.
    Differs(String),
    /// As `Differs`, and these words come nearest to the flag.
    Needs(String, Vec<String>),
}

pub fn becomes(flag: &str, value: impl Into<String>) -> FlagEffect {
    FlagEffect::Becomes(vec![flag.to_owned(), value.into()])
}

pub fn differs(advice: &str) -> FlagEffect {
    FlagEffect::Differs(advice.to_owned())
}

pub fn needs(advice: &str, words: &[&str]) -> FlagEffect {
    FlagEffect::Needs(advice.to_owned(), to_owned(words))
}

#[derive(Clone, Copy, PartialEq)]
pub enum ForeignProgram {
    Twemproxy,
    Memcached,
}

impl ForeignProgram {
    pub fn name(self) -> &'static str {
        match self {
            Self::Twemproxy => "twemproxy",
            Self::Memcached => "memcached",
        }
    }
}

/// Prints as an error that explains each flag, and offers hashmask's command.
pub struct TranslatedLine {
    program: ForeignProgram,
    /// hashmask's command line, from the subcommand on.
    words: Vec<String>,
    /// Each flag as it was typed, and its effect.
    effects: Vec<(String, FlagEffect)>,
}

impl TranslatedLine {
    /// `opening` is hashmask's subcommand, with any flags that it needs.
    pub fn new(
        program: ForeignProgram,
        opening: &[&str],
        line: &ForeignLine,
        effect_of: impl Fn(&GivenFlag) -> FlagEffect,
    ) -> Self {
        let mut effects = Vec::new();
        for given in &line.given {
            let typed = format!("{} {}", given.spelling, given.value)
                .trim_end()
                .to_owned();
            if effects.iter().any(|(earlier, _)| *earlier == typed) {
                continue;
            }
            let effect = if given.lacks_value {
                differs("its value is missing")
            } else {
                effect_of(given)
            };
            effects.push((typed, effect));
        }
        let mut flags: Vec<&Vec<String>> = Vec::new();
        for (_, effect) in &effects {
            if let FlagEffect::Becomes(flag) | FlagEffect::Needs(_, flag) = effect {
                // As with getopt, only the last use of a flag counts.
                flags.retain(|earlier| earlier.first() != flag.first());
                flags.push(flag);
            }
        }
        let mut words = to_owned(opening);
        words.extend(flags.into_iter().chain(&line.rest).flatten().cloned());
        Self {
            program,
            words,
            effects,
        }
    }

    #[cfg(test)]
    pub fn program(&self) -> ForeignProgram {
        self.program
    }

    /// A twemproxy line is run if no flag differs. A memcached line never is: memcached listens on
    /// every interface and is one process, so the operator has choices to make.
    pub fn can_run(&self) -> bool {
        let is_same = |effect: &FlagEffect| {
            matches!(effect, FlagEffect::Becomes(_) | FlagEffect::Needless(_))
        };
        self.program == ForeignProgram::Twemproxy
            && self.effects.iter().all(|(_, effect)| is_same(effect))
    }

    pub fn words(&self) -> &[String] {
        &self.words
    }

    /// A note for each flag that has no effect.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        self.effects
            .iter()
            .filter_map(|(typed, effect)| match effect {
                FlagEffect::Needless(reason) => Some(format!(
                    "{}'s {typed} has no effect: {reason}",
                    self.program.name()
                )),
                _ => None,
            })
    }
}

impl fmt::Display for TranslatedLine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            formatter,
            "these are {}'s flags, and hashmask's differ\n",
            self.program.name()
        )?;
        let width = self
            .effects
            .iter()
            .map(|(typed, _)| typed.chars().count())
            .max()
            .unwrap_or(0);
        for (typed, effect) in &self.effects {
            let typed = format!("  {typed:width$}");
            match effect {
                FlagEffect::Becomes(words) => {
                    writeln!(formatter, "{typed}  write {}", words.join(" "))?
                }
                FlagEffect::Needless(reason) => {
                    writeln!(formatter, "{typed}  leave it out: {reason}")?
                }
                FlagEffect::Differs(advice) | FlagEffect::Needs(advice, _) => {
                    writeln!(formatter, "{typed}  {advice}")?
                }
            }
        }
        write!(formatter, "\nTry: {}", shell_line(&self.words))
    }
}

/// A hashmask command that can be pasted into a shell.
pub fn shell_line(words: &[String]) -> String {
    let quote = |word: &String| {
        let is_plain =
            |letter: char| letter.is_ascii_alphanumeric() || "-_./:,=@%+".contains(letter);
        if !word.is_empty() && word.chars().all(is_plain) {
            word.clone()
        } else {
            format!("'{}'", word.replace('\'', r"'\''"))
        }
    };
    format!(
        "hashmask {}",
        words.iter().map(quote).collect::<Vec<_>>().join(" ")
    )
}

/// `HOST:PORT`, with brackets around an IPv6 host.
pub fn host_and_port(host: &str, port: &str) -> String {
    let is_bare_ipv6 = host.parse::<Ipv6Addr>().is_ok();
    if is_bare_ipv6 {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}

fn to_owned(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.to_owned()).collect()
}
