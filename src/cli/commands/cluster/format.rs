//! Prints a subcommand's result as text, or as one JSON object.

use serde::Serialize;

use crate::cli::output::{CommandResult, print};

#[derive(Clone, Copy, PartialEq)]
pub enum OutputFormat {
    Text,
    Json,
}

impl OutputFormat {
    pub fn print<T: Serialize>(
        self,
        value: &T,
        to_text: impl FnOnce(&T) -> String,
    ) -> CommandResult {
        match self {
            Self::Text => print(to_text(value)),
            Self::Json => print(serde_json::to_string(value)?),
        }
        Ok(())
    }
}
