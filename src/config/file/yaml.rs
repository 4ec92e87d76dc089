//! Parses YAML of twemproxy's shape into a tree: pools, their settings, and a list of servers.
//!
//! Scalars are asked for as strings, as twemproxy reads them: `010` and `no` stay what they are.
//!
//! `yaml_serde` is built on a port of libyaml, which is twemproxy's own parser. It gives no
//! positions for values, but it lends out each scalar as a slice of the text, and the slice's
//! offset tells its line. The parsers that do give positions (`saphyr-parser` 0.4, `yaml-rust2`
//! 0.13, `serde-saphyr` 3.1) follow YAML 1.2: each refuses some files that libyaml accepts, and
//! blames the line before for a tab. `libyaml-safer` 0.3 panics on some input.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::error::{LineError, Mistake};
use super::text::LineIndex;
use super::tree::{Element, ElementContent};

/// The value of a pool's setting is skipped unless its name is among `pool_keys`.
pub fn parse(text: &str, pool_keys: &[&str]) -> Result<Element, LineError> {
    let visitor = ElementVisitor {
        lines: &LineTracker::new(text),
        pool_keys,
        expected: ExpectedYaml::File,
    };
    visitor
        .deserialize(yaml_serde::Deserializer::from_str(text))
        .map_err(|error| LineError {
            line: error.location().map(|location| location.line()),
            cause: Box::new(Mistake::Yaml(error)),
        })
}

/// Knows the line of the last scalar that the parser lent out.
struct LineTracker<'a> {
    text: &'a str,
    index: LineIndex,
    line: Cell<usize>,
}

impl<'a> LineTracker<'a> {
    fn new(text: &'a str) -> Self {
        Self {
            text,
            index: LineIndex::new(text.as_bytes()),
            line: Cell::new(1),
        }
    }

    fn move_to(&self, scalar: &str) {
        if self
            .text
            .as_bytes()
            .as_ptr_range()
            .contains(&scalar.as_ptr())
        {
            let offset = scalar.as_ptr().addr() - self.text.as_ptr().addr();
            self.line.set(self.index.line_at(offset));
        }
    }

    fn line(&self) -> usize {
        self.line.get()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum ExpectedYaml {
    File,
    Pool,
    Servers,
    Scalar,
}

#[derive(Clone, Copy)]
struct ElementVisitor<'a> {
    lines: &'a LineTracker<'a>,
    pool_keys: &'a [&'a str],
    expected: ExpectedYaml,
}

impl ElementVisitor<'_> {
    fn expect(self, expected: ExpectedYaml) -> Self {
        Self { expected, ..self }
    }

    /// What the value of a key in this table must be. `None` for a setting that twemproxy does not
    /// have.
    fn expected_for(self, key: &str) -> Option<ExpectedYaml> {
        if self.expected == ExpectedYaml::File {
            Some(ExpectedYaml::Pool)
        } else if key == "servers" {
            Some(ExpectedYaml::Servers)
        } else if self.pool_keys.contains(&key) {
            Some(ExpectedYaml::Scalar)
        } else {
            None
        }
    }
}

impl<'de> DeserializeSeed<'de> for ElementVisitor<'_> {
    type Value = Element;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Element, D::Error> {
        match self.expected {
            ExpectedYaml::File | ExpectedYaml::Pool => deserializer.deserialize_map(self),
            ExpectedYaml::Servers => deserializer.deserialize_seq(self),
            ExpectedYaml::Scalar => deserializer.deserialize_str(self),
        }
    }
}

impl<'de> Visitor<'de> for ElementVisitor<'_> {
    type Value = Element;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self.expected {
            ExpectedYaml::File => "pools by name",
            ExpectedYaml::Pool => "a pool's settings, indented under its name",
            ExpectedYaml::Servers => "a list, with a dash before each server",
            ExpectedYaml::Scalar => "a single value, in quotes if it has braces or ends in a colon",
        })
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Element, E> {
        self.lines.move_to(text);
        self.visit_str(text)
    }

    /// A scalar with escapes comes as a copy, and so takes the line of the scalar before it.
    fn visit_str<E: de::Error>(self, text: &str) -> Result<Element, E> {
        Ok(Element {
            line: self.lines.line(),
            content: ElementContent::Text(text.to_owned()),
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Element, A::Error> {
        let line = self.lines.line();
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(self.expect(ExpectedYaml::Scalar))? {
            items.push(item);
        }
        Ok(Element {
            line,
            content: ElementContent::List(items),
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Element, A::Error> {
        let line = self.lines.line();
        let mut entries = Vec::new();
        while let Some(key) = map.next_key_seed(self.expect(ExpectedYaml::Scalar))?
            && let ElementContent::Text(name) = key.content
        {
            let content = match self.expected_for(&name) {
                Some(expected) => map.next_value_seed(self.expect(expected))?.content,
                // The error for an unknown setting should be about its name, whatever its value is.
                None => {
                    map.next_value::<de::IgnoredAny>()?;
                    ElementContent::List(Vec::new())
                }
            };
            entries.push((
                name,
                Element {
                    line: key.line,
                    content,
                },
            ));
        }
        Ok(Element {
            line,
            content: ElementContent::Table(entries),
        })
    }
}
