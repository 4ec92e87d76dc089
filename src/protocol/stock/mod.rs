//! The requests and replies on a connection to a stock memcached server that many clients share.

mod pull;
mod replies;
mod requests;

pub use pull::{PulledItem, can_name, parse_pull, write_pull, write_token_return};
pub use replies::{Parsed, ReplyKind, parse, reports_change};
pub use requests::{
    MAX_ENCODED_KEY, PLACEHOLDER, can_carry, is_plain, is_quiet, write_conditional_delete,
    write_delete, write_fetch, write_line,
};
pub(super) use requests::{push_meta_start, push_number};
