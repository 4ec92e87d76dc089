//! A worker's periodic work. A sweep fails overdue requests, drains clients, reviews memory, and
//! closes the pools and links that are no longer needed. Sweeps stop while the worker is idle.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::link_loss::lose_link;
use super::memory::{self, PausedLinks};
use crate::proxy::client::{ClientContext, Clients};
use crate::proxy::ids::LinkId;
use crate::proxy::pool::{Link, LinkFailure};
use crate::proxy::request::RequestFailure;
use crate::runtime::clock::Moment;

/// A deadline is met this much late at most.
const SWEEP_INTERVAL: Duration = Duration::from_millis(25);
/// How long a link that no pool needs may be silent about attempts that no request waits for.
const RETIRED_LINK_TIMEOUT: Duration = Duration::from_secs(10);

pub struct DeadlineSweeper {
    last_sweep: Moment,
    activity: WorkerActivity,
    draining_since: Arc<OnceLock<Moment>>,
}

/// Whether a worker needs sweeps.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WorkerActivity {
    /// The last sweep found nothing to watch, and nothing has happened since.
    Idle,
    /// The last sweep calls for another.
    Watching,
    /// The worker has had work since the last sweep. The next sweep does not stop the timer either,
    /// so that the last one comes a whole interval after the last request.
    Working,
}

impl DeadlineSweeper {
    pub fn new(draining_since: Arc<OnceLock<Moment>>) -> Self {
        Self {
            last_sweep: Moment::default(),
            activity: WorkerActivity::Idle,
            draining_since,
        }
    }

    #[inline]
    pub fn note_work(&mut self) {
        self.activity = WorkerActivity::Working;
    }

    pub fn is_due(&self, now: Moment) -> bool {
        now - self.last_sweep >= SWEEP_INTERVAL
    }

    /// When the sweeper next needs a tick.
    pub fn next_tick(&self, now: Moment) -> Moment {
        match self.activity {
            WorkerActivity::Idle => Moment::NEVER,
            WorkerActivity::Watching | WorkerActivity::Working => now + SWEEP_INTERVAL,
        }
    }

    /// Deadlines and silence are judged as of when the sockets were `polled`.
    pub fn sweep(
        &mut self,
        polled: Moment,
        paused_links: &PausedLinks,
        clients: &mut Clients,
        context: &mut ClientContext,
    ) {
        context.sizes.forget_old(context.now);
        clients.recheck_held_back_replies(context);
        extend_deadlines_on_busy_links(self.last_sweep, context);
        self.last_sweep = context.now;
        expire_requests(polled, clients, context);
        if let Some(&since) = self.draining_since.get() {
            clients.drain(since, polled, context);
        }
        memory::review(clients, context);
        close_retired(polled, clients, context);

        let count_links = |is_counted: fn(&Link) -> bool| {
            let links = context.router.links().iter();
            links.filter(|(_, link)| is_counted(link)).count() as u64
        };
        let links_down = count_links(Link::is_failing);
        context.counters.links_down.set(links_down);
        context.counters.links_up.set(count_links(Link::is_up));

        let needs_another = self.activity == WorkerActivity::Working
            || links_down > 0
            || context.requests.under_way() > 0
            // A broadcast has a timeout of its own. If the process is paused past that, the tick
            // that comes with it has the sockets polled first.
            || clients.is_any_owed_replies()
            || context.requests.is_oversized()
            || context.account.needs_review()
            || !paused_links.is_empty();
        self.activity = if needs_another {
            WorkerActivity::Watching
        } else {
            WorkerActivity::Idle
        };
    }
}

/// A request's time starts with the turn that read it, but it leaves only as that turn ends. So the
/// requests of a turn that `took` long get that time back.
#[inline]
pub fn excuse_long_turn(took: Duration, context: &mut ClientContext) {
    if took >= SWEEP_INTERVAL {
        for request in context.requests.started_at(context.now) {
            request.deadline = request.deadline + took;
        }
    }
}

/// Time in the queue of a busy link is not silence of its backend, so it does not count. A request
/// that a node has answered past is no longer in that queue: it waits for a backup.
fn extend_deadlines_on_busy_links(last_sweep: Moment, context: &mut ClientContext) {
    let router = &context.router;
    let links = router.links();
    if links.iter().all(|(_, link)| link.busy_at() < last_sweep) {
        return;
    }
    for (request, attempt) in context.requests.sent_mut() {
        if let Some(link) = links.get(attempt.link)
            && !link.has_answered_past(attempt.frame_end)
        {
            let timeout = router.pool(request.pool).timeout();
            request.deadline = request.deadline.max(link.busy_at() + timeout);
        }
    }
}

/// Fails the requests in flight whose deadlines have passed. A link that has been silent for such a
/// request's whole timeout is taken for broken. `client/recovery.rs` expires the held requests.
fn expire_requests(polled: Moment, clients: &mut Clients, context: &mut ClientContext) {
    let sent = context.requests.sent();
    let overdue: Vec<_> = sent
        .filter(|(_, request, _)| request.deadline <= polled)
        .map(|(id, _, attempt)| (id, attempt.link))
        .collect();
    let mut silent_links = Vec::new();
    for (id, link_id) in overdue {
        let request = &context.requests[id];
        let timeout = context.router.pool(request.pool).timeout();
        if let Some(link) = context.router.links().get(link_id) {
            if polled - link.heard_at().max(link.busy_at()) >= timeout {
                silent_links.push(link_id);
            }
            if link.is_to_node() {
                context.router.suspect_map();
            }
        }
        context.counters.timeouts.add(1);
        let pipeline = clients.owner_of(request).pipeline_mut();
        pipeline.fail(id, RequestFailure::OutcomeUnknown, context);
    }
    silent_links.sort_unstable();
    silent_links.dedup();
    for id in silent_links {
        lose_link(id, &LinkFailure::Timeout, clients, context);
    }
}

/// Closes the pools that a reload has replaced, and the links that no pool needs, once no request
/// depends on them.
fn close_retired(polled: Moment, clients: &mut Clients, context: &mut ClientContext) {
    let requests = &context.requests;
    let router = &mut context.router;
    router.close_retired_pools(|pool| requests.any_in_pool(pool));
    let is_stuck = |id: LinkId, link: &Link| {
        link.is_retired()
            && link.is_owed_replies()
            && polled - link.heard_at() > RETIRED_LINK_TIMEOUT
            && !requests.sent().any(|(_, _, attempt)| attempt.link == id)
    };
    let links = router.links().iter();
    let stuck: Vec<_> = links
        .filter(|&(id, link)| is_stuck(id, link))
        .map(|(id, _)| id)
        .collect();
    for id in stuck {
        lose_link(id, &LinkFailure::Timeout, clients, context);
    }
    context.router.links_mut().remove_retired();
}
