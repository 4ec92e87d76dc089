//! A model of one memcached server, for the requests that clients and an import send it. It shares
//! no code with the node, and panics at a request that it does not know.

use std::collections::BTreeMap;
use std::time::Duration;

const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";
/// What memcached counts for an item, besides its key and its value.
const ITEM_OVERHEAD: usize = 59;
/// A time in memcached's settings is this much more than its `uptime` then.
const CLOCK_AT_START: usize = 60;

/// How a server lists its keys.
#[derive(Clone, Copy, Debug)]
pub struct Crawler {
    /// As newer releases do.
    pub opens_with_ok: bool,
    /// It refuses about one listing in three.
    pub is_often_busy: bool,
}

struct StockItem {
    value: String,
    flags: u32,
    token: u64,
    /// The first second in which the item is gone.
    expires: Option<u64>,
}

pub struct Memcached {
    pid: usize,
    crawler: Crawler,
    /// How far the server's clock is ahead of the simulation's.
    clock_lead: Duration,
    /// The clock, as of the latest request. memcached knows only whole seconds.
    second: u64,
    items: BTreeMap<String, StockItem>,
    last_token: u64,
    /// The second in which a delayed flush acts.
    flush_second: Option<u64>,
    bytes_read: usize,
    /// When each `mg` came, and for which key.
    pulls: Vec<(Duration, String)>,
}

impl Memcached {
    pub fn new(pid: usize, crawler: Crawler, clock_lead: Duration) -> Self {
        Self {
            pid,
            crawler,
            clock_lead,
            second: 0,
            items: BTreeMap::new(),
            last_token: 0,
            flush_second: None,
            bytes_read: 0,
            pulls: Vec::new(),
        }
    }

    /// Whether a line with a value follows this line.
    pub fn expects_value(line: &str) -> bool {
        let verb = line.split(' ').next();
        matches!(verb, Some("set" | "add" | "append" | "cas"))
    }

    /// Tokens are counted from 1.
    pub fn last_token(&self) -> u64 {
        self.last_token
    }

    pub fn pulls(&self) -> &[(Duration, String)] {
        &self.pulls
    }

    pub fn bytes_read(&self) -> usize {
        self.bytes_read
    }

    /// Runs a request at the simulated time `now`. Neither `line` nor `value` has its line ending.
    pub fn answer(&mut self, now: Duration, line: &str, value: Option<&str>) -> String {
        self.advance_clock(now);
        self.bytes_read += line.len() + 2 + value.map_or(0, |value| value.len() + 2);
        let words: Vec<&str> = line.split(' ').collect();
        let reply = match (&words[..], value) {
            ([verb, key, flags, lifetime, length, token @ ..], Some(value)) => {
                assert_eq!(number(length), value.len() as u64, "{line}");
                let item = StockItem {
                    value: value.to_owned(),
                    flags: number(flags) as u32,
                    token: token.first().map_or(0, |token| number(token)),
                    expires: self.expiry(lifetime),
                };
                self.store(verb, key, item).to_owned()
            }
            (["gets", key], _) => self.gets(key),
            (["mg", key, "v", "f", "t", "c", "l", "h", "u", "k"], _) => {
                self.pulls.push((now, key.to_string()));
                self.pull(key)
            }
            (["incr", key, amount], _) => self.increment(key, number(amount)),
            (["touch", key, lifetime], _) => self.touch(key, lifetime).to_owned(),
            (["delete", key], _) => match self.items.remove(*key) {
                Some(_) => "DELETED".to_owned(),
                None => "NOT_FOUND".to_owned(),
            },
            (["flush_all"], _) => self.flush(0).to_owned(),
            (["flush_all", delay], _) => self.flush(number(delay)).to_owned(),
            (["lru_crawler", "metadump", "hash"], _) => self.list(),
            (["stats", group @ ..], _) => self.stats(group),
            (["version"], _) => "VERSION 1.6.45".to_owned(),
            (["mn"], _) => "MN".to_owned(),
            _ => panic!("the model of memcached does not know the request {line:?}"),
        };
        reply + "\r\n"
    }

    /// A delayed flush removes all that is stored until the end of its second.
    fn advance_clock(&mut self, now: Duration) {
        let second = (now + self.clock_lead).as_secs();
        if let Some(flush_second) = self.flush_second.filter(|due| *due <= second) {
            self.items.clear();
            self.flush_second = (flush_second == second).then_some(second);
        }
        if second > self.second {
            self.second = second;
            self.items
                .retain(|_, item| item.expires.is_none_or(|expires| second < expires));
        }
    }

