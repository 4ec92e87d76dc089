//! Where the keys of a server that is down go, in a pool that rehashes.

use super::distribution::Failover;
use super::hash::HashFunction;
use super::select::Selector;

/// How many other hashes each client tries before it gives up.
const DALLI_RETRIES: u32 = 19;
const PYTHON_MEMCACHED_RETRIES: u32 = 9;

/// Adds to a key's hash what [`server_of`] needs to know of the key.
#[inline]
pub fn annotate(rule: Failover, hash: u64, key: &[u8]) -> u64 {
    match rule {
        Failover::Dalli => hash | ((key.len() as u64) << 32),
        _ => hash,
    }
}

/// For a key whose own server is down. Some server must be up. Where the client would give up,
/// this goes on as `Spread`.
#[cold]
pub fn server_of(
    rule: Failover,
    hash: u64,
    selector: &Selector,
    function: HashFunction,
    is_down: &[bool],
) -> usize {
    let is_up = |server: &usize| !is_down[*server];
    let chosen = match (rule, selector) {
        (Failover::Dalli, _) => (0..DALLI_RETRIES)
            .map(|retry| selector.server_of(crc32_after(retry, hash)))
            .find(is_up),
        (Failover::PythonMemcached, _) => (0..PYTHON_MEMCACHED_RETRIES)
            .scan(hash, |hash, retry| {
                let mut digits = itoa::Buffer::new();
                let text = digits.format(*hash * 10 + u64::from(retry)).as_bytes();
                // A hash of 0 is written with its zero, which the arithmetic drops.
                *hash = match *hash {
                    0 => function.of(&[b'0', text[0]]),
                    _ => function.of(text),
                };
                Some(selector.server_of(*hash))
            })
            .find(is_up),
        (Failover::NextBest, Selector::Rendezvous(rendezvous)) => {
            rendezvous.choices(hash).find(is_up)
        }
        _ => None,
    };
    // By the highest score, so that these keys stay put if yet another server goes down.
    let spread = || {
        let up = (0..is_down.len()).filter(is_up);
        up.max_by_key(|&server| score(hash, server))
    };
    chosen.or_else(spread).expect("some server is up")
}

/// The CRC-32 of a number's digits and then a key, which follows from the key's own and its length.
fn crc32_after(number: u32, annotated: u64) -> u64 {
    let key = crc32fast::Hasher::new_with_initial_len(annotated as u32, annotated >> 32);
    let mut whole = crc32fast::Hasher::new();
    whole.update(itoa::Buffer::new().format(number).as_bytes());
    whole.combine(&key);
    whole.finalize().into()
}

/// Two rounds of multiplication by the golden ratio, each folded onto itself.
fn score(hash: u64, server: usize) -> u64 {
    let mix = |word: u64| {
        let product = u128::from(word) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    };
    mix(mix(hash) ^ mix(server as u64 + 1))
}
