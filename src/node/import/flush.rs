//! During an import, `flush_all` reaches the old pool before the node's own buckets. Otherwise a
//! pull could bring a flushed item back.
//!
//! A bucket's keys are on all of the old servers, so each node flushes them all.

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use tokio::sync::oneshot;

use super::importer::Importer;
use crate::node::bucket::MAX_RELATIVE_EXPIRY;
use crate::node::command::flush_time;
use crate::node::old_pool::{ImportMode, OldServer};
use crate::protocol::link::ReplyStatus;
use crate::runtime::clock::{self, Moment};
use crate::stock::ExpectedReply;

/// memcached takes a longer delay for a Unix time.
const MAX_RELATIVE_DELAY: u64 = MAX_RELATIVE_EXPIRY as u64;

pub enum OldPoolFlush {
    /// There is no import.
    NotNeeded,
    /// Nothing was flushed, and the node's buckets must not be.
    Refused,
    /// Yields whether every server confirmed the flush.
    Sent(BoxFuture<'static, bool>),
}

/// Nothing is sent once `not_after` has passed. Blocks while the layout is changing.
pub fn flush_old_pool(importer: &Importer, delay: i32, not_after: Moment) -> OldPoolFlush {
    #[cfg(test)]
    if crate::simulation::has_fault(crate::simulation::PlantedFault::SkipOldPoolFlush) {
        return OldPoolFlush::NotNeeded;
    }
    let mode = importer.layout().load_stable().import().clone();
    let old_pool = match &mode {
        ImportMode::Off => return OldPoolFlush::NotNeeded,
        ImportMode::Suspended => return OldPoolFlush::Refused,
        ImportMode::On(old_pool) => old_pool,
    };
    let now = clock::now();
    let is_refusing = |server: &OldServer| server.pipeline().is_refusing();
    if now > not_after
        || importer.leased_incarnation().is_none()
        || old_pool.servers().any(is_refusing)
    {
        return OldPoolFlush::Refused;
    }
    // A Unix time is sent as a delay, since a server's clock may be behind this node's. memcached
    // rounds a delay down, so its flush comes first.
    let seconds = (flush_time(delay, now) - now).as_secs();
    let request = match seconds {
        0 => "flush_all\r\n".to_owned(),
        1..=MAX_RELATIVE_DELAY => format!("flush_all {seconds}\r\n"),
        _ => format!("flush_all {delay}\r\n"),
    };
    let flush = |server: &OldServer| {
        let (sender, confirmed) = oneshot::channel();
        let write = |out: &mut Vec<u8>| out.extend_from_slice(request.as_bytes());
        let on_reply = |_: &[u8], status| {
            let _ = sender.send(status == ReplyStatus::Done);
        };
        let _ = server
            .pipeline()
            .send(write, ExpectedReply::Single, on_reply);
        confirmed
    };
    let replies = join_all(old_pool.servers().map(flush));
    let are_all_confirmed = replies.map(|replies| replies.iter().all(|reply| *reply == Ok(true)));
    OldPoolFlush::Sent(are_all_confirmed.boxed())
}