    fn expiry(&self, lifetime: &str) -> Option<u64> {
        let seconds = number(lifetime);
        (seconds > 0).then_some(self.second + seconds)
    }

    /// The token of `item` is the one that a `cas` compares.
    fn store(&mut self, verb: &str, key: &str, mut item: StockItem) -> &'static str {
        match (verb, self.items.get(key)) {
            ("add", Some(_)) | ("append", None) => return "NOT_STORED",
            ("cas", None) => return "NOT_FOUND",
            ("cas", Some(old)) if old.token != item.token => return "EXISTS",
            ("append", Some(old)) => {
                let value = old.value.clone() + &item.value;
                item = StockItem { value, ..*old };
            }
            _ => {}
        }
        self.last_token += 1;
        item.token = self.last_token;
        self.items.insert(key.to_owned(), item);
        "STORED"
    }

    fn gets(&self, key: &str) -> String {
        let Some(item) = self.items.get(key) else {
            return "END".to_owned();
        };
        let (flags, length, token) = (item.flags, item.value.len(), item.token);
        format!(
            "VALUE {key} {flags} {length} {token}\r\n{}\r\nEND",
            item.value
        )
    }

    fn pull(&self, key: &str) -> String {
        let Some(item) = self.items.get(key) else {
            return "EN".to_owned();
        };
        let (flags, length, token) = (item.flags, item.value.len(), item.token);
        let left = item.expires.map_or(-1, |end| (end - self.second) as i64);
        format!(
            "VA {length} f{flags} t{left} c{token} l0 h0 k{key}\r\n{}",
            item.value
        )
    }

    fn increment(&mut self, key: &str, amount: u64) -> String {
        let Some(item) = self.items.get_mut(key) else {
            return "NOT_FOUND".to_owned();
        };
        let Ok(count) = item.value.parse::<u64>() else {
            return NOT_A_NUMBER.to_owned();
        };
        self.last_token += 1;
        item.token = self.last_token;
        item.value = count.wrapping_add(amount).to_string();
        item.value.clone()
    }

    fn touch(&mut self, key: &str, lifetime: &str) -> &'static str {
        let expires = self.expiry(lifetime);
        let Some(item) = self.items.get_mut(key) else {
            return "NOT_FOUND";
        };
        item.expires = expires;
        "TOUCHED"
    }

    /// memcached takes one second off a delay, and counts from the start of the present second.
    fn flush(&mut self, delay: u64) -> &'static str {
        self.flush_second = delay.checked_sub(1).map(|wait| self.second + wait);
        if delay == 0 {
            self.items.clear();
        }
        "OK"
    }

    /// No two listings have the same order, as when the hash table has grown between them.
    fn list(&self) -> String {
        if self.crawler.is_often_busy && fastrand::u8(..3) == 0 {
            return "BUSY currently processing crawler request".to_owned();
        }
        let describe = |(key, item): (&String, &StockItem)| {
            let size = key.len() + item.value.len() + ITEM_OVERHEAD;
            format!(
                "key={key} exp=-1 la=1 cas={} fetch=no cls=1 size={size}\n",
                item.token
            )
        };
        let mut lines: Vec<String> = self.items.iter().map(describe).collect();
        fastrand::shuffle(&mut lines);
        let opening = if self.crawler.opens_with_ok {
            "OK\r\n"
        } else {
            ""
        };
        format!("{opening}{}END", lines.concat())
    }

    fn stats(&self, group: &[&str]) -> String {
        let sizes = self
            .items
            .iter()
            .map(|(key, item)| key.len() + item.value.len());
        let figures = match group {
            [] => vec![
                ("pid", self.pid),
                ("curr_items", self.items.len()),
                (
                    "bytes",
                    sizes.sum::<usize>() + self.items.len() * ITEM_OVERHEAD,
                ),
                ("bytes_read", self.bytes_read),
                ("uptime", self.second as usize),
            ],
            ["settings"] => vec![
                ("item_size_max", 1 << 20),
                ("slab_chunk_max", 1 << 19),
                (
                    "oldest",
                    self.flush_second
                        .map_or(0, |second| second as usize + CLOCK_AT_START),
                ),
            ],
            ["slabs"] => vec![("1:chunk_size", 384), ("1:used_chunks", self.items.len())],
            _ => panic!("the model of memcached has no statistics of {group:?}"),
        };
        let lines = figures
            .iter()
            .map(|(name, figure)| format!("STAT {name} {figure}\r\n"));
        lines.collect::<String>() + "END"
    }
}

fn number(digits: &str) -> u64 {
    digits.parse().expect("a request has a number here")
}
