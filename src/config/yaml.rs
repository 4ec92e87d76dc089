//! Parses YAML of twemproxy's shape into a tree: pools, their settings, and a list of servers.
//!
//! The parser gives no positions, but it lends out scalars as slices of the text, and a slice tells its line.
//! Scalars are asked for as strings, as twemproxy reads them: `010` and `no` stay what they are.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::Remark;
use super::text::Lines;
use super::tree::{Node, Value};

pub fn parse(text: &str) -> Result<Node, Remark> {
    let source = Source {
        text,
        lines: Lines::of(text.as_bytes()),
        line: Cell::new(1),
    };
    let reader = Reader {
        source: &source,
        shape: Shape::File,
    };
    reader
        .deserialize(yaml_serde::Deserializer::from_str(text))
        .map_err(|error| Remark {
            line: error.location().map(|location| location.line()),
            text: format!(
                "not a twemproxy file: {}",
                error.to_string().replace(char::is_control, " ")
            ),
        })
}

struct Source<'a> {
    text: &'a str,
    lines: Lines,
    /// Of the last scalar that was lent. One with escapes is a copy, and takes this line.
    line: Cell<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    File,
    Pool,
    Servers,
    Scalar,
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    source: &'a Source<'a>,
    shape: Shape,
}

impl Reader<'_> {
    fn expect(self, shape: Shape) -> Self {
        Self { shape, ..self }
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        match self.shape {
            Shape::File | Shape::Pool => deserializer.deserialize_map(self),
            Shape::Servers => deserializer.deserialize_seq(self),
            Shape::Scalar => deserializer.deserialize_str(self),
        }
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Node;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self.shape {
            Shape::File => "pools by name",
            Shape::Pool => "a pool's settings, indented under its name",
            Shape::Servers => "a list, with a dash before each server",
            Shape::Scalar => "a single value, in quotes if it has braces or ends in a colon",
        })
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Node, E> {
        let source = self.source;
        if source
            .text
            .as_bytes()
            .as_ptr_range()
            .contains(&text.as_ptr())
        {
            source.line.set(
                source
                    .lines
                    .at(text.as_ptr().addr() - source.text.as_ptr().addr()),
            );
        }
        self.visit_str(text)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        Ok(Node {
            line: self.source.line.get(),
            value: Value::Text(text.to_owned()),
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let (line, mut items) = (self.source.line.get(), Vec::new());
        while let Some(item) = list.next_element_seed(self.expect(Shape::Scalar))? {
            items.push(item);
        }
        Ok(Node {
            line,
            value: Value::List(items),
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let (line, mut entries) = (self.source.line.get(), Vec::new());
        while let Some(Node {
            line,
            value: Value::Text(key),
        }) = map.next_key_seed(self.expect(Shape::Scalar))?
        {
            let value = match self.shape {
                Shape::File => map.next_value_seed(self.expect(Shape::Pool))?.value,
                _ if key == "servers" => map.next_value_seed(self.expect(Shape::Servers))?.value,
                _ if super::twemproxy::POOL.keys.contains(&key.as_str()) => {
                    map.next_value_seed(self.expect(Shape::Scalar))?.value
                }
                // Whatever its shape, what is wrong with an unknown setting is its name.
                _ => map
                    .next_value::<de::IgnoredAny>()
                    .map(|_| Value::List(Vec::new()))?,
            };
            entries.push((key, Node { line, value }));
        }
        Ok(Node {
            line,
            value: Value::Table(entries),
        })
    }
}
