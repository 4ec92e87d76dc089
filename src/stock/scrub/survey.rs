//! Counts and samples a pool's keys before a scrub, to warn when the ring's settings are not those
//! that stored them.

use std::fmt;

use crate::placement::ring::{FoundKey, Placement, RingSpec, placement_that_fits};

/// Keys kept from all servers together, to try other placements on.
const SAMPLE_SIZE: usize = 1000;
/// Fewer keys could fit another placement by chance.
const MIN_SAMPLE: usize = 50;
/// Up to one key in this many may be left over from an old change or a rehash, and says nothing of
/// the placement.
const KEYS_PER_LEFTOVER: u64 = 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct ScrubCounts {
    pub listed: u64,
    /// Keys that belong to another server.
    pub strays: u64,
    pub deleted: u64,
}

impl ScrubCounts {
    /// The strays, as a percentage of the keys listed.
    pub fn stray_percent(&self) -> f64 {
        100.0 * self.strays as f64 / self.listed.max(1) as f64
    }

    fn are_mostly_strays(&self) -> bool {
        self.strays * 2 > self.listed
    }
}

#[derive(Default)]
pub struct KeySurvey {
    /// Of the servers that were listed to the end.
    totals: ScrubCounts,
    sample: Vec<FoundKey>,
}

impl KeySurvey {
    pub fn totals(&self) -> ScrubCounts {
        self.totals
    }

    /// Reservoir sampling: every key so far is equally likely to be in the sample.
    /// `listed_on_server` counts this key and those before it in the listing under way.
    pub fn sample(&mut self, key: FoundKey, listed_on_server: u64) {
        if self.sample.len() < SAMPLE_SIZE {
            self.sample.push(key);
            return;
        }
        let listed = self.totals.listed + listed_on_server;
        if let Some(replaced) = self.sample.get_mut(fastrand::usize(..listed as usize)) {
            *replaced = key;
        }
    }

    pub fn add_server(&mut self, counts: ScrubCounts) {
        self.totals.listed += counts.listed;
        self.totals.strays += counts.strays;
    }

    /// `is_same_server` is as for [`placement_that_fits`].
    pub fn suspicion(
        &self,
        spec: &RingSpec,
        is_same_server: impl Fn(usize, usize) -> bool,
    ) -> Option<Suspicion> {
        let totals = self.totals;
        let has_many_strays = totals.strays * KEYS_PER_LEFTOVER > totals.listed;
        let fitting = if has_many_strays && self.sample.len() >= MIN_SAMPLE {
            placement_that_fits(spec, &self.sample, is_same_server)
        } else {
            None
        };
        (fitting.is_some() || totals.are_mostly_strays()).then_some(Suspicion { totals, fitting })
    }
}

/// A warning that the strays are probably live keys, which were stored under other settings.
pub struct Suspicion {
    totals: ScrubCounts,
    /// Another placement that puts the keys where they are. Without one, over half of the keys are
    /// strays.
    fitting: Option<Placement>,
}

impl Suspicion {
    pub fn fitting(&self) -> Option<Placement> {
        self.fitting
    }
}

impl fmt::Display for Suspicion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ScrubCounts { listed, strays, .. } = self.totals;
        let amount = if self.totals.are_mostly_strays() {
            "over half"
        } else {
            "many"
        };
        let percent = self.totals.stray_percent();
        write!(
            formatter,
            "{amount} of the keys, {strays} of {listed} ({percent:.0}%), are misplaced: "
        )?;
        match self.fitting {
            Some(placement) => write!(
                formatter,
                "they lie where the distribution {} with the hash {} puts them, so these settings are \
                 probably wrong (a --config file sets them)",
                placement.distribution.name(),
                placement.hash.name()
            ),
            None => formatter.write_str(
                "unless the pool has just doubled, the distribution, the hash or the servers' addresses, \
                 names or weights are not those that stored them",
            ),
        }
    }
}
