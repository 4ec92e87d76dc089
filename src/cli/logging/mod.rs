//! Logs, as text or JSON, one line each. They go to a file or to standard error, so that standard
//! output carries only what a script would read. A warning or an error that repeats is counted
//! rather than written.

mod global;
mod line;
mod logger;
mod repeats;

pub use global::{Verbosity, adjust, flush, reopen, report_failure, report_panic, start};
pub use line::LogFormat;
pub use logger::LogFileError;
