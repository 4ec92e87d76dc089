//! A parsed file of either format, with the line of everything in it, and the reading of typed values from it.
//!
//! Scalars stay text until a setting reads them, so that both formats give the same errors.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::Remark;

/// How alike two words must be, from 0 to 1, for one to be offered in place of the other.
const ALIKE: f64 = 0.6;

pub struct Node {
    pub line: usize,
    pub value: Value,
}

pub enum Value {
    Text(String),
    List(Vec<Node>),
    /// Each value has the line of its key.
    Table(Vec<(String, Node)>),
}

impl Node {
    pub fn remark(&self, text: impl Into<String>) -> Remark {
        Remark {
            line: Some(self.line),
            text: text.into(),
        }
    }

    pub fn read<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, Remark> {
        match &self.value {
            Value::Text(text) => {
                parse(text).map_err(|cause| self.remark(format!("{key}: {cause}")))
            }
            _ => Err(self.remark(format!("{key} takes a single value"))),
        }
    }

    /// A lone value counts as a list of one.
    pub fn items(&self) -> &[Node] {
        if let Value::List(items) = &self.value {
            items
        } else {
            std::slice::from_ref(self)
        }
    }

    pub fn entries(&self, what: &str) -> Result<&[(String, Node)], Remark> {
        let Value::Table(entries) = &self.value else {
            return Err(self.remark(format!("{what} must be a table of names and values")));
        };
        let mut seen = std::collections::HashSet::new();
        match entries.iter().find(|(key, _)| !seen.insert(key)) {
            Some((key, node)) => Err(node.remark(format!("{key:?} is given twice"))),
            None => Ok(entries),
        }
    }

    /// A table that has only the keys of `kind`. The other kinds tell where a stray key belongs.
    pub fn section(&self, kind: &Kind, others: &[&Kind]) -> Result<Section<'_>, Remark> {
        let entries = self.entries(kind.what)?;
        if let Some((key, node)) = entries
            .iter()
            .find(|(key, _)| !kind.keys.contains(&key.as_str()))
        {
            let hint = match others
                .iter()
                .find(|other| other.keys.contains(&key.as_str()))
            {
                Some(other) => format!("it belongs to {}", other.what),
                None => hint(key, kind.keys),
            };
            return Err(node.remark(format!("{key:?} is not a setting of {}; {hint}", kind.what)));
        }
        Ok(Section {
            node: self,
            entries,
        })
    }
}

/// A kind of table, and the keys that it may have.
pub struct Kind {
    pub what: &'static str,
    pub keys: &'static [&'static str],
}

pub struct Section<'a> {
    pub node: &'a Node,
    entries: &'a [(String, Node)],
}

impl<'a> Section<'a> {
    pub fn find(&self, key: &str) -> Option<&'a Node> {
        self.entries
            .iter()
            .find(|(name, _)| name == key)
            .map(|(_, node)| node)
    }

    pub fn require(&self, key: &str) -> Result<&'a Node, Remark> {
        self.find(key)
            .ok_or_else(|| self.node.remark(format!("{key} is missing")))
    }

    pub fn get<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Remark> {
        self.find(key).map(|node| node.read(key, parse)).transpose()
    }
}

fn hint(word: &str, known: &[&str]) -> String {
    let word: String = word
        .chars()
        .take(100)
        .flat_map(char::to_lowercase)
        .collect();
    let score = |name: &str| {
        let likeness = strsim::normalized_damerau_levenshtein(&word, name);
        if word.len() >= 4 && (name.contains(&word) || word.contains(name)) {
            likeness.max(ALIKE)
        } else {
            likeness
        }
    };
    match known
        .iter()
        .map(|name| (score(name), name))
        .max_by(|a, b| a.0.total_cmp(&b.0))
    {
        Some((score, name)) if score >= ALIKE => format!("did you mean {name:?}?"),
        _ => format!("the choices are {}", known.join(", ")),
    }
}

pub fn one_of<'a, T>(
    text: &str,
    choices: impl IntoIterator<Item = (&'a str, T)>,
) -> Result<T, String> {
    let (names, mut values): (Vec<_>, Vec<_>) = choices.into_iter().unzip();
    match names.iter().position(|&name| name == text) {
        Some(index) => Ok(values.swap_remove(index)),
        None => Err(format!(
            "{text:?} is not a choice here; {}",
            hint(text, &names)
        )),
    }
}

pub fn boolean(text: &str) -> Result<bool, String> {
    one_of(
        &text.to_ascii_lowercase(),
        [("true", true), ("false", false)],
    )
}

pub fn number<T: FromStr + PartialOrd + Display>(
    range: RangeInclusive<T>,
) -> impl Fn(&str) -> Result<T, String> {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            format!(
                "{text:?} is not a whole number from {} to {}",
                range.start(),
                range.end()
            )
        })
    }
}
