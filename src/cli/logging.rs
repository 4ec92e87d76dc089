//! Logs, as text or JSON, one line each. They go to a file or to standard error, so that standard output carries
//! only what a script would read. A warning or an error that repeats is counted rather than written.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, IsTerminal, Write as _, stderr};
use std::panic::PanicHookInfo;
use std::path::{Path, PathBuf};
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
use tracing_subscriber::{Registry, reload};

/// Each place in the code writes at most `BURST` lines in a `PERIOD`, and then one with the count of the rest.
const BURST: u64 = 10;
const PERIOD: Duration = Duration::from_secs(10);

/// From the quietest.
const LEVELS: [LevelFilter; 4] = [
    LevelFilter::ERROR,
    LevelFilter::WARN,
    LevelFilter::INFO,
    LevelFilter::DEBUG,
];

static LOG: OnceLock<Log> = OnceLock::new();
static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

struct Log {
    format: Format,
    is_coloured: bool,
    file: Option<LogFile>,
    repeats: Mutex<HashMap<Identifier, Repeats>>,
}

struct LogFile {
    path: PathBuf,
    file: Mutex<File>,
}

#[derive(Clone, Copy)]
pub enum Verbosity {
    More,
    Less,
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

pub fn start(level: LevelFilter, format: Format, path: Option<&Path>) -> io::Result<()> {
    let file = match path {
        Some(path) => Some(LogFile {
            path: path.to_owned(),
            file: open(path)?.into(),
        }),
        None => None,
    };
    let is_coloured =
        file.is_none() && stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = LOG.get_or_init(|| Log {
        format,
        is_coloured,
        file,
        repeats: Mutex::default(),
    });
    let (filter, handle) = reload::Layer::new(own_messages(level));
    let _ = FILTER.set(handle);
    let _ = tracing_subscriber::registry()
        .with(filter)
        .with(log)
        .try_init();
    tokio::spawn(async {
        loop {
            tokio::time::sleep(PERIOD / 10).await;
            log.end_periods(Instant::now())
                .iter()
                .for_each(|line| log.write(line));
        }
    });
    Ok(())
}

/// Only this crate's: openraft reports every missed heartbeat as an error.
fn own_messages(level: LevelFilter) -> Targets {
    Targets::new().with_target("hashmask", level)
}

fn open(path: &Path) -> io::Result<File> {
    let opened = File::options().append(true).create(true).open(path);
    opened.map_err(|error| {
        io::Error::other(format!(
            "cannot open --log-file {}: {error}",
            path.display()
        ))
    })
}

/// Writes the counts that are still held back, and the reason for a failure.
pub fn finish(failure: Option<String>) {
    if let Some(log) = LOG.get() {
        log.end_periods(Instant::now() + PERIOD)
            .iter()
            .for_each(|line| log.write(line));
    }
    let Some(message) = failure else { return };
    let log = LOG
        .get()
        .filter(|log| log.format == Format::Json || log.file.is_some());
    // Whoever started the process is told as well as a log file.
    if log.is_none_or(|log| log.file.is_some()) {
        super::complain(format_args!("error: {message}"));
    }
    log.inspect(|log| log.write(&Line::plain(Level::ERROR, message)));
}

/// Puts a panic in the log file, if there is one. Standard error gets the usual report.
pub fn panicked(panic: &PanicHookInfo<'_>) {
    if let Some(log) = LOG.get().filter(|log| log.file.is_some()) {
        log.write(&Line::plain(Level::ERROR, panic.to_string()));
    }
}

/// Follows the log file's path again, after rotation. If that fails, the file that is open stays in use.
pub fn reopen() {
    let Some(LogFile { path, file }) = LOG.get().and_then(|log| log.file.as_ref()) else {
        return;
    };
    match open(path) {
        Ok(opened) => {
            *file.lock() = opened;
            tracing::info!("reopened the log file");
        }
        Err(error) => tracing::error!("{error}; keeping the file that is open"),
    }
}

/// Moves the level by one step, and says so whatever the level.
pub fn adjust(verbosity: Verbosity) {
    let (Some(log), Some(filter)) = (LOG.get(), FILTER.get()) else {
        return;
    };
    let current = LevelFilter::current();
    let next = match verbosity {
        Verbosity::More => LEVELS.into_iter().find(|level| *level > current),
        Verbosity::Less => LEVELS.into_iter().rfind(|level| *level < current),
    };
    let level = next.unwrap_or(current);
    if filter.reload(own_messages(level)).is_ok() {
        log.write(&Line::plain(
            Level::INFO,
            format!("the log level is now {level}"),
        ));
    }
}

impl Line {
    fn plain(level: Level, message: String) -> Self {
        Self {
            level,
            message,
            fields: Vec::new(),
        }
    }
}

impl<S: Subscriber> Layer<S> for &'static Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = *event.metadata().level();
        let describe = || {
            let mut line = Line::plain(level, String::new());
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
        if let Some(repeats) = self
            .repeats
            .lock()
            .get_mut(&place)
            .filter(|repeats| repeats.count >= BURST)
        {
            repeats.count += 1;
            return None;
        }
        let (line, mut all) = (describe(), self.repeats.lock());
        let repeats = all.entry(place).or_insert(Repeats {
            since: Instant::now(),
            count: 0,
            line: line.clone(),
        });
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

    /// A full disk, or a terminal or pipe that has closed, loses the line and nothing more.
    fn write(&self, line: &Line) {
        let text = self.render(line, SystemTime::now());
        let _ = match &self.file {
            Some(LogFile { file, .. }) => file.lock().write_all(text.as_bytes()),
            None => stderr().write_all(text.as_bytes()),
        };
    }

    fn render(
        &self,
        Line {
            level,
            message,
            fields,
        }: &Line,
        time: SystemTime,
    ) -> String {
        let time = humantime::format_rfc3339_millis(time);
        if self.format == Format::Json {
            let level = level.as_str().to_lowercase();
            let fields: String = fields
                .iter()
                .map(|(name, value)| format!(",{}:{value}", json!(name)))
                .collect();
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
        let fields: String = fields
            .iter()
            .map(|(name, value)| format!(" {name}={value}"))
            .collect();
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
        Log {
            format,
            is_coloured: false,
            file: None,
            repeats: Mutex::default(),
        }
    }

    fn line() -> Line {
        Line {
            level: Level::WARN,
            message: "a\n\x1b\"b".to_owned(),
            fields: vec![("peer", json!("x\ny"))],
        }
    }

    #[test]
    fn what_a_message_quotes_stays_on_its_line() {
        let render = |format| log(format).render(&line(), SystemTime::UNIX_EPOCH);
        assert_eq!(
            render(Format::Text),
            "1970-01-01T00:00:00.000Z  WARN a\\n\\u{1b}\"b peer=\"x\\ny\"\n"
        );
        assert_eq!(
            serde_json::from_str::<Value>(&render(Format::Json)).unwrap(),
            json!({"time": "1970-01-01T00:00:00.000Z", "level": "warn", "message": "a\n\x1b\"b", "peer": "x\ny"})
        );
    }

    #[test]
    fn repeats_are_counted_and_silence_no_other_message() {
        use tracing::Callsite;
        use tracing::metadata::Kind;
        let noisy = tracing::callsite!(name: "noisy", kind: Kind::EVENT, fields:)
            .metadata()
            .callsite();
        let rare = tracing::callsite!(name: "rare", kind: Kind::EVENT, fields:)
            .metadata()
            .callsite();
        let (log, began) = (log(Format::Text), Instant::now());
        assert_eq!(
            (0..1000)
                .filter_map(|_| log.admit(noisy.clone(), line))
                .count(),
            10
        );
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
