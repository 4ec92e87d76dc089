//! The command line: what is typed, what is printed, and the process around a proxy or a node.
//!
//! `parse` reads the arguments, and `commands` has a module for each subcommand. Those share
//! `flags`, and the ones that serve share `process` and `logging`.

mod commands;
mod flags;
mod logging;
mod output;
mod parse;
mod process;

use std::process::ExitCode;

/// Runs the `hashmask` command with this process's arguments.
pub fn run() -> ExitCode {
    let result = parse::command_line().run();
    logging::flush();
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::report_failure(&*error);
            ExitCode::FAILURE
        }
    }
}
