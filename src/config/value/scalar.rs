//! Choices, booleans, numbers, names and file modes.

use std::ops::RangeInclusive;

use super::choice::Suggestion;
use super::error::{MAX_NAME, MAX_ZONE_NAME, ValueError};

/// The value of the choice whose name is `text`.
pub fn one_of<'a, T>(
    text: &str,
    choices: impl IntoIterator<Item = (&'a str, T)>,
) -> Result<T, ValueError> {
    let mut names = Vec::new();
    for (name, value) in choices {
        if name == text {
            return Ok(value);
        }
        names.push(name);
    }
    Err(ValueError::NotAChoice(
        text.to_owned(),
        Suggestion::new(text, &names),
    ))
}

pub fn boolean(text: &str) -> Result<bool, ValueError> {
    one_of(
        &text.to_ascii_lowercase(),
        [("true", true), ("false", false)],
    )
}

/// A parser for whole numbers within `range`.
pub fn number(range: RangeInclusive<u32>) -> impl Fn(&str) -> Result<u32, ValueError> {
    move |text| match text.parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => Err(ValueError::NotANumber {
            text: text.to_owned(),
            min: *range.start(),
            max: *range.end(),
        }),
    }
}

/// The name of a pool or a server.
pub fn name(text: &str) -> Result<String, ValueError> {
    if (1..=MAX_NAME).contains(&text.len()) && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err(ValueError::NotAName(text.to_owned()))
    }
}

/// A Unix socket's permissions, in octal.
pub fn socket_mode(text: &str) -> Result<u32, ValueError> {
    match u32::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8) {
        Ok(mode) if mode <= 0o777 => Ok(mode),
        _ => Err(ValueError::NotAFileMode(text.to_owned())),
    }
}

pub fn zone(text: &str) -> Result<String, ValueError> {
    if (1..=MAX_ZONE_NAME).contains(&text.len()) && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err(ValueError::NotAZone)
    }
}
