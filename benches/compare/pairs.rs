//! Takes measurements in pairs, so that a drift in the machine's speed favours neither side.

use std::ops::Range;

use crate::Result;

/// Each side goes first in turn.
pub fn in_turn<T>(turn: usize, mut work: impl FnMut(usize) -> Result<T>) -> Result<[T; 2]> {
    let mut both = [work(turn % 2)?, work(1 - turn % 2)?];
    both.rotate_left(turn % 2);
    Ok(both)
}

/// Starts both sides afresh for each stretch of the rounds, since a process can be lucky in where its memory lies.
pub fn restarting<S>(
    rounds: usize,
    stretch: usize,
    start: impl Fn(usize) -> Result<S>,
    mut measure: impl FnMut(&[S; 2], Range<usize>) -> Result<()>,
) -> Result<()> {
    (0..rounds)
        .step_by(stretch)
        .try_for_each(|first| measure(&in_turn(first / stretch, &start)?, first..rounds.min(first + stretch)))
}
