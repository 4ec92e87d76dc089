//! Carries out one seed's import, from a warm old pool until its servers are off, and checks the
//! outcome.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::sleep;

use super::operator::{ImportOperator, ImportStep};
use super::plan::{ImportOdds, ImportPlan, ImportStage};
use super::resting::{RestingItems, Survivors};
use super::servers::StockServers;
use crate::cluster::ImportPhase;
use crate::cluster::status::{ClusterStatus, OldServerState};
use crate::simulation::checker::{ImportTimeline, TimeRange, TransitionLog};
use crate::simulation::clients::ClientGroup;
use crate::simulation::failure::{Checked, ensure, ensure_eq};
use crate::simulation::fault::draw_millis;
use crate::simulation::machine::{OLD_SERVERS, TICK, addr};
use crate::simulation::scenario::{self, RunSummary};
use crate::simulation::workload::{CLIENTS, KEYS, LossCause};
use crate::simulation::world::World;

/// What one or more imports met. Every run of a seed gives the same.
#[derive(Debug, Default, PartialEq)]
pub struct ImportSummary {
    pub run: RunSummary,
    // Of buckets, in episodes that began and ended while the background copy was under way.
    pub failovers_in_copy: u64,
    pub moves_in_copy: u64,
    pub splits_in_copy: u64,
    pub rollbacks: usize,
    /// The items that no client touched, and that had to be there once the old servers were off.
    pub resting_items_kept: usize,
}

impl ImportSummary {
    pub fn add(&mut self, other: Self) {
        self.run.add(other.run);
        self.failovers_in_copy += other.failovers_in_copy;
        self.moves_in_copy += other.moves_in_copy;
        self.splits_in_copy += other.splits_in_copy;
        self.rollbacks += other.rollbacks;
        self.resting_items_kept += other.resting_items_kept;
    }

    fn count_episode(&mut self, before: &ClusterStatus, after: &ClusterStatus) {
        let is_copying = |status: &ClusterStatus| {
            let import = status.import.as_ref();
            import.is_some_and(|import| import.phase == ImportPhase::Copy && import.listed > 0)
        };
        if is_copying(before) && is_copying(after) {
            self.failovers_in_copy += after.totals.promotions - before.totals.promotions;
            self.moves_in_copy += after.totals.handovers - before.totals.handovers;
            self.splits_in_copy += after.totals.splits - before.totals.splits;
        }
    }
}

/// What the operator's job shares with the scenario.
struct Migration {
    pool: Rc<StockServers>,
    clients: Rc<ClientGroup>,
    timeline: RefCell<ImportTimeline>,
    /// Set when a step has had its effect.
    step_failures: RefCell<Option<Vec<String>>>,
}

pub fn run(seed: u64, odds: ImportOdds) -> Checked<ImportSummary> {
    let plan = ImportPlan::draw(seed, odds);
    tracing::info!("{plan:?}");
    let workload = plan.workload;
    let world = &mut World::start(seed, plan.cluster.clone())?;
    if !workload.is_lossless() {
        world.transitions = Some(TransitionLog::new(workload));
    }
    let pool = StockServers::start(world, plan.old_servers, plan.crawler);
    let clients = ClientGroup::new(workload, odds.episodes.max_batch);
    let server_addr = |key| addr(OLD_SERVERS[pool.server_of(&workload.key_name(key))]);
    let addrs: Vec<String> = (0..KEYS).map(server_addr).collect();
    let servers_in_use = BTreeSet::from_iter(&addrs).len();
    ensure_eq(servers_in_use, pool.count(), "every old server has keys")?;
    clients.use_old_pool(addrs);
    clients.allow_flushes(plan.has_flushes);
    let migration = Rc::new(Migration {
        pool,
        clients,
        timeline: RefCell::default(),
        step_failures: RefCell::default(),
    });
    let Migration { pool, clients, .. } = &*migration;

    // `start` refuses a pool that does not fit, so where memory is scarce the pool fills afterwards.
    let is_memory_scarce = workload.has(LossCause::Eviction);
    let mut resting = RestingItems::store(pool, world.now(), 0);
    let mut is_warm = false;
    let mut summary = ImportSummary::default();
    let mut status = world.status()?;
    for &stage in &plan.stages {
        let is_relay =
            status.import.as_ref().map(|import| import.phase) == Some(ImportPhase::Relay);
        if !is_warm && (is_relay || !is_memory_scarce) {
            is_warm = true;
            resting = RestingItems::store(pool, world.now(), plan.resting_keys);
            clients.run(world);
            world.run_for(Duration::from_millis(300))?;
        } else if is_relay && plan.has_flushes {
            resting = RestingItems::store(pool, world.now(), plan.resting_keys);
        }
        if stage.step == Some(ImportStep::Finish) && is_memory_scarce {
            // Until now, an item that the cluster has evicted is pulled again.
            let survivors = if plan.has_flushes {
                Survivors::Any
            } else {
                Survivors::All
            };
            resting.check(world, survivors)?;
        }
        let after = run_stage(world, &migration, stage, &plan)?;
        summary.count_episode(&status, &after);
        summary.rollbacks += usize::from(stage.step == Some(ImportStep::Rollback));
        status = after;
    }
    ensure(
        status.import.is_none(),
        "the import is over",
        &status.import,
    )?;

    let mut timeline = migration.timeline.take();
    timeline.last_old_token = pool.last_token();
    timeline.stalls = world.stalls.clone();
    summary.run = scenario::finish(world, clients, workload, Some(&timeline))?;
    let survivors = match clients
        .history()
        .has_flushed(resting.stored_at, world.now())
    {
        Some(true) => Survivors::None,
        Some(false) if !is_memory_scarce => Survivors::All,
        _ => Survivors::Any,
    };
    resting.check(world, survivors)?;
    if survivors == Survivors::All {
        summary.resting_items_kept = plan.resting_keys;
    }
    Ok(summary)
}

