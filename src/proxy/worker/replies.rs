//! Reads a link, and passes what came of each attempt to the request that waits for it. A link is
//! read to the end, whatever any one of its clients is doing.

use std::task::Poll;
use std::time::Duration;

use super::link_loss::lose_link;
use crate::net::buffer::{Input, Pressure};
use crate::protocol::link::{Malformed, Notice, ReplyStatus};
use crate::protocol::reply;
use crate::proxy::client::{BackendReply, Client, ClientContext, Clients};
use crate::proxy::ids::{AttemptId, LinkId, RequestId};
use crate::proxy::pool::{BUSY_BYTES, NodeRefusal, ReplySink};
use crate::proxy::request::{
    Attempt, AttemptPurpose, EndedAttempt, ProbeState, ReplyFormat, RequestFailure,
};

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
    let link = context.router.links_mut().get_mut(id);
    let Some(mut input) =
        link.and_then(|link| link.begin_read(&mut context.buffers, limit, context.now))
    else {
        return;
    };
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
        if ended.attempt.purpose == AttemptPurpose::Probe
            && let Some(write) = ended.request.take()
        {
            let write = &mut self.context.requests[write];
            write.retry.probe = ProbeState::Accepted;
            self.context.schedule.finish_this_turn(write.client);
        }
        Ok(ended)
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
            }
        }
        let links = context.router.links_mut();
        links.note_refusal(link, request, context.now);
        request.retry.not_before = context.now + (age / 4).clamp(MIN_RETRY_PAUSE, MAX_RETRY_PAUSE);
    }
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
        if let Some(id) = request {
            if attempt.purpose == AttemptPurpose::Probe {
                self.context.requests[id].retry.probe = ProbeState::Needed;
            }
            self.retry_later(id, refusal);
        }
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
