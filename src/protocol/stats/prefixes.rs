//! `stats detail`: requests counted by what their keys have before the first colon.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::protocol::Verb;
use crate::protocol::link::ReplyStatus;

pub const DELIMITER: u8 = b':';
/// For each worker. Further prefixes are not counted.
const MAX_PREFIXES: usize = 4096;

#[derive(Clone, Copy, Debug, Default)]
struct PrefixCounts {
    gets: u64,
    hits: u64,
    sets: u64,
    deletes: u64,
}

/// One worker's counts. Another thread takes the lock only to dump or clear them.
#[derive(Debug, Default)]
pub struct Prefixes {
    is_on: AtomicBool,
    counts: Mutex<BTreeMap<Box<[u8]>, PrefixCounts>>,
}

impl Prefixes {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn switch(&self, on: bool) {
        self.is_on.store(on, Relaxed);
    }

    pub fn clear(&self) {
        self.counts.lock().clear();
    }

    /// `key` is called only while counting is on.
    #[inline]
    pub fn count<'a>(&self, verb: Verb, status: ReplyStatus, key: impl FnOnce() -> &'a [u8]) {
        if self.is_on() {
            self.add(verb, status, key());
        }
    }

    #[cold]
    fn add(&self, verb: Verb, status: ReplyStatus, key: &[u8]) {
        let Some(prefix) = memchr::memchr(DELIMITER, key).map(|end| &key[..end]) else {
            return;
        };
        // A binary or base64 key can hold bytes that would break the dump's lines.
        let is_printable = prefix.iter().all(|byte| *byte > b' ');
        if !is_printable || matches!(verb, Verb::Incr | Verb::Decr | Verb::Touch) {
            return;
        }
        let mut all = self.counts.lock();
        if all.len() < MAX_PREFIXES && !all.contains_key(prefix) {
            all.insert(prefix.into(), PrefixCounts::default());
        }
        let Some(counts) = all.get_mut(prefix) else {
            return;
        };
        match verb {
            Verb::Get => {
                counts.gets += 1;
                counts.hits += u64::from(status == ReplyStatus::Done);
            }
            Verb::Delete => counts.deletes += 1,
            _ => counts.sets += 1,
        }
    }

    /// The lines of `stats detail dump`, for all of a process's workers.
    pub fn dump<'a>(workers: impl Iterator<Item = &'a Self>) -> Vec<u8> {
        let mut sums: BTreeMap<Box<[u8]>, PrefixCounts> = BTreeMap::new();
        for (prefix, counts) in workers.flat_map(|worker| worker.counts.lock().clone()) {
            let sum = sums.entry(prefix).or_default();
            sum.gets += counts.gets;
            sum.hits += counts.hits;
            sum.sets += counts.sets;
            sum.deletes += counts.deletes;
        }
        let mut out = Vec::new();
        for (prefix, sum) in sums {
            let figures = format!(
                " get {} hit {} set {} del {}\r\n",
                sum.gets, sum.hits, sum.sets, sum.deletes
            );
            out.extend([b"PREFIX ", &*prefix, figures.as_bytes()].concat());
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_are_limited_and_never_break_a_line() {
        let prefixes = Prefixes::default();
        prefixes.switch(true);
        prefixes.count(Verb::Set, ReplyStatus::Done, || b"a\r\nEND\r\n:key");
        for number in (0..=MAX_PREFIXES).chain([0]) {
            let key = format!("{number}:key");
            prefixes.count(Verb::Get, ReplyStatus::Done, || key.as_bytes());
        }
        let dump = String::from_utf8(Prefixes::dump([&prefixes].into_iter())).unwrap();
        assert_eq!(dump.lines().count(), MAX_PREFIXES);
        assert!(dump.starts_with("PREFIX 0 get 2 hit 2 set 0 del 0\r\n") && !dump.contains("END"));
    }
}
