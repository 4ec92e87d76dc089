//! The part of a key that is hashed.

use memchr::{memchr, memchr_iter};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyPart {
    /// The whole key, unless the pool has a hash tag and the key has text within it.
    Tagged,
    /// The same, but a tag with nothing in it counts too.
    TaggedEvenIfEmpty,
    /// As `Tagged`, of what lies between mcrouter's routing prefix and its hash stop.
    RoutingKey,
}

impl KeyPart {
    #[inline]
    pub fn of(self, key: &[u8], hash_tag: Option<[u8; 2]>) -> &[u8] {
        let key = match self {
            Self::RoutingKey => before_hash_stop(after_routing_prefix(key)),
            Self::Tagged | Self::TaggedEvenIfEmpty => key,
        };
        match hash_tag.and_then(|tag| within(key, tag)) {
            Some(inner) if !inner.is_empty() || self == Self::TaggedEvenIfEmpty => inner,
            _ => key,
        }
    }
}

/// What lies between the first opening byte and the next closing one.
fn within(key: &[u8], [open, close]: [u8; 2]) -> Option<&[u8]> {
    let rest = &key[memchr(open, key)? + 1..];
    Some(&rest[..memchr(close, rest)?])
}

/// A routing prefix is `/REGION/CLUSTER/`.
fn after_routing_prefix(key: &[u8]) -> &[u8] {
    if key.first() != Some(&b'/') {
        return key;
    }
    let third_slash = memchr_iter(b'/', key).nth(2);
    third_slash.map_or(key, |slash| &key[slash + 1..])
}

fn before_hash_stop(key: &[u8]) -> &[u8] {
    let stop = memchr_iter(b'|', key).find(|&bar| key[bar..].starts_with(b"|#|"));
    stop.map_or(key, |stop| &key[..stop])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mcrouter_hashes_what_lies_between_a_routing_prefix_and_a_hash_stop() {
        for (key, hashed) in [
            ("/region/cluster/foo:key|#|etc", "foo:key"),
            ("a|b||#|c|#|d", "a|b|"),
            ("|#|all", ""),
            ("a|#", "a|#"),
            ("/only/two", "/only/two"),
            ("a/b/c/d", "a/b/c/d"),
            ("/a|#|/b/c/d", "c/d"),
        ] {
            let part = KeyPart::RoutingKey.of(key.as_bytes(), None);
            assert_eq!(part, hashed.as_bytes(), "{key}");
        }
    }
}
