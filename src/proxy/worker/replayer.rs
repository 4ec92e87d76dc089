//! Sends the deletes that `--replay-deletes` has listed. Only the first worker does.

use super::link_loss::lose_link;
use crate::proxy::client::{ClientContext, Clients};
use crate::proxy::pool::{Encoding, LinkFailure, Pool};
use crate::proxy::request::{AttemptPurpose, Request};
use crate::runtime::clock::Moment;

/// At one tick every 2 ms, the whole list is gone through in well under a second.
const DELETES_PER_TICK: usize = 512;

/// Silence is judged as of when the sockets were `polled`.
pub fn replay_deletes(polled: Moment, clients: &mut Clients, context: &mut ClientContext) {
    let list = context.router.pending_deletes().clone();
    let now = context.now;
    let mut delete = Request::default();
    let mut dead_links = Vec::new();
    list.visit(DELETES_PER_TICK, now, |ticket, entry| {
        // A key of a pool that a reload has removed waits, in case the pool comes back.
        let Some(pool) = context.router.pool_named(&entry.pool) else {
            return;
        };
        delete.payload.clear();
        let encoding = pool.encode_discard(&entry.key, &mut delete);
        let link = pool.home_link_for(delete.hash);
        let Some(link) = link.filter(|_| !matches!(encoding, Encoding::Rejected(_))) else {
            return;
        };
        let timeout = pool.timeout();
        let links = context.router.links_mut();
        match entry.sent {
            Some((sent_on, at)) if sent_on == link => {
                let heard_at = links.get(link).map_or(at, |link| link.heard_at());
                if polled - heard_at.max(at) >= timeout && !dead_links.contains(&link) {
                    dead_links.push(link);
                }
            }
            _ if entry.not_before > now => {}
            _ => {
                let purpose = AttemptPurpose::Replay(ticket);
                if links.send_own(
                    link,
                    &delete,
                    purpose,
                    &mut context.requests,
                    &mut context.buffers,
                ) {
                    entry.sent = Some((link, now));
                }
            }
        }
    });
    for link in dead_links {
        lose_link(link, &LinkFailure::Timeout, clients, context);
    }
}
