//! Reads a config file.
//!
//! The file's bytes become text (`text`), the text becomes a tree with line numbers (`toml` or
//! `yaml`), and the tree becomes settings (`native` or `twemproxy`). Both of those fill a `draft`,
//! which makes the checks that span the file.

mod draft;
mod error;
mod load;
mod loaded;
mod native;
mod security;
#[cfg(test)]
mod tests;
mod text;
mod toml;
mod tree;
mod twemproxy;
mod yaml;

pub use error::ConfigError;
pub use load::{load, read};
pub use loaded::{Loaded, Remark};
pub use text::{ReadError, read_text};
pub use twemproxy::RedisPools;
