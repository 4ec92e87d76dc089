//! Sorted points on a circle of 32-bit positions.

use std::sync::Arc;

use crate::placement::ring::points::Point;

/// The circle is cut into this many equal arcs. A search for a point stays within one, which saves
/// most of its steps.
const ARCS: u32 = 1024;
const ARC_BITS: u32 = u32::BITS - ARCS.ilog2();

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Circle {
    /// Ascending, and never empty.
    positions: Arc<[u32]>,
    /// The index of the server at each position.
    owners: Arc<[u16]>,
    /// How many positions lie before each arc, and lastly how many there are in all.
    arcs: Arc<[u32]>,
}

impl Circle {
    /// `points` are in ascending order.
    pub fn new(points: &[Point]) -> Self {
        debug_assert!(!points.is_empty(), "the heaviest server always has a point");
        let points_before =
            |arc| points.partition_point(|point| point.position >> ARC_BITS < arc) as u32;
        Self {
            positions: points.iter().map(|point| point.position).collect(),
            owners: points.iter().map(|point| point.server as u16).collect(),
            arcs: (0..=ARCS).map(points_before).collect(),
        }
    }

    /// The server of the first point at or after `position`.
    #[inline]
    pub fn owner(&self, position: u32) -> u16 {
        let arc = (position >> ARC_BITS) as usize;
        let first = self.arcs[arc] as usize;
        let end = self.arcs[arc + 1] as usize;
        let next = first + self.positions[first..end].partition_point(|&point| point < position);
        // Past the last point, the circle wraps to the first.
        *self.owners.get(next).unwrap_or(&self.owners[0])
    }

    /// Each position, with its server's index.
    pub fn points(&self) -> impl Iterator<Item = (u32, u16)> {
        std::iter::zip(self.positions.iter().copied(), self.owners.iter().copied())
    }
}
