//! `hashmask cluster`: looks at or changes a running cluster, through any of its nodes.

mod args;
mod execute;
mod format;
mod health;
mod import;
mod status;
mod status_text;
mod table;
#[cfg(test)]
mod tests;
mod text;

pub use args::Args;
pub use execute::run;
