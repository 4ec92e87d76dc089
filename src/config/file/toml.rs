//! Parses TOML into a tree.

use ::toml::Spanned;
use ::toml::de::{DeInteger, DeTable, DeValue};

use super::error::{LineError, Mistake};
use super::text::LineIndex;
use super::tree::{Element, ElementContent};

pub fn parse(text: &str) -> Result<Element, LineError> {
    let lines = LineIndex::new(text.as_bytes());
    let table = DeTable::parse(text).map_err(|error| LineError {
        line: error.span().map(|span| lines.line_at(span.start)),
        cause: Box::new(Mistake::Toml(error)),
    })?;
    Ok(Element {
        line: 1,
        content: from_table(table.get_ref(), &lines),
    })
}

/// The entries are put in the file's order, so that the first mistake is the one reported.
fn from_table(table: &DeTable<'_>, lines: &LineIndex) -> ElementContent {
    let mut entries = Vec::new();
    for (key, value) in table {
        let mut element = from_value(value, lines);
        element.line = lines.line_at(key.span().start);
        entries.push((key.get_ref().to_string(), element));
    }
    entries.sort_by_key(|(_, element)| element.line);
    ElementContent::Table(entries)
}

/// The parser limits nesting, which bounds this recursion.
fn from_value(spanned: &Spanned<DeValue<'_>>, lines: &LineIndex) -> Element {
    let content = match spanned.get_ref() {
        DeValue::String(text) => ElementContent::Text(text.to_string()),
        DeValue::Integer(integer) => ElementContent::Text(integer_text(integer)),
        DeValue::Float(float) => ElementContent::Text(float.as_str().to_owned()),
        DeValue::Boolean(boolean) => ElementContent::Text(boolean.to_string()),
        DeValue::Datetime(datetime) => ElementContent::Text(datetime.to_string()),
        DeValue::Array(items) => {
            ElementContent::List(items.iter().map(|item| from_value(item, lines)).collect())
        }
        DeValue::Table(table) => from_table(table, lines),
    };
    Element {
        line: lines.line_at(spanned.span().start),
        content,
    }
}

/// In decimal. An octal number keeps its spelling, since only a file mode takes one.
fn integer_text(integer: &DeInteger<'_>) -> String {
    match i128::from_str_radix(integer.as_str(), integer.radix()) {
        Ok(number) if integer.radix() != 8 => number.to_string(),
        _ => integer.to_string(),
    }
}
