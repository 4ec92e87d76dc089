//! Takes measurements in pairs, so that a drift in the machine's speed favours neither side.

use std::ops::Range;

use crate::Result;

/// Each side goes first in turn.
pub fn in_turn<T>(turn: usize, mut work: impl FnMut(usize) -> Result<T>) -> Result<[T; 2]> {
    let mut both = [work(turn % 2)?, work(1 - turn % 2)?];
    both.rotate_left(turn % 2);
    Ok(both)
}

/// Numbers the stretches of the rounds. Both sides are started afresh for each, since a process can
/// be lucky in where its memory lies.
pub fn stretches(rounds: usize, length: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    (0..rounds)
        .step_by(length)
        .map(move |first| first..rounds.min(first + length))
        .enumerate()
}
