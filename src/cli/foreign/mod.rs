//! Command lines that were written for twemproxy or memcached, put into hashmask's flags.
//!
//! The two use the same letters for different things: `-p` is a pid file to one and a port to the other. So
//! neither's flags are known to clap, and a line is read as a whole by the program that it fits.

mod memcached;
#[cfg(test)]
mod tests;
mod twemproxy;

use std::fmt;

use clap::Command;

/// One of another program's flags.
struct Flag {
    short: char,
    /// Empty if it has only the letter.
    long: &'static str,
    takes_value: bool,
}

const fn switch(short: char, long: &'static str) -> Flag {
    Flag {
        short,
        long,
        takes_value: false,
    }
}

const fn option(short: char, long: &'static str) -> Flag {
    Flag {
        short,
        long,
        takes_value: true,
    }
}

/// A flag as it was typed.
struct Given {
    short: char,
    /// `-m` or `--memory-limit`.
    spelling: String,
    /// Empty for a switch.
    value: String,
    lacks_value: bool,
}

/// A command line, sorted into the other program's flags and the rest.
struct Sorted {
    given: Vec<Given>,
    /// Each is one of hashmask's flags with its value, or a word that neither program knows.
    rest: Vec<Vec<String>>,
}

/// What becomes of one flag.
enum Effect {
    /// These words mean the same.
    Becomes(Vec<String>),
    /// It is left out, for this reason, and nothing is lost.
    Needless(&'static str),
    /// Something differs that the operator has to know of.
    Differs(String),
    /// The same, and these words come nearest to it.
    Needs(String, Vec<String>),
}

fn becomes(flag: &str, value: impl Into<String>) -> Effect {
    Effect::Becomes(vec![flag.to_owned(), value.into()])
}

fn needs(advice: &str, words: &[&str]) -> Effect {
    Effect::Needs(
        advice.to_owned(),
        words.iter().map(|word| (*word).to_owned()).collect(),
    )
}

const NO_DAEMON: &str = "hashmask stays in the foreground: run it under systemd or another supervisor, or \
                         start it with `setsid -f` and give --log-file and --pid-file";

pub struct Translation {
    program: &'static str,
    /// hashmask's command line, from the subcommand on.
    words: Vec<String>,
    effects: Vec<(String, Effect)>,
    /// Whether the line may be run as it stands, if no flag differs.
    is_drop_in: bool,
}

/// `None` unless `words` has flags of one of the two programs.
pub fn translate(words: &[String], cli: &Command) -> Option<Translation> {
    let (command, flags) = match words.split_first()? {
        (first, _) if first.starts_with('-') => (None, words),
        (first, flags) => (Some(first.as_str()), flags),
    };
    let sort_for = |table, default| {
        sort(
            flags,
            table,
            cli.find_subcommand(command.unwrap_or(default))?,
        )
    };
    let as_twemproxy = || twemproxy::translate(sort_for(twemproxy::FLAGS, "proxy")?, command);
    let as_memcached = || {
        Some(memcached::translate(
            sort_for(memcached::FLAGS, "local")?,
            command,
        ))
    };
    match command {
        None | Some("proxy") => as_twemproxy().or_else(as_memcached),
        Some("check") => as_twemproxy(),
        Some("local" | "node") => as_memcached(),
        Some(_) => None,
    }
}

/// Reads words as `getopt_long` would. `None` if hashmask has every flag that `table` has a match for.
fn sort(words: &[String], table: &[Flag], own: &Command) -> Option<Sorted> {
    let own_flag = |long: &str| {
        own.get_arguments()
            .find(|flag| flag.get_long() == Some(long))
    };
    let mut sorted = Sorted {
        given: Vec::new(),
        rest: Vec::new(),
    };
    let mut is_foreign = false;
    let mut words = words.iter().cloned();
    while let Some(word) = words.next() {
        if let Some(long) = word.strip_prefix("--").filter(|long| !long.is_empty()) {
            let (name, attached) = long
                .split_once('=')
                .map_or((long, None), |(name, value)| (name, Some(value)));
            if let Some(flag) = table.iter().find(|flag| flag.long == name) {
                is_foreign |= own_flag(name).is_none();
                sorted
                    .given
                    .push(flag.given(format!("--{name}"), attached, &mut words));
            } else {
                let has_value = own_flag(name).is_some_and(|flag| flag.get_action().takes_values());
                let value = (has_value && attached.is_none())
                    .then(|| words.next())
                    .flatten();
                sorted.rest.push([word].into_iter().chain(value).collect());
            }
        } else if let Some(given) = short_flags(&word, table, &mut words) {
            is_foreign = true;
            sorted.given.extend(given);
        } else {
            sorted.rest.push(vec![word]);
        }
    }
    is_foreign.then_some(sorted)
}

/// `-d`, `-dv`, `-m64`, or `-m` and the next word.
fn short_flags(
    word: &str,
    table: &[Flag],
    words: &mut impl Iterator<Item = String>,
) -> Option<Vec<Given>> {
    let mut letters = word
        .strip_prefix('-')
        .filter(|letters| !letters.is_empty())?
        .chars();
    let mut given = Vec::new();
    while let Some(letter) = letters.next() {
        let flag = table.iter().find(|flag| flag.short == letter)?;
        let attached = Some(letters.as_str()).filter(|rest| flag.takes_value && !rest.is_empty());
        given.push(flag.given(format!("-{letter}"), attached, words));
        if flag.takes_value {
            break;
        }
    }
    Some(given)
}

impl Flag {
    fn given(
        &self,
        spelling: String,
        attached: Option<&str>,
        words: &mut impl Iterator<Item = String>,
    ) -> Given {
        let value = match attached {
            Some(value) => value.to_owned(),
            None if self.takes_value => words.next().unwrap_or_default(),
            None => String::new(),
        };
        Given {
            short: self.short,
            spelling,
            lacks_value: self.takes_value && value.is_empty(),
            value,
        }
    }
}

impl Sorted {
    /// The last that was given.
    fn value(&self, short: char) -> Option<&str> {
        self.given
            .iter()
            .rfind(|given| given.short == short)
            .map(|given| given.value.as_str())
    }

