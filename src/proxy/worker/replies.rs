//! Reads a link, and passes what came of each attempt to the request that waits for it. A link is
//! read to the end, whatever any one of its clients is doing.

use std::task::Poll;
use std::time::Duration;

use super::link_loss::{end_own_attempt, lose_link};
use crate::net::buffer::{Input, Pressure};
use crate::protocol::link::{Malformed, Notice, ReplyStatus};
use crate::protocol::reply;
use crate::proxy::client::{BackendReply, Client, ClientContext, Clients};
use crate::proxy::ids::{AttemptId, LinkId, RequestId};
use crate::proxy::pool::{BUSY_BYTES, NodeRefusal, ReplySink};
use crate::proxy::replay::DeleteOutcome;
use crate::proxy::request::{
    Attempt, AttemptPurpose, CopyRole, EndedAttempt, ProbeState, ReplyFormat, Request,
    RequestFailure,
};
use crate::runtime::clock::Moment;

/// A request that a node is not ready for is sent again after a quarter of its age, within these
/// bounds.
const MIN_RETRY_PAUSE: Duration = Duration::from_millis(1);
const MAX_RETRY_PAUSE: Duration = Duration::from_millis(50);

/// Carries on connecting a link, and acts on all that has arrived on it. A wakeup can outlive its
/// link, so `id` may name none.
pub fn read_link(id: LinkId, clients: &mut Clients, context: &mut ClientContext) {
    let Some(link) = context.router.links_mut().get_mut(id) else {
        return;
    };
    match link.poll_connect(context.now) {
        Poll::Ready(Ok(())) => context.router.note_link_connected(),
        Poll::Ready(Err(failure)) => return lose_link(id, &failure, clients, context),
        Poll::Pending => {}
    }
    // With the budget full, a link is read just enough that its requests do not time out.
    let limit = match context.account.pressure() {
        Pressure::Full => BUSY_BYTES,
        _ => usize::MAX,
    };
    let Some(link) = context.router.links_mut().get_mut(id) else {
        return;
    };
    let was_silent = link.is_silent();
    let Some(mut input) = link.begin_read(&mut context.buffers, limit, context.now) else {
        return;
    };
    if was_silent && !link.is_silent() {
        context.requests.abandon_hedges_for(id);
    }
    let read = input.read_replies(&mut ReplyHandler {
        link: id,
        clients,
        context,
    });
    let links = context.router.links_mut();
    if let Err(failure) = links.end_read(id, input, read, &mut context.buffers) {
        lose_link(id, &failure, clients, context);
    }
}

struct ReplyHandler<'a> {
    link: LinkId,
    clients: &'a mut Clients,
    context: &'a mut ClientContext,
}

impl ReplyHandler<'_> {
    #[inline]
    fn end_attempt(&mut self, id: AttemptId) -> Result<EndedAttempt, Malformed> {
        let ended = self.context.requests.end_attempt(id, self.link);
        ended.ok_or(Malformed)
    }

    /// Ends an attempt that its backend has not refused. The result names a request only if this
    /// attempt settles it, and a probe never does.
    #[inline]
    fn end_accepted_attempt(&mut self, id: AttemptId) -> Result<EndedAttempt, Malformed> {
        let mut ended = self.end_attempt(id)?;
        match (ended.attempt.purpose, ended.request) {
            (AttemptPurpose::Request, _) | (_, None) => {}
            (AttemptPurpose::Probe, Some(write)) => {
                ended.request = None;
                let write = &mut self.context.requests[write];
                write.retry.probe = ProbeState::Accepted;
                self.context.schedule.finish_this_turn(write.client);
            }
            (AttemptPurpose::Hedge, Some(read)) => {
                self.prefer_hedge(read);
                self.context.counters.backup_reads.add(1);
            }
            (AttemptPurpose::BackupRead, _) => self.context.counters.backup_reads.add(1),
            _ => {}
        }
        Ok(ended)
    }

    /// Lets a hedge that has ended settle its read, in place of the first attempt.
    fn prefer_hedge(&mut self, read: RequestId) {
        self.context.requests[read].retry.is_hedged = false;
        self.context.requests.abandon_attempt(read);
    }

    /// A read that a backup has declined goes to its primary. If that does not respond, a backup is
    /// asked again after a pause.
    fn note_decline(&mut self, id: RequestId, attempt: &Attempt, refusal: NodeRefusal<'_>) {
        let (client, context) = self.owner_of(id);
        if attempt.purpose == AttemptPurpose::Hedge {
            context.requests[id].retry.is_hedged = false;
        } else {
            client.pipeline_mut().hold(id, context);
        }
        let request = &mut context.requests[id];
        match refusal {
            NodeRefusal::Behind => return,
            NodeRefusal::NotMine(redirect) => context.router.follow_redirect(request, redirect),
            _ => {}
        }
        request.retry.note_decline();
        let next = context.router.route(request);
        if attempt.purpose == AttemptPurpose::Hedge
            || next.is_none_or(|route| route.role == CopyRole::Backup)
        {
            pause(request, context.now);
        }
    }

    #[inline]
    fn owner_of(&mut self, id: RequestId) -> (&mut Client, &mut ClientContext) {
        let client = self.clients.owner_of(&self.context.requests[id]);
        (client, self.context)
    }

    /// Holds a refused request, and decides when it is to be sent again.
    fn retry_later(&mut self, id: RequestId, refusal: NodeRefusal<'_>) {
        let link = self.link;
        let (client, context) = self.owner_of(id);
        let pipeline = client.pipeline_mut();
        pipeline.hold(id, context);
        let request = &mut context.requests[id];
        let age = context.now - request.started;
        match refusal {
            // The request goes again right after the refused one that it follows.
            NodeRefusal::Behind => return,
            NodeRefusal::TooBig { length } => {
                pipeline.window_mut().note_value(length as usize);
                return pipeline.defer_value(id, length, context);
            }
            NodeRefusal::NotMine(redirect) => {
                context.counters.redirects.add(1);
                context.router.follow_redirect(request, redirect);
                // Another node has refused nothing, so it needs neither a pause nor a probe.
                if context.router.link_for(request) != Some(link) {
                    request.retry.probe = ProbeState::NotNeeded;
                    return;
                }
            }
            NodeRefusal::Unavailable => {
                // A node that has lost its lease cannot know who has its buckets now.
                if age > MAX_RETRY_PAUSE {
                    context.router.suspect_map();
                }
                request.retry.refused_by = Some(CopyRole::Primary);
                let next = context.router.route(request);
                if request.retry.declines == 0
                    && next.is_some_and(|route| route.role == CopyRole::Backup)
                {
                    return;
                }
            }
        }
        let links = context.router.links_mut();
        links.note_refusal(link, request, context.now);
        pause(request, context.now);
    }
}

