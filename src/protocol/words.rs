//! Splits a line at runs of spaces, in place.

/// As `memchr`, for a byte that is seldom far off. `memchr`'s choice of instructions at run time
/// would cost more than the search.
#[inline]
pub fn find(byte: u8, bytes: &[u8]) -> Option<usize> {
    #[cfg(target_arch = "x86_64")]
    if let Some(searcher) = memchr::arch::x86_64::sse2::memchr::One::new(byte) {
        return searcher.find(bytes);
    }
    memchr::memchr(byte, bytes)
}

/// The field is what remains of the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let start = self.0.iter().position(|&byte| byte != b' ')?;
        let rest = &self.0[start..];
        let (word, rest) = rest.split_at(find(b' ', rest).unwrap_or(rest.len()));
        self.0 = rest;
        Some(word)
    }
}

/// memcached looks at no more words than this on a line that is not a `get`.
pub const MAX_WORDS: usize = 23;
