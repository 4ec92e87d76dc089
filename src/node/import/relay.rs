//! The relay phase: the old server runs the request, and its reply becomes the node's.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::importer::Importer;
use crate::net::buffer::Output;
use crate::node::command::{KeyAction, KeyRequest, Refused, RequestResult};
use crate::node::old_pool::OldServer;
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Effect, Verb, reply, stock};
use crate::stock::{ExpectedReply, NotSent};

/// An old server's answer to a relayed request.
pub struct RelayedReply {
    bytes: Bytes,
    status: ReplyStatus,
}

/// The caller holds the lock of the key's bucket. `on_reply` is dropped if the server does not
/// answer, or if another node may have become the key's primary meanwhile: that node may have
/// pulled the item before this request ran.
pub fn relay(
    importer: &Arc<Importer>,
    server: &OldServer,
    request: KeyRequest<'_>,
    on_reply: impl FnOnce(RelayedReply) + Send + 'static,
) -> Result<(), NotSent> {
    let mut line = Vec::new();
    let (value, expected) = write_request(request.action, &mut line);
    if !stock::can_carry(&line) || !stock::can_name(request.key()) {
        on_reply(reply_to_unnamable(request.action));
        return Ok(());
    }
    let incarnation = importer.layout().load().incarnation();
    let guard = server.request_guard();
    let shared = importer.clone();
    let handler = move |reply: &[u8], status| {
        let _guard = guard;
        if incarnation.is_some() && shared.leased_incarnation() == incarnation {
            let bytes = Bytes::copy_from_slice(reply);
            on_reply(RelayedReply { bytes, status });
        }
    };
    let write = |out: &mut Vec<u8>| {
        out.extend_from_slice(&line);
        out.extend_from_slice(value);
    };
    server.pipeline().send(write, expected, handler)?;
    importer.counters().relayed.fetch_add(1, Relaxed);
    Ok(())
}

/// Writes the request's line, and returns what is to follow it.
fn write_request<'a>(action: KeyAction<'a>, line: &mut Vec<u8>) -> (&'a [u8], ExpectedReply) {
    match action {
        KeyAction::Fetch(key, fetch) => {
            stock::write_fetch(fetch, &[b" ", key].concat(), line);
            (&[], ExpectedReply::Fetch)
        }
        KeyAction::Command(command) => {
            let following = stock::write_line(command, line);
            let value = &command.raw[command.raw.len() - following..];
            (value, ExpectedReply::Single)
        }
        KeyAction::Discard(key) => {
            stock::write_delete(key, line);
            (&[], ExpectedReply::Single)
        }
    }
}

/// What a proxy in front of stock servers answers to a line that a server would misread.
fn reply_to_unnamable(action: KeyAction<'_>) -> RelayedReply {
    let (bytes, status) = match action {
        KeyAction::Command(_) => (reply::BAD_FORMAT, ReplyStatus::Declined),
        KeyAction::Fetch(..) | KeyAction::Discard(_) => (&[][..], ReplyStatus::Missed),
    };
    let bytes = Bytes::from_static(bytes);
    RelayedReply { bytes, status }
}

impl RelayedReply {
    /// Appends what the client is to see.
    pub fn deliver(self, request: KeyRequest<'_>, out: &mut Output) -> RequestResult {
        let Self { bytes, status } = self;
        let (is_hidden, status) = match (request.action, status) {
            (KeyAction::Discard(_), _) => (true, ReplyStatus::Declined),
            // The server's own error is the reply.
            (KeyAction::Command(command), ReplyStatus::Unknown) => {
                (command.silent, ReplyStatus::Declined)
            }
            (KeyAction::Command(command), _) => {
                let usual = match request.verb() {
                    Verb::Get => ReplyStatus::Missed,
                    _ => ReplyStatus::Done,
                };
                let is_quiet = stock::is_quiet(&command.operation) && status == usual;
                (command.silent || is_quiet, status)
            }
            (KeyAction::Fetch(..), _) => (false, status),
        };
        if is_hidden {
            return Ok(status);
        }
        // A refusal says that nothing has changed, so any other reply goes whatever its size.
        let length = value_length(&bytes);
        if length > request.allowance
            && request.effect() == Effect::Read
            && !stock::reports_change(&bytes)
        {
            return Err(Refused::TooBig(length));
        }
        if bytes.len() >= Output::LARGE {
            out.push_shared(bytes);
        } else {
            out.push(&bytes);
        }
        Ok(status)
    }
}

/// Of the value that follows a reply's first line, if any does.
fn value_length(reply: &[u8]) -> usize {
    let line = memchr::memchr(b'\n', reply).map_or(0, |feed| feed + 1);
    (reply.len() - line).saturating_sub(2)
}
