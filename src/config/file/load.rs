//! Takes a config file from its path to its settings, in whichever format it is.

use std::path::Path;

use super::error::{ConfigError, LineError, Mistake};
use super::loaded::Loaded;
use super::text::{LineIndex, ReadError, read_text};
use super::twemproxy::{self, RedisPools};
use super::{native, toml, yaml};

const MAX_FILE_MIB: u64 = 4;

#[derive(Clone, Copy, PartialEq)]
enum FileFormat {
    Toml,
    Yaml,
}

/// Reads and validates a file. Every ring that it describes can then be built.
pub fn load(path: &Path, redis: RedisPools) -> Result<Loaded, ConfigError> {
    read(path)
        .map_err(LineError::from)
        .and_then(|bytes| parse(&bytes, path, redis))
        .map_err(|error| ConfigError {
            path: path.to_owned(),
            error,
        })
}

/// The file's text, not yet parsed.
pub fn read(path: &Path) -> Result<Vec<u8>, ReadError> {
    read_text(path, MAX_FILE_MIB)
}

/// `path` only helps to tell the format.
pub fn parse(bytes: &[u8], path: &Path, redis: RedisPools) -> Result<Loaded, LineError> {
    let text = str::from_utf8(bytes).map_err(|error| LineError {
        line: Some(LineIndex::new(bytes).line_at(error.valid_up_to())),
        cause: Box::new(Mistake::NotUtf8),
    })?;
    let format = format_by_extension(path).unwrap_or_else(|| format_by_content(text));
    let loaded = match format {
        FileFormat::Toml => toml::parse(text).and_then(|root| native::read(&root)),
        FileFormat::Yaml => {
            yaml::parse(text, twemproxy::POOL.keys).and_then(|root| twemproxy::read(&root, redis))
        }
    };
    loaded.map_err(|error| blame_stray_characters(error, text, format))
}

fn format_by_extension(path: &Path) -> Option<FileFormat> {
    match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "yml" | "yaml" => Some(FileFormat::Yaml),
        "toml" => Some(FileFormat::Toml),
        _ => None,
    }
}

/// By the first line that is not blank or a comment: `name:` opens YAML, and `[` or `name =` opens
/// TOML.
fn format_by_content(text: &str) -> FileFormat {
    let first_line = text
        .lines()
        .map(str::trim)
        .find(|line| !line.is_empty() && !line.starts_with('#'))
        .unwrap_or_default();
    let first_separator = first_line.chars().find(|&c| ":=[".contains(c));
    if first_line.starts_with(['-', '%', '{']) || first_separator == Some(':') {
        FileFormat::Yaml
    } else {
        FileFormat::Toml
    }
}

/// Names what copying and pasting left on the error's line, since the parsers' own messages do not.
fn blame_stray_characters(error: LineError, text: &str, format: FileFormat) -> LineError {
    let line = error
        .line
        .and_then(|line| text.lines().nth(line.saturating_sub(1)))
        .unwrap_or_default();
    let cause = if let Some(character) = line.chars().find(|&c| is_invisible(c)) {
        let cause = error.cause;
        Mistake::InvisibleCharacter { character, cause }
    } else if line.starts_with("```") {
        Mistake::MarkdownFence
    } else if format == FileFormat::Yaml && line.trim_start_matches(' ').starts_with('\t') {
        Mistake::IndentedWithTab(error.cause)
    } else {
        return error;
    };
    LineError {
        line: error.line,
        cause: Box::new(cause),
    }
}

/// A space other than ASCII's, a zero-width space, or a byte-order mark.
fn is_invisible(character: char) -> bool {
    (!character.is_ascii() && character.is_whitespace())
        || matches!(character, '\u{200b}' | '\u{feff}')
}
