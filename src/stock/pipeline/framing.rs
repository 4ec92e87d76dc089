//! Finds where the reply to a pipelined request ends.

use crate::protocol::link::{Malformed, ReplyStatus};
use crate::protocol::reply;
use crate::protocol::stock::{self, Parsed, ReplyKind};

const MAX_STATS_BYTES: usize = 64 << 10;

/// What the reply to a request looks like.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ExpectedReply {
    /// One line, with a value if the line announces one.
    Single,
    /// For a `get` or its kind, of one key. The handler is given the `VALUE` block, or nothing.
    Fetch,
    /// `STAT` lines, up to an `END`.
    Stats,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Framed {
    /// The handler is given the first `shown` of its `length` bytes.
    Whole {
        status: ReplyStatus,
        shown: usize,
        length: usize,
    },
    Partial {
        wanted: usize,
    },
}

/// Finds the end of the reply at the front of `input`.
pub fn frame(input: &[u8], expected: ExpectedReply) -> Result<Framed, Malformed> {
    let whole = |status, shown, length| Framed::Whole {
        status,
        shown,
        length,
    };
    if expected == ExpectedReply::Stats {
        let end = match memchr::memmem::find(input, b"\nEND\r\n") {
            _ if input.starts_with(reply::END) => 0,
            Some(feed) => feed + 1,
            None if input.len() < MAX_STATS_BYTES => return Ok(Framed::Partial { wanted: 0 }),
            None => return Err(Malformed),
        };
        return Ok(whole(ReplyStatus::Done, end, end + reply::END.len()));
    }
    if expected == ExpectedReply::Single && input.starts_with(reply::NO_OP) {
        return Ok(whole(ReplyStatus::Done, 0, reply::NO_OP.len()));
    }
    if expected == ExpectedReply::Single && input.starts_with(reply::OK) {
        return Ok(whole(ReplyStatus::Done, 0, reply::OK.len()));
    }
    Ok(match (stock::parse(input)?, expected) {
        (Parsed::Partial { wanted }, _) => Framed::Partial { wanted },
        (Parsed::Whole(ReplyKind::Other(status), length), ExpectedReply::Single) => {
            whole(status, length, length)
        }
        (Parsed::Whole(ReplyKind::End, length), ExpectedReply::Fetch) => {
            whole(ReplyStatus::Missed, 0, length)
        }
        (Parsed::Whole(ReplyKind::Value { .. }, block), ExpectedReply::Fetch) => {
            let wanted = block + reply::END.len();
            match input.get(block..wanted) {
                None => Framed::Partial { wanted },
                Some(reply::END) => whole(ReplyStatus::Done, block, wanted),
                Some(_) => return Err(Malformed),
            }
        }
        // After an error in a get, memcached may have dropped replies.
        (Parsed::Whole(..), _) => return Err(Malformed),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_handled_only_when_it_is_whole_and_of_the_expected_kind() {
        let hit = b"VALUE k 0 1\r\nx\r\nEND\r\n";
        for cut in 0..hit.len() {
            let framed = frame(&hit[..cut], ExpectedReply::Fetch);
            assert!(matches!(framed, Ok(Framed::Partial { .. })), "{cut}");
        }
        let whole = Framed::Whole {
            status: ReplyStatus::Done,
            shown: hit.len() - 5,
            length: hit.len(),
        };
        assert_eq!(frame(hit, ExpectedReply::Fetch), Ok(whole));
        assert_eq!(frame(hit, ExpectedReply::Single), Err(Malformed));
        assert_eq!(frame(b"STORED\r\n", ExpectedReply::Fetch), Err(Malformed));
    }
}
