//! The numbers of a stream's records.

/// A record's number in its stream. Records count from 1, so the default comes before them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sequence(u64);

impl Sequence {
    pub(super) const MAX: Self = Self(u64::MAX);

    #[must_use]
    #[inline]
    pub fn plus(self, records: usize) -> Self {
        Self(self.0 + records as u64)
    }

    /// How many records follow `earlier`, up to this one. `None` if `earlier` is in fact later.
    #[inline]
    pub fn since(self, earlier: Self) -> Option<usize> {
        self.0.checked_sub(earlier.0)?.try_into().ok()
    }
}

impl From<u64> for Sequence {
    #[inline]
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl From<Sequence> for u64 {
    #[inline]
    fn from(sequence: Sequence) -> Self {
        sequence.0
    }
}
