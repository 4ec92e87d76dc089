//! One line of the log, and how it is written as text or as JSON.

use std::fmt;
use std::time::SystemTime;

use humantime::format_rfc3339_millis;
use serde_json::{Value, json};
use tracing::field::{Field, Visit};
use tracing::{Event, Level};

const RED: &str = "\x1b[31m";
const YELLOW: &str = "\x1b[33m";
const GREEN: &str = "\x1b[32m";
const RESET: &str = "\x1b[0m";

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone)]
pub struct LogLine {
    level: Level,
    message: String,
    fields: Vec<(&'static str, Value)>,
}

impl LogLine {
    pub fn new(level: Level, message: String) -> Self {
        Self {
            level,
            message,
            fields: Vec::new(),
        }
    }

    pub fn of(event: &Event<'_>) -> Self {
        let mut line = Self::new(*event.metadata().level(), String::new());
        event.record(&mut line);
        line
    }

    /// The same message, with a count of the lines that were held back in place of its fields.
    pub fn into_summary(self, suppressed: u64) -> Self {
        Self {
            fields: vec![("suppressed", json!(suppressed))],
            ..self
        }
    }

    /// Written by hand, since `serde_json`'s maps would sort the keys.
    pub fn to_json(&self, time: SystemTime) -> String {
        let time = format_rfc3339_millis(time);
        let level = self.level.as_str().to_lowercase();
        let message = json!(self.message);
        let mut text = format!(r#"{{"time":"{time}","level":"{level}","message":{message}"#);
        for (name, value) in &self.fields {
            text += &format!(",{}:{value}", json!(name));
        }
        text + "}\n"
    }

    pub fn to_text(&self, time: SystemTime, is_coloured: bool) -> String {
        let time = format_rfc3339_millis(time);
        let level = self.level;
        let (colour, reset) = match level {
            _ if !is_coloured => ("", ""),
            Level::ERROR => (RED, RESET),
            Level::WARN => (YELLOW, RESET),
            _ => (GREEN, RESET),
        };
        let mut text = format!("{time} {colour}{level:>5}{reset} ");
        push_escaped(&mut text, &self.message);
        for (name, value) in &self.fields {
            push_escaped(&mut text, &format!(" {name}={value}"));
        }
        text + "\n"
    }
}

/// A message can quote a peer, which must not be able to forge a line or drive a terminal.
fn push_escaped(text: &mut String, untrusted: &str) {
    for character in untrusted.chars() {
        if character.is_control() {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
}

impl Visit for LogLine {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => value.clone_into(&mut self.message),
            name => self.fields.push((name, json!(value))),
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), json!(value)));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), json!(value)));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), json!(value)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_message_quotes_stays_on_its_line() {
        let line = LogLine {
            level: Level::WARN,
            message: "a\n\x1b\"b".to_owned(),
            fields: vec![("peer", json!("x\ny"))],
        };
        assert_eq!(
            line.to_text(SystemTime::UNIX_EPOCH, false),
            "1970-01-01T00:00:00.000Z  WARN a\\n\\u{1b}\"b peer=\"x\\ny\"\n"
        );
        assert_eq!(
            serde_json::from_str::<Value>(&line.to_json(SystemTime::UNIX_EPOCH)).unwrap(),
            json!({"time": "1970-01-01T00:00:00.000Z", "level": "warn", "message": "a\n\x1b\"b", "peer": "x\ny"})
        );
    }
}
