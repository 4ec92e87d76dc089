//! Runs the request in one frame, and makes reply frames. docs/protocol.md has their layout.

use crate::net::buffer::Output;
use crate::node::bucket::PREFETCH_GROUP;
use crate::node::command::{Batch, KeyAction, KeyRequest, Refused, RequestResult, text};
use crate::placement::KeyHash;
use crate::protocol::link::{Malformed, ReplyHeader, ReplyStatus, RequestHeader, RequestKind};
use crate::protocol::{Event, MAX_KEY, Parser};

/// Appends a reply that is only a status.
pub fn push_empty_reply(out: &mut Output, id: u32, status: ReplyStatus) {
    let header = ReplyHeader {
        length: 0,
        id,
        status,
    };
    out.push(&header.encode());
}

/// Reads a frame's request, and appends its reply's payload. `run` is given a request for a key.
#[inline(always)]
pub fn run_request(
    batch: &mut Batch<'_>,
    header: &RequestHeader,
    payload: &[u8],
    out: &mut Output,
    run: impl FnOnce(&mut Batch<'_>, KeyRequest<'_>, &mut Output) -> RequestResult,
) -> Result<RequestResult, Malformed> {
    Ok(match header.kind {
        RequestKind::Command => run_command(batch, header, payload, out, run)?,
        RequestKind::Discard => run(batch, key_request(header, KeyAction::Discard(payload)), out),
        kind => {
            let (fetch, key) = kind.read_fetch(payload)?;
            run(
                batch,
                key_request(header, KeyAction::Fetch(key, fetch)),
                out,
            )
        }
    })
}

/// Appends a refusal's payload. `None` if the request has yet to end.
#[inline]
pub fn reply_status(result: RequestResult, out: &mut Output) -> Option<ReplyStatus> {
    Some(match result {
        Ok(status) => status,
        Err(Refused::Importing) => return None,
        Err(Refused::Unavailable) => ReplyStatus::Unavailable,
        Err(Refused::NotMine(redirect)) => {
            out.push(redirect.as_bytes());
            ReplyStatus::NotMine
        }
        Err(Refused::TooBig(length)) => {
            out.push(&(length as u32).to_le_bytes());
            ReplyStatus::TooBig
        }
    })
}

#[inline]
fn key_request<'a>(header: &RequestHeader, action: KeyAction<'a>) -> KeyRequest<'a> {
    KeyRequest {
        action,
        hash: KeyHash(header.hash),
        allowance: header.allowance as usize,
    }
}

/// `payload` is a text or meta request, as the proxy's client sent it.
#[inline]
fn run_command(
    batch: &mut Batch<'_>,
    header: &RequestHeader,
    payload: &[u8],
    out: &mut Output,
    run: impl FnOnce(&mut Batch<'_>, KeyRequest<'_>, &mut Output) -> RequestResult,
) -> Result<RequestResult, Malformed> {
    let mut key_buffer = [0; MAX_KEY];
    let (_, event) = Parser::new(batch.max_item()).next(payload, &mut key_buffer);
    Ok(match event {
        Some(Event::Command(command)) if header.allowance == RequestHeader::PROBE => {
            text::probe(batch, KeyHash(header.hash), command.key)
        }
        Some(Event::Command(command)) => run(
            batch,
            key_request(header, KeyAction::Command(&command)),
            out,
        ),
        // The proxy's limit on an item's size is higher than this node's.
        Some(Event::Oversized { key, reply }) => {
            let result = run(batch, key_request(header, KeyAction::Discard(key)), out);
            if matches!(result, Ok(ReplyStatus::Declined)) {
                out.push(reply);
            }
            result
        }
        Some(Event::Reply(reply)) => {
            out.push(reply);
            Ok(ReplyStatus::Declined)
        }
        _ => return Err(Malformed),
    })
}

/// Starts loading the items of the first few frames. Returns how many bytes follow those frames.
#[inline]
pub fn prefetch_frames(batch: &Batch<'_>, mut frames: &[u8]) -> usize {
    let mut hashes = [KeyHash::default(); PREFETCH_GROUP];
    let mut count = 0;
    while count < PREFETCH_GROUP
        && let Some((header, body)) = frames.split_first_chunk()
        && let Ok(request) = RequestHeader::decode(header)
    {
        hashes[count] = KeyHash(request.hash);
        count += 1;
        frames = body.get(request.length as usize..).unwrap_or_default();
    }
    batch.prefetch(&hashes[..count]);
    frames.len()
}
