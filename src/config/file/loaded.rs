//! What comes of reading a valid file: its settings, and remarks on them for the operator.

use std::fmt;
use std::path::Path;

use crate::config::settings::Config;

#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    /// On settings that have no effect, in the file's order.
    pub notes: Vec<Remark>,
    /// On settings whose effect is probably not the one that was meant, in the file's order.
    pub warnings: Vec<Remark>,
    /// For remarks that need a built ring, which `stock::add_ring_remarks` makes.
    pub server_lines: Vec<ServerLines>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remark {
    pub line: usize,
    pub text: String,
}

/// Where a pool's stock servers stand in the file.
#[derive(Debug)]
pub struct ServerLines {
    /// An index into [`Config::pools`].
    pub pool: usize,
    pub list: usize,
    pub servers: Vec<usize>,
}

impl Loaded {
    /// Keeps the file's order. Within a line, the new remarks come first.
    pub fn insert_remarks(&mut self, notes: Vec<Remark>, warnings: Vec<Remark>) {
        for (all, new) in [(&mut self.notes, notes), (&mut self.warnings, warnings)] {
            all.splice(..0, new);
            all.sort_by_key(|remark| remark.line);
        }
    }
}

impl Remark {
    /// `FILE:LINE: text`, which editors can jump to.
    pub fn in_file(&self, path: &Path) -> impl fmt::Display {
        format!("{}:{}: {}", path.display(), self.line, self.text)
    }
}