    /// Whether one of hashmask's own flags is there.
    fn has_own(&self, flag: &str) -> bool {
        self.rest
            .iter()
            .any(|words| words[0].split('=').next() == Some(flag))
    }
}

impl Translation {
    /// `command` is hashmask's subcommand, with any flags that it needs.
    fn new(
        program: &'static str,
        command: &[&str],
        sorted: &Sorted,
        effect: impl Fn(&Given) -> Effect,
    ) -> Self {
        let mut words: Vec<String> = command.iter().map(|word| (*word).to_owned()).collect();
        let mut effects: Vec<(String, Effect)> = Vec::new();
        for given in &sorted.given {
            let typed = format!("{} {}", given.spelling, given.value)
                .trim_end()
                .to_owned();
            if effects.iter().all(|(earlier, _)| *earlier != typed) {
                let missing = given
                    .lacks_value
                    .then(|| Effect::Differs("its value is missing".to_owned()));
                effects.push((typed, missing.unwrap_or_else(|| effect(given))));
            }
        }
        let mut flags: Vec<&Vec<String>> = Vec::new();
        for (_, effect) in &effects {
            if let Effect::Becomes(flag) | Effect::Needs(_, flag) = effect {
                // As with getopt, the last of a flag counts.
                flags.retain(|earlier| earlier.first() != flag.first());
                flags.push(flag);
            }
        }
        words.extend(flags.into_iter().chain(&sorted.rest).flatten().cloned());
        Self {
            program,
            words,
            effects,
            is_drop_in: false,
        }
    }

    pub fn can_run(&self) -> bool {
        self.is_drop_in
            && !self
                .effects
                .iter()
                .any(|(_, effect)| matches!(effect, Effect::Differs(_) | Effect::Needs(..)))
    }

    pub fn words(&self) -> &[String] {
        &self.words
    }

    /// One for each flag that has no effect.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        self.effects
            .iter()
            .filter_map(|(typed, effect)| match effect {
                Effect::Needless(reason) => Some(format!(
                    "{}'s {typed} has no effect: {reason}",
                    self.program
                )),
                _ => None,
            })
    }
}

impl fmt::Display for Translation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            formatter,
            "these are {}'s flags, and hashmask's differ\n",
            self.program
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
                Effect::Becomes(words) => {
                    writeln!(formatter, "{typed}  write {}", words.join(" "))?
                }
                Effect::Needless(reason) => writeln!(formatter, "{typed}  leave it out: {reason}")?,
                Effect::Differs(advice) | Effect::Needs(advice, _) => {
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
fn host_and_port(host: &str, port: &str) -> String {
    let is_bare_ipv6 = host.parse::<std::net::Ipv6Addr>().is_ok();
    if is_bare_ipv6 {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}