/// Returns the status once the step has had its effect, and the cluster has settled.
fn run_stage(
    world: &mut World,
    migration: &Rc<Migration>,
    ImportStage { step, episode }: ImportStage,
    plan: &ImportPlan,
) -> Checked<ClusterStatus> {
    let clients = &migration.clients;
    let errors_before = clients.errors();
    if plan.workload.has(LossCause::DelayedFlush) && world.now() > clients.last_flush_due() {
        clients.send_delayed_flush();
    }
    if let Some(step) = step {
        let operator = ImportOperator::new(&world.members, &migration.pool);
        world.in_background(migration.clone().take_step(operator, step));
    }
    // The step waits a while too, so that it can come before the fault or during it.
    world.run_for(draw_millis(0..400))?;
    if episode.change.is_some() || episode.fault.is_some() {
        scenario::run_episode(world, episode, plan.workload)?;
    }
    if step.is_some() {
        let is_done = |_: &World| migration.step_failures.borrow().is_some();
        world.run_until("a step of the import", is_done)?;
    }
    let failures = migration.step_failures.take().unwrap_or_default();
    world.run_for(draw_millis(50..300))?;
    let status = world.settle()?;

    if episode.fault.is_none() {
        let errors = clients.errors() - errors_before;
        ensure_eq(errors, 0, "a planned change causes no error")?;
        let is_excused = episode.change.is_some();
        ensure(
            failures.is_empty() || is_excused,
            "a command succeeds",
            failures,
        )?;
    }
    let mut servers = status.import.iter().flat_map(|import| &import.servers);
    let are_all_kept = servers.all(|server| server.state != OldServerState::Abandoned);
    ensure(
        are_all_kept,
        "no healthy server is abandoned",
        &status.import,
    )?;
    Ok(status)
}

impl Migration {
    /// Moves the clients as the guide says: some stay with the old servers for as long as they may.
    async fn take_step(self: Rc<Self>, mut operator: ImportOperator, step: ImportStep) {
        sleep(draw_millis(0..900)).await;
        if matches!(step, ImportStep::Copy(_)) {
            self.clients.keep_on_old_pool(0);
            while self.clients.is_old_pool_in_use() {
                sleep(TICK).await;
            }
        }
        tracing::info!(?step, "the operator begins");
        let earliest = self.clients.timestamp();
        let failures = operator.insist(step).await;
        let latest = self.clients.timestamp();
        tracing::info!(?step, "the operator is done");
        let during = TimeRange { earliest, latest };
        let mut timeline = self.timeline.borrow_mut();
        match step {
            ImportStep::Start => self.clients.keep_on_old_pool(fastrand::usize(1..CLIENTS)),
            ImportStep::Copy(_) => timeline.note_copy(during),
            ImportStep::AwaitCopy => {}
            ImportStep::Rollback => {
                timeline.note_rollback(during);
                self.clients.keep_on_old_pool(1);
            }
            ImportStep::Finish => {
                timeline.finish = Some(during);
                self.pool.turn_off();
            }
        }
        self.step_failures.replace(Some(failures));
    }
}
