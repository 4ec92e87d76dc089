//! Reads a command line as another program's `getopt_long` would, given a table of that program's
//! flags.

use clap::{Arg, Command};

/// One of the other program's flags.
pub struct ForeignFlag {
    pub short: char,
    /// Empty if the flag has only its letter.
    long: &'static str,
    takes_value: bool,
}

/// A flag without a value.
pub const fn switch(short: char, long: &'static str) -> ForeignFlag {
    ForeignFlag {
        short,
        long,
        takes_value: false,
    }
}

/// A flag with a value.
pub const fn option(short: char, long: &'static str) -> ForeignFlag {
    ForeignFlag {
        short,
        long,
        takes_value: true,
    }
}

impl ForeignFlag {
    /// The flag's value is the text that was `attached` to it, or else the next word.
    fn read(
        &self,
        spelling: String,
        attached: Option<&str>,
        words: &mut impl Iterator<Item = String>,
    ) -> GivenFlag {
        let value = match attached {
            Some(value) => value.to_owned(),
            None if self.takes_value => words.next().unwrap_or_default(),
            None => String::new(),
        };
        GivenFlag {
            short: self.short,
            spelling,
            lacks_value: self.takes_value && value.is_empty(),
            value,
        }
    }
}

/// One of the other program's flags, as it was typed.
pub struct GivenFlag {
    pub short: char,
    /// `-m` or `--memory-limit`.
    pub spelling: String,
    /// Empty for a switch.
    pub value: String,
    pub lacks_value: bool,
}

/// A command line, divided into the other program's flags and the rest.
pub struct ForeignLine {
    pub given: Vec<GivenFlag>,
    /// Each is one of hashmask's flags with its value, or a word that neither program knows.
    pub rest: Vec<Vec<String>>,
}

impl ForeignLine {
    /// `None` unless some word is a flag that `table` has and hashmask's subcommand `own` lacks.
    pub fn parse(words: &[String], table: &[ForeignFlag], own: &Command) -> Option<Self> {
        let mut given = Vec::new();
        let mut rest = Vec::new();
        let mut is_foreign = false;
        let mut words = words.iter().cloned();
        while let Some(word) = words.next() {
            if let Some((name, attached)) = long_flag(&word) {
                let own_flag = own
                    .get_arguments()
                    .find(|flag| flag.get_long() == Some(name));
                if let Some(flag) = table.iter().find(|flag| flag.long == name) {
                    is_foreign |= own_flag.is_none();
                    given.push(flag.read(format!("--{name}"), attached, &mut words));
                } else if attached.is_none()
                    && own_flag.is_some_and(takes_value)
                    && let Some(value) = words.next()
                {
                    rest.push(vec![word, value]);
                } else {
                    rest.push(vec![word]);
                }
            } else if let Some(flags) = short_flags(&word, table, &mut words) {
                is_foreign = true;
                given.extend(flags);
            } else {
                rest.push(vec![word]);
            }
        }
        is_foreign.then_some(Self { given, rest })
    }

    /// The value that one of the other program's flags was last given.
    pub fn value(&self, short: char) -> Option<&str> {
        let last = self.given.iter().rfind(|given| given.short == short)?;
        Some(&last.value)
    }

    /// Whether the line has this one of hashmask's own flags.
    pub fn has_own(&self, flag: &str) -> bool {
        self.rest
            .iter()
            .any(|words| words[0].split('=').next() == Some(flag))
    }
}

fn takes_value(flag: &Arg) -> bool {
    flag.get_action().takes_values()
}

/// The name and the value of `--name` or `--name=value`.
fn long_flag(word: &str) -> Option<(&str, Option<&str>)> {
    let flag = word.strip_prefix("--").filter(|flag| !flag.is_empty())?;
    Some(match flag.split_once('=') {
        Some((name, value)) => (name, Some(value)),
        None => (flag, None),
    })
}

/// `-d`, `-dv`, `-m64`, or `-m` and the next word.
fn short_flags(
    word: &str,
    table: &[ForeignFlag],
    words: &mut impl Iterator<Item = String>,
) -> Option<Vec<GivenFlag>> {
    let mut letters = word
        .strip_prefix('-')
        .filter(|letters| !letters.is_empty())?
        .chars();
    let mut given = Vec::new();
    while let Some(letter) = letters.next() {
        let flag = table.iter().find(|flag| flag.short == letter)?;
        let attached = Some(letters.as_str()).filter(|rest| flag.takes_value && !rest.is_empty());
        given.push(flag.read(format!("-{letter}"), attached, words));
        if flag.takes_value {
            break;
        }
    }
    Some(given)
}
