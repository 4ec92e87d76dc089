//! How a subcommand prints, and how it fails.
//!
//! Unlike `println!`, these functions ignore a reader that has gone away, such as `head`.

use std::error::Error;
use std::fmt::Display;
use std::io::{Write, stderr, stdout};

/// An error that gets this far is only printed, and the exit status is 1.
pub type CommandResult<T = ()> = Result<T, Box<dyn Error>>;

/// Prints a line to standard output.
pub fn print(line: impl Display) {
    let _ = writeln!(stdout(), "{line}");
}

/// Prints a line to standard error.
pub fn eprint(line: impl Display) {
    let _ = writeln!(stderr(), "{line}");
}
