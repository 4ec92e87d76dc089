//! What a seed decides in advance about an import: the old pool, the commands, and the episode that
//! each command meets.

use fastrand::Rng;

use super::memcached::Crawler;
use super::operator::ImportStep;
use crate::simulation::fault::Fault;
use crate::simulation::plan::{Episode, Odds, choose, draw_cluster};
use crate::simulation::workload::{KEYS, LossCause, Workload};
use crate::simulation::world::ClusterSpec;

const QUIET: Episode = Episode {
    change: None,
    fault: None,
};
/// How long a whole copy would take at its first rate. That outlasts most episodes.
const COPY_SECONDS: u32 = 16;

/// What an import's plan is drawn from.
#[derive(Clone, Copy)]
pub struct ImportOdds {
    /// Its required episodes come in the middle of the copy, whatever the workload.
    pub episodes: Odds,
    /// These replace one fault in five.
    pub old_pool_faults: &'static [Fault],
    pub rollbacks: &'static [bool],
    /// Whether clients send `flush_all`, if the workload has no delayed one. It leaves little to
    /// copy.
    pub flushes: &'static [bool],
}

impl ImportOdds {
    pub const USUAL: Self = Self {
        episodes: Odds::USUAL,
        old_pool_faults: &[Fault::CutFromOldPool, Fault::DelayOldPool],
        rollbacks: &[false, true],
        flushes: &[false, false, true],
    };
}

/// A command, and the episode during which it is given.
#[derive(Clone, Copy, Debug)]
pub struct ImportStage {
    pub step: Option<ImportStep>,
    pub episode: Episode,
}

#[derive(Debug)]
pub struct ImportPlan {
    pub cluster: ClusterSpec,
    pub workload: Workload,
    pub has_flushes: bool,
    pub old_servers: usize,
    pub crawler: Crawler,
    pub resting_keys: usize,
    pub stages: Vec<ImportStage>,
}

impl ImportPlan {
    pub fn draw(seed: u64, odds: ImportOdds) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let workloads = odds.episodes.workloads;
        let workload = workloads[seed as usize % workloads.len()];
        // Where memory is scarce, many more would crowd out the clients' items.
        let resting_keys = if workload.has(LossCause::Eviction) {
            32
        } else {
            128
        };
        let slow_copy = ImportStep::Copy(Some((KEYS + resting_keys) as u32 / COPY_SECONDS));

        let mut stages = Vec::new();
        let mut add = |step, episode| stages.push(ImportStage { step, episode });
        add(Some(ImportStep::Start), draw_episode(rng, odds));
        add(None, draw_episode(rng, odds));
        if choose(rng, odds.rollbacks) {
            let rate = choose(rng, &[None, Some(100)]);
            add(Some(ImportStep::Copy(rate)), draw_episode(rng, odds));
            add(Some(ImportStep::Rollback), draw_episode(rng, odds));
        }
        add(Some(slow_copy), draw_episode(rng, odds));
        let required = odds.episodes.required;
        if !required.is_empty() {
            add(None, required[seed as usize % required.len()]);
        }
        add(Some(ImportStep::Copy(None)), draw_episode(rng, odds));
        add(Some(ImportStep::AwaitCopy), QUIET);
        add(Some(ImportStep::Finish), draw_episode(rng, odds));

        let episodes: Vec<Episode> = stages.iter().map(|stage| stage.episode).collect();
        Self {
            cluster: ClusterSpec {
                // Work on the map is much of a seed's cost, and an import makes many versions.
                buckets: choose(rng, &[6, 8, 16]),
                ..draw_cluster(rng, odds.episodes, workload, &episodes)
            },
            workload,
            has_flushes: choose(rng, odds.flushes) || workload.has(LossCause::DelayedFlush),
            old_servers: rng.usize(2..=3),
            crawler: Crawler {
                opens_with_ok: rng.bool(),
                is_often_busy: rng.bool(),
            },
            resting_keys,
            stages,
        }
    }
}

/// Half are quiet, since an import has several times as many episodes as another seed.
fn draw_episode(rng: &mut Rng, odds: ImportOdds) -> Episode {
    if rng.bool() {
        return QUIET;
    }
    let mut fault = choose(rng, odds.episodes.faults);
    if fault.is_some() && rng.u8(..5) == 0 {
        fault = Some(choose(rng, odds.old_pool_faults));
    }
    let change = choose(rng, odds.episodes.changes);
    Episode { change, fault }
}
