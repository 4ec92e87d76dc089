//! Logs, as text or JSON, one line each. They go to standard error, so that standard output carries only
//! what a script would read. A warning or an error that repeats is counted rather than written.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::io::{IsTerminal, Write as _, stderr};
use std::sync::OnceLock;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

/// Each place in the code writes at most `BURST` lines in a `PERIOD`, and then one with the count of the rest.
const BURST: u64 = 10;
const PERIOD: Duration = Duration::from_secs(10);

static LOG: OnceLock<Log> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

struct Log {
    format: Format,
    is_coloured: bool,
    repeats: Mutex<HashMap<Identifier, Repeats>>,
}

struct Repeats {
    since: Instant,
    count: u64,
    /// The last that was written.
    line: Line,
}

#[derive(Clone)]
struct Line {
    level: Level,
    message: String,
    fields: Vec<(&'static str, Value)>,
}

/// Only this crate's own messages: openraft reports every missed heartbeat as an error.
pub fn start(level: LevelFilter, format: Format) {
    let is_coloured = stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = LOG.get_or_init(|| Log { format, is_coloured, repeats: Mutex::default() });
    let _ = tracing_subscriber::registry()
        .with(log)
        .with(Targets::new().with_target("hashmask", level))
        .try_init();
    tokio::spawn(async {
        loop {
            tokio::time::sleep(PERIOD / 10).await;
            log.end_periods(Instant::now()).iter().for_each(|line| log.write(line));
        }
    });
}

/// Writes the counts that are still held back, and the reason for a failure.
pub fn finish(failure: Option<String>) {
    if let Some(log) = LOG.get() {
        log.end_periods(Instant::now() + PERIOD).iter().for_each(|line| log.write(line));
    }
    match (failure, LOG.get().filter(|log| log.format == Format::Json)) {
        (Some(message), Some(log)) => log.write(&Line { level: Level::ERROR, message, fields: Vec::new() }),
        (Some(message), None) => drop(writeln!(stderr(), "error: {message}")),
        (None, _) => {}
    }
}

impl<S: Subscriber> Layer<S> for &'static Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = *event.metadata().level();
        let describe = || {
            let mut line = Line { level, message: String::new(), fields: Vec::new() };
            event.record(&mut line);
            line
        };
        let line = if level <= Level::WARN {
            self.admit(event.metadata().callsite(), describe)
        } else {
            Some(describe())
        };
        line.iter().for_each(|line| self.write(line));
    }
}

impl Log {
    fn admit(&self, place: Identifier, describe: impl FnOnce() -> Line) -> Option<Line> {
        if let Some(repeats) = self.repeats.lock().get_mut(&place).filter(|repeats| repeats.count >= BURST) {
            repeats.count += 1;
            return None;
        }
        let (line, mut all) = (describe(), self.repeats.lock());
        let repeats =
            all.entry(place).or_insert(Repeats { since: Instant::now(), count: 0, line: line.clone() });
        repeats.count += 1;
        repeats.line.clone_from(&line);
        Some(line)
    }

    /// A line for each place that was held back in a period that is now over.
    fn end_periods(&self, now: Instant) -> Vec<Line> {
        let mut all = self.repeats.lock();
        all.extract_if(|_, repeats| now.duration_since(repeats.since) >= PERIOD)
            .filter(|(_, repeats)| repeats.count > BURST)
            .map(|(_, repeats)| Line {
                fields: vec![("suppressed", json!(repeats.count - BURST))],
                ..repeats.line
            })
            .collect()
    }

    fn write(&self, line: &Line) {
        let _ = stderr().write_all(self.render(line, SystemTime::now()).as_bytes());
    }

    fn render(&self, Line { level, message, fields }: &Line, time: SystemTime) -> String {
        let time = humantime::format_rfc3339_millis(time);
        if self.format == Format::Json {
            let level = level.as_str().to_lowercase();
            let fields: String =
                fields.iter().map(|(name, value)| format!(",{}:{value}", json!(name))).collect();
            return format!(
                "{{\"time\":\"{time}\",\"level\":\"{level}\",\"message\":{}{fields}}}\n",
                json!(message)
            );
        }
        let mut text = match *level {
            _ if !self.is_coloured => format!("{time} {level:>5} "),
            Level::ERROR => format!("{time} \x1b[31m{level:>5}\x1b[0m "),
            Level::WARN => format!("{time} \x1b[33m{level:>5}\x1b[0m "),
            _ => format!("{time} \x1b[32m{level:>5}\x1b[0m "),
        };
        let fields: String = fields.iter().map(|(name, value)| format!(" {name}={value}")).collect();
        // A message can quote a peer, which must not be able to forge a line or drive a terminal.
        for letter in message.chars().chain(fields.chars()) {
            let _ = if letter.is_control() {
                write!(text, "{}", letter.escape_default())
            } else {
                text.write_char(letter)
            };
        }
        text + "\n"
    }
}

impl Visit for Line {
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

    fn log(format: Format) -> Log {
        Log { format, is_coloured: false, repeats: Mutex::default() }
    }

    fn line() -> Line {
        Line { level: Level::WARN, message: "a\n\x1b\"b".to_owned(), fields: vec![("peer", json!("x\ny"))] }
    }

    #[test]
    fn what_a_message_quotes_stays_on_its_line() {
        let render = |format| log(format).render(&line(), SystemTime::UNIX_EPOCH);
        assert_eq!(render(Format::Text), "1970-01-01T00:00:00.000Z  WARN a\\n\\u{1b}\"b peer=\"x\\ny\"\n");
        assert_eq!(
            serde_json::from_str::<Value>(&render(Format::Json)).unwrap(),
            json!({"time": "1970-01-01T00:00:00.000Z", "level": "warn", "message": "a\n\x1b\"b", "peer": "x\ny"})
        );
    }

    #[test]
    fn repeats_are_counted_and_silence_no_other_message() {
        use tracing::Callsite;
        use tracing::metadata::Kind;
        let noisy = tracing::callsite!(name: "noisy", kind: Kind::EVENT, fields:).metadata().callsite();
        let rare = tracing::callsite!(name: "rare", kind: Kind::EVENT, fields:).metadata().callsite();
        let (log, began) = (log(Format::Text), Instant::now());
        assert_eq!((0..1000).filter_map(|_| log.admit(noisy.clone(), line)).count(), 10);
        assert!(log.admit(rare, line).is_some());
        assert!(log.end_periods(began).is_empty());
        let summaries = log.end_periods(Instant::now() + PERIOD);
        assert_eq!(
            Vec::from_iter(summaries.into_iter().map(|line| line.fields)),
            [[("suppressed", json!(990))]]
        );
        assert!(log.admit(noisy, line).is_some());
    }
}