fn pause(request: &mut Request, now: Moment) {
    let age = now - request.started;
    request.retry.not_before = now + (age / 4).clamp(MIN_RETRY_PAUSE, MAX_RETRY_PAUSE);
}

impl ReplySink for ReplyHandler<'_> {
    #[inline]
    fn answered(
        &mut self,
        attempt: AttemptId,
        status: ReplyStatus,
        length: usize,
        input: &mut Input,
    ) -> Result<Attempt, Malformed> {
        let EndedAttempt { attempt, request } = self.end_accepted_attempt(attempt)?;
        let Some(request) = request else {
            input.advance(length);
            let outcome = match status {
                ReplyStatus::Unknown => DeleteOutcome::Failed,
                _ => DeleteOutcome::Deleted,
            };
            end_own_attempt(&attempt, outcome, self.context);
            return Ok(attempt);
        };
        let reply = BackendReply {
            request,
            status,
            length,
            must_refetch: attempt.must_refetch,
        };
        let (client, context) = self.owner_of(request);
        client.accept_reply(reply, input, context);
        Ok(attempt)
    }

    #[cold]
    fn refused(
        &mut self,
        attempt: AttemptId,
        refusal: NodeRefusal<'_>,
    ) -> Result<Attempt, Malformed> {
        let EndedAttempt { attempt, request } = self.end_attempt(attempt)?;
        let Some(id) = request else {
            if let (AttemptPurpose::Replay(_), NodeRefusal::NotMine(_)) = (attempt.purpose, refusal)
            {
                self.context.router.suspect_map();
            }
            end_own_attempt(&attempt, DeleteOutcome::Failed, self.context);
            return Ok(attempt);
        };
        match (attempt.purpose, refusal) {
            (AttemptPurpose::Probe, _) => {
                self.context.requests[id].retry.probe = ProbeState::Needed
            }
            (AttemptPurpose::Hedge, NodeRefusal::TooBig { .. }) => self.prefer_hedge(id),
            (_, NodeRefusal::TooBig { .. }) => {}
            (AttemptPurpose::Hedge | AttemptPurpose::BackupRead, _) => {
                self.note_decline(id, &attempt, refusal);
                return Ok(attempt);
            }
            _ => {}
        }
        self.retry_later(id, refusal);
        Ok(attempt)
    }

    #[cold]
    fn failed(
        &mut self,
        attempt: AttemptId,
        failure: RequestFailure,
    ) -> Result<Attempt, Malformed> {
        let EndedAttempt { attempt, request } = self.end_accepted_attempt(attempt)?;
        if let Some(id) = request {
            let (client, context) = self.owner_of(id);
            client.pipeline_mut().fail(id, failure, context);
        }
        end_own_attempt(&attempt, DeleteOutcome::Failed, self.context);
        Ok(attempt)
    }

    #[cold]
    fn unsupported(&mut self, attempt: AttemptId) -> Result<Attempt, Malformed> {
        let EndedAttempt { attempt, request } = self.end_accepted_attempt(attempt)?;
        if let Some(request) = request {
            let (client, context) = self.owner_of(request);
            context.requests[request].format = ReplyFormat::Fixed(reply::ERROR);
            let reply = BackendReply {
                request,
                status: ReplyStatus::Unknown,
                length: 0,
                must_refetch: attempt.must_refetch,
            };
            client.accept_reply(reply, &mut Input::default(), context);
        }
        end_own_attempt(&attempt, DeleteOutcome::Failed, self.context);
        Ok(attempt)
    }

    #[cold]
    fn notified(&mut self, notice: Notice) {
        match notice {
            Notice::Failover { map_version } => {
                self.context.router.fetch_map_from(self.link, map_version);
            }
        }
    }
}
