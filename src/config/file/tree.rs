//! A parsed file of either format, with the line of everything in it, and the reading of typed
//! values from it.
//!
//! Scalars stay text until a setting reads them, so that both formats give the same errors.

use std::collections::HashSet;

use super::error::{LineError, Mistake};
use super::loaded::Remark;
use crate::config::value::{Suggestion, ValueError};

/// A value in the file. One that belongs to a key has the line of the key.
pub struct Element {
    pub line: usize,
    pub content: ElementContent,
}

pub enum ElementContent {
    Text(String),
    List(Vec<Element>),
    Table(Vec<(String, Element)>),
}

/// The keys that one kind of table may have.
pub struct TableSchema {
    /// What errors call such a table.
    pub name: &'static str,
    pub keys: &'static [&'static str],
}

impl TableSchema {
    fn has(&self, key: &str) -> bool {
        self.keys.contains(&key)
    }
}

impl Element {
    pub fn error(&self, cause: Mistake) -> LineError {
        LineError {
            line: Some(self.line),
            cause: Box::new(cause),
        }
    }

    pub fn remark(&self, text: impl Into<String>) -> Remark {
        Remark {
            line: self.line,
            text: text.into(),
        }
    }

    pub fn text(&self) -> Option<&str> {
        match &self.content {
            ElementContent::Text(text) => Some(text),
            _ => None,
        }
    }

    /// Parses a single value. `key` is what an error calls the value.
    pub fn parse<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, ValueError>,
    ) -> Result<T, LineError> {
        let Some(text) = self.text() else {
            return Err(self.error(Mistake::NotASingleValue(key.to_owned())));
        };
        parse(text).map_err(|cause| {
            self.error(Mistake::BadValue {
                key: key.to_owned(),
                cause,
            })
        })
    }

    /// A single value counts as a list of one.
    pub fn items(&self) -> &[Element] {
        match &self.content {
            ElementContent::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// Parses each value of a list.
    pub fn parse_items<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, ValueError>,
    ) -> Result<Vec<T>, LineError> {
        self.items()
            .iter()
            .map(|item| item.parse(key, &parse))
            .collect()
    }

    /// The entries of a table, which may have any keys but none twice. `name` is what an error
    /// calls the table.
    pub fn entries(&self, name: &'static str) -> Result<&[(String, Element)], LineError> {
        let ElementContent::Table(entries) = &self.content else {
            return Err(self.error(Mistake::NotATable(name)));
        };
        let mut seen = HashSet::new();
        for (key, element) in entries {
            if !seen.insert(key) {
                return Err(element.error(Mistake::RepeatedKey(key.clone())));
            }
        }
        Ok(entries)
    }

    /// A table that has only the keys of `schema`. The `others` let an error say where a misplaced
    /// key belongs.
    pub fn section(
        &self,
        schema: &TableSchema,
        others: &[&TableSchema],
    ) -> Result<Section<'_>, LineError> {
        let entries = self.entries(schema.name)?;
        let Some((key, element)) = entries.iter().find(|(key, _)| !schema.has(key)) else {
            return Ok(Section {
                table: self,
                entries,
            });
        };
        Err(
            element.error(match others.iter().find(|other| other.has(key)) {
                Some(other) => Mistake::MisplacedKey {
                    key: key.clone(),
                    table: schema.name,
                    belongs_to: other.name,
                },
                None => Mistake::UnknownKey {
                    key: key.clone(),
                    table: schema.name,
                    suggestion: Suggestion::new(key, schema.keys),
                },
            }),
        )
    }
}

/// A table whose keys have been checked against its schema.
pub struct Section<'a> {
    table: &'a Element,
    entries: &'a [(String, Element)],
}

impl<'a> Section<'a> {
    pub fn find(&self, key: &str) -> Option<&'a Element> {
        let (_, element) = self.entries.iter().find(|(name, _)| name == key)?;
        Some(element)
    }

    pub fn require(&self, key: &'static str) -> Result<&'a Element, LineError> {
        self.find(key)
            .ok_or_else(|| self.table.error(Mistake::MissingKey(key)))
    }

    /// Parses the key's value, if the table has the key.
    pub fn get<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, ValueError>,
    ) -> Result<Option<T>, LineError> {
        self.find(key)
            .map(|element| element.parse(key, parse))
            .transpose()
    }

    /// Replaces `setting` with the key's value, if the table has the key.
    pub fn set<T>(
        &self,
        setting: &mut T,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, ValueError>,
    ) -> Result<(), LineError> {
        if let Some(value) = self.get(key, parse)? {
            *setting = value;
        }
        Ok(())
    }
}
