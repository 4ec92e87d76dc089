//! Turns `tracing`'s events into lines, and writes them to the log file or to standard error.

use std::fs::File;
use std::io::{self, IsTerminal, Write, stderr};
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use super::line::{LogFormat, LogLine};
use super::repeats::RepeatLimiter;

pub struct Logger {
    format: LogFormat,
    is_coloured: bool,
    file: Option<LogFile>,
    repeats: RepeatLimiter,
}

impl Logger {
    pub fn new(format: LogFormat, path: Option<&Path>) -> Result<Self, LogFileError> {
        Ok(Self {
            format,
            is_coloured: path.is_none()
                && stderr().is_terminal()
                && std::env::var_os("NO_COLOR").is_none(),
            file: path.map(LogFile::open).transpose()?,
            repeats: RepeatLimiter::default(),
        })
    }

    pub fn format(&self) -> LogFormat {
        self.format
    }

    pub fn file(&self) -> Option<&LogFile> {
        self.file.as_ref()
    }

    /// A full disk, or a terminal or pipe that has closed, loses the line and nothing more.
    pub fn write(&self, line: &LogLine) {
        let now = SystemTime::now();
        let text = match self.format {
            LogFormat::Text => line.to_text(now, self.is_coloured),
            LogFormat::Json => line.to_json(now),
        };
        let _ = match &self.file {
            Some(log_file) => log_file.file.lock().write_all(text.as_bytes()),
            None => stderr().write_all(text.as_bytes()),
        };
    }

    /// Writes how many lines were held back in each period that is over at `now`.
    pub fn write_repeat_counts(&self, now: Instant) {
        for line in self.repeats.end_periods(now) {
            self.write(&line);
        }
    }
}

impl<S: Subscriber> Layer<S> for &'static Logger {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let metadata = event.metadata();
        if !matches!(*metadata.level(), Level::WARN | Level::ERROR) {
            self.write(&LogLine::of(event));
        } else if let Some(line) = self
            .repeats
            .admit(metadata.callsite(), || LogLine::of(event))
        {
            self.write(&line);
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot open --log-file {}: {cause}", path.display())]
pub struct LogFileError {
    path: PathBuf,
    cause: io::Error,
}

pub struct LogFile {
    path: PathBuf,
    file: Mutex<File>,
}

impl LogFile {
    fn open(path: &Path) -> Result<Self, LogFileError> {
        Ok(Self {
            path: path.to_owned(),
            file: Mutex::new(open_to_append(path)?),
        })
    }

    /// If the path cannot be opened, the file that is open stays in use.
    pub fn reopen(&self) -> Result<(), LogFileError> {
        let reopened = open_to_append(&self.path)?;
        *self.file.lock() = reopened;
        Ok(())
    }
}

fn open_to_append(path: &Path) -> Result<File, LogFileError> {
    let opened = File::options().append(true).create(true).open(path);
    opened.map_err(|cause| LogFileError {
        path: path.to_owned(),
        cause,
    })
}
