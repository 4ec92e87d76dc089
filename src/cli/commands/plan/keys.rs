//! The keys that `hashmask plan` places: generated ones, or those of a file.

use std::path::{Path, PathBuf};

use crate::config::{ReadError, read_text};
use crate::protocol::MAX_KEY;

const MAX_FILE_MIB: u64 = 512;

#[derive(Debug, thiserror::Error)]
pub enum KeyFileError {
    #[error("{}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: ReadError },
    #[error("{}: line {line} is longer than a key's {MAX_KEY} bytes", path.display())]
    KeyTooLong { path: PathBuf, line: usize },
    #[error("{}: has no keys", path.display())]
    Empty { path: PathBuf },
}

pub fn each_generated(count: u32, mut visit: impl FnMut(&[u8])) {
    for number in 0..count {
        visit(format!("key:{number}").as_bytes());
    }
}

/// The file has a key on each line that is not blank. No key is visited unless the whole file is
/// valid.
pub fn each_in_file(path: &Path, mut visit: impl FnMut(&[u8])) -> Result<(), KeyFileError> {
    let path = path.to_owned();
    let bytes = match read_text(&path, MAX_FILE_MIB) {
        Ok(bytes) => bytes,
        Err(cause) => return Err(KeyFileError::Unreadable { path, cause }),
    };
    let lines = || bytes.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    if let Some(index) = lines().position(|line| line.len() > MAX_KEY) {
        return Err(KeyFileError::KeyTooLong {
            path,
            line: index + 1,
        });
    }
    if lines().all(<[u8]>::is_empty) {
        return Err(KeyFileError::Empty { path });
    }
    for key in lines().filter(|line| !line.is_empty()) {
        visit(key);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_file_gives_its_keys_or_the_line_at_fault() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |bytes: &[u8]| {
            std::fs::write(&file, bytes).unwrap();
            let mut keys = Vec::new();
            each_in_file(file.path(), |key| keys.push(key.to_vec())).map(|()| keys)
        };
        assert_eq!(
            read(b"\xef\xbb\xbfa\r\n\r\nb\xff \r\n").unwrap(),
            [b"a".to_vec(), b"b\xff".to_vec()]
        );
        assert!(matches!(read(b"\n \n"), Err(KeyFileError::Empty { .. })));
        let too_long = format!("a\n{}", "k".repeat(251));
        assert!(matches!(
            read(too_long.as_bytes()),
            Err(KeyFileError::KeyTooLong { line: 2, .. })
        ));
    }
}
