//! The fixed lines that memcached answers with.

/// The line that refuses a request, with its line ending.
pub type ErrorLine = &'static [u8];

pub const END: &[u8] = b"END\r\n";
pub const OK: &[u8] = b"OK\r\n";
pub const ERROR: &[u8] = b"ERROR\r\n";
pub const NO_OP: &[u8] = b"MN\r\n";
/// memcached's version, and not hashmask's: libmemcached rejects a 0.x, and a suffix breaks other
/// clients.
pub const VERSION: &[u8] = b"VERSION 1.6.45\r\n";
pub const VERSION_NUMBER: &str = "1.6.45";

pub const BAD_FORMAT: &[u8] = b"CLIENT_ERROR bad command line format\r\n";
pub const BAD_DELETE: &[u8] =
    b"CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n";
pub const BAD_CHUNK: &[u8] = b"CLIENT_ERROR bad data chunk\r\n";
pub const BAD_DELTA: &[u8] = b"CLIENT_ERROR invalid numeric delta argument\r\n";
pub const BAD_EXPIRY: &[u8] = b"CLIENT_ERROR invalid exptime argument\r\n";
pub const NOT_A_NUMBER: &[u8] = b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\n";
pub const LINE_TOO_LONG: &[u8] = b"CLIENT_ERROR line too long\r\n";
pub const NOT_ALLOWED: &[u8] = b"CLIENT_ERROR this command is not supported by hashmask\r\n";
pub const BAD_DETAIL: &[u8] = b"CLIENT_ERROR usage: stats detail on|off|dump\r\n";
pub const DETAIL_DISABLED: &[u8] = b"CLIENT_ERROR stats detail not allowed\r\n";
pub const BAD_LINE: &[u8] = b"CLIENT_ERROR bad command line\r\n";
pub const BAD_SLAB: &[u8] = b"CLIENT_ERROR Illegal slab id\r\n";
pub const BAD_CLASS: &[u8] = b"BADCLASS invalid class id\r\n";
pub const NOTHING_TO_CRAWL: &[u8] = b"NOTSTARTED no items to crawl\r\n";
pub const LIST_THROUGH_PROXY: &[u8] = b"CLIENT_ERROR keys are listed by a proxy, not by a node\r\n";
pub const FLUSH_DISABLED: &[u8] = b"CLIENT_ERROR flush_all not allowed\r\n";
pub const TOO_LARGE: &[u8] = b"SERVER_ERROR object too large for cache\r\n";
pub const TOO_MANY_CONNECTIONS: &[u8] = b"ERROR Too many open connections\r\n";

/// The request did not run.
pub const UNAVAILABLE: &[u8] = b"SERVER_ERROR unavailable\r\n";
/// The request may or may not have run.
pub const OUTCOME_UNKNOWN: &[u8] = b"SERVER_ERROR no answer, outcome unknown\r\n";

/// Appends one line of a `stats` reply.
pub fn stat(out: &mut Vec<u8>, name: &str, value: impl std::fmt::Display) {
    out.extend_from_slice(format!("STAT {name} {value}\r\n").as_bytes());
}
