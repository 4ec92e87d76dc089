//! What a stock server can be sent, and what it gets wrong.

use super::number::strict_u32;
use super::words::{Words, find};

/// Before this release the meta protocol had another syntax, and no keys in base64.
const FIRST_WITH_META: [u32; 3] = [1, 6, 10];
const FIRST_WITH_CORRECT_CAS: [u32; 3] = [1, 6, 13];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Current,
    /// memcached 1.6.10 to 1.6.12.
    FaultyCas,
    /// An older memcached, or a server that is not known.
    NoMeta,
    /// twemproxy closes the connection at any command that it does not know. That is the only sign
    /// of it, since it passes `version` on to a server behind it.
    Twemproxy,
}

/// Why a request does not get from a server what it would get from a current memcached. In the
/// messages, "it" is the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Shortfall {
    #[error(
        "it is not memcached 1.6.10 or later, which meta commands and all writes in the binary protocol need; \
         upgrade it, or use the text protocol"
    )]
    NoMeta,
    #[error(
        "it behaves as twemproxy, which has no meta commands, and all writes in the binary protocol need them; \
         list the memcached servers behind it instead, or use the text protocol"
    )]
    NoMetaInTwemproxy,
    #[error(
        "it behaves as twemproxy, which has no gat or gats; list the memcached servers behind it instead"
    )]
    NoGatInTwemproxy,
    #[error(
        "memcached 1.6.10 to 1.6.12 refuse a meta or binary delete with the right CAS token; upgrade it"
    )]
    DeleteWithCas,
    #[error(
        "memcached 1.6.10 to 1.6.12 return the wrong CAS token from a meta or binary append or prepend; upgrade it"
    )]
    CasOfAppend,
}

impl Shortfall {
    /// Whether the request must be kept from the server, which would misread it or close the
    /// connection.
    pub fn is_refusal(self) -> bool {
        !matches!(self, Self::DeleteWithCas | Self::CasOfAppend)
    }
}

impl Dialect {
    /// `version` is what follows `VERSION ` in the server's reply.
    pub fn of(version: &[u8]) -> Self {
        let release = || {
            version
                .split(|byte| !byte.is_ascii_digit())
                .take(3)
                .map_while(strict_u32)
        };
        if release().ge(FIRST_WITH_CORRECT_CAS) {
            Self::Current
        } else if release().ge(FIRST_WITH_META) {
            Self::FaultyCas
        } else {
            Self::NoMeta
        }
    }

    /// `request` starts with a line, or just the verb, as the proxy writes it for a stock server.
    pub fn shortfall(self, request: &[u8]) -> Option<Shortfall> {
        let mut words =
            Words(request[..find(b'\n', request).unwrap_or(request.len())].trim_ascii_end());
        let verb = words.next()?;
        let flags = words.skip(1);
        let has = |wanted: fn(&[u8]) -> bool| flags.clone().any(wanted);
        match (self, verb) {
            (Self::NoMeta, [b'm', _]) => Some(Shortfall::NoMeta),
            (Self::Twemproxy, [b'm', _]) => Some(Shortfall::NoMetaInTwemproxy),
            (Self::Twemproxy, b"gat" | b"gats") => Some(Shortfall::NoGatInTwemproxy),
            (Self::FaultyCas, b"md") if has(|flag| flag.starts_with(b"C")) => {
                Some(Shortfall::DeleteWithCas)
            }
            (Self::FaultyCas, b"ms")
                if has(|flag| flag == b"c") && has(|flag| matches!(flag, b"MA" | b"MP")) =>
            {
                Some(Shortfall::CasOfAppend)
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_release_falls_short_only_where_it_does() {
        for (version, request, shortfall) in [
            ("1.6.13\r\n", "md k C5\r\n", None),
            ("1.10.0", "md k C5\r\n", None),
            ("1.6.12", "md k C5\r\n", Some(Shortfall::DeleteWithCas)),
            ("1.6.10", "md C5\r\n", None),
            (
                "1.6.10",
                "ms k 1 c MA\r\nx\r\n",
                Some(Shortfall::CasOfAppend),
            ),
            ("1.6.11", "ms k 4 c\r\nx MA\r\n", None),
            ("1.6.9", "mg k v\r\n", Some(Shortfall::NoMeta)),
            ("1.4.25 Ubuntu", "set m 0 0 1\r\n", None),
            ("new", "ms k 1\r\n", Some(Shortfall::NoMeta)),
        ] {
            assert_eq!(
                Dialect::of(version.as_bytes()).shortfall(request.as_bytes()),
                shortfall,
                "{version} {request}"
            );
        }
    }
}
