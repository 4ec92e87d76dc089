//! What the process knows of one host name.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::{RECHECK_AFTER, REFRESH_AFTER, lookups};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// Past this many names, the one that was used longest ago is forgotten, unless it is being watched or looked up.
const MAX_NAMES: usize = 16_384;
/// An announcement can be out of date, so the one before it is kept too.
const MAX_ANNOUNCED: usize = 2;

/// Each with the time that it was last used.
type Names = HashMap<String, (Arc<Name>, Moment)>;

static NAMES: LazyLock<Mutex<Names>> = LazyLock::new(Mutex::default);

/// An address that a name may mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub socket: SocketAddr,
    /// Only a member's announcement speaks for it, and behind NAT another node may be there.
    pub is_hearsay: bool,
}

pub(super) struct Name {
    pub host: String,
    known: watch::Sender<Known>,
}

#[derive(Default)]
struct Known {
    /// From the last lookup that succeeded. Their ports are 0.
    answer: Vec<SocketAddr>,
    /// How often an answer has lacked an address of the one before.
    moves: u64,
    /// Why the last lookup failed, if it did.
    failure: Option<String>,
    lookup: Lookup,
    by_port: BTreeMap<u16, Port>,
}

#[derive(Clone, Copy, Default)]
enum Lookup {
    #[default]
    Never,
    UnderWay,
    Ended(Moment),
}

#[derive(Default)]
struct Port {
    /// Newest first.
    announced: Vec<SocketAddr>,
    /// The last to be announced or confirmed.
    preferred: Option<SocketAddr>,
}

impl Known {
    fn candidates(&self, port: u16) -> Vec<Candidate> {
        let with_port = |mut socket: SocketAddr| {
            socket.set_port(port);
            socket
        };
        let answer: Vec<SocketAddr> = self.answer.iter().copied().map(with_port).collect();
        let Port {
            announced,
            preferred,
        } = self.by_port.get(&port).unwrap_or(const { &Port::NONE });
        let others = answer.iter().filter(|socket| !announced.contains(socket));
        let candidate = |&socket| Candidate {
            socket,
            is_hearsay: !answer.contains(&socket),
        };
        let mut candidates: Vec<Candidate> =
            announced.iter().chain(others).map(candidate).collect();
        candidates.sort_by_key(|candidate| Some(candidate.socket) != *preferred);
        candidates
    }
}

impl Port {
    const NONE: Self = Self {
        announced: Vec::new(),
        preferred: None,
    };
}

impl Name {
    fn new(host: &str) -> Arc<Self> {
        Arc::new(Self {
            host: host.to_owned(),
            known: watch::Sender::default(),
        })
    }

    pub fn get(host: &str) -> Arc<Self> {
        let (mut names, now) = (NAMES.lock(), clock::now());
        if names.len() >= MAX_NAMES && !names.contains_key(host) {
            let unused = names
                .values()
                .filter(|(name, _)| Arc::strong_count(name) == 1);
            let oldest = unused
                .min_by_key(|(_, used)| *used)
                .map(|(name, _)| name.host.clone());
            oldest.and_then(|oldest| names.remove(&oldest));
        }
        let (name, used) = names
            .entry(host.to_owned())
            .or_insert_with(|| (Self::new(host), now));
        *used = now;
        name.clone()
    }

    pub fn has_answer(&self) -> bool {
        !self.known.borrow().answer.is_empty()
    }

    pub fn moves(&self) -> u64 {
        self.known.borrow().moves
    }

    pub async fn moves_other_than(&self, seen: u64) -> u64 {
        self.known
            .subscribe()
            .wait_for(|known| known.moves != seen)
            .await
            .map_or(seen, |known| known.moves)
    }

    /// Starts a lookup, unless one is under way or ended less than `age` ago.
    pub fn refresh(self: &Arc<Self>, age: Duration) {
        let is_due = self.known.send_if_modified(|known| {
            let is_due = match known.lookup {
                Lookup::Never => true,
                Lookup::UnderWay => false,
                Lookup::Ended(at) => at.elapsed() >= age,
            };
            if is_due {
                known.lookup = Lookup::UnderWay;
            }
            is_due
        });
        if is_due {
            lookups::start(self.clone());
        }
    }

    /// The likeliest first. It waits only if nothing at all is known, and only for the name's first lookup.
    pub async fn candidates(self: &Arc<Self>, port: u16) -> io::Result<Vec<Candidate>> {
        self.refresh(if self.has_answer() {
            REFRESH_AFTER
        } else {
            RECHECK_AFTER
        });
        let mut changes = self.known.subscribe();
        let known =
            changes.wait_for(|known| known.failure.is_some() || !known.candidates(port).is_empty());
        let known = known.await.map_err(io::Error::other)?;
        match (known.candidates(port), &known.failure) {
            (none, Some(failure)) if none.is_empty() => Err(io::Error::other(format!(
                "the DNS lookup of {} failed: {failure}",
                self.host
            ))),
            (candidates, _) => Ok(candidates),
        }
    }

    pub fn announce(&self, port: u16, socket: SocketAddr) {
        self.known.send_if_modified(|known| {
            let Port {
                announced,
                preferred,
            } = known.by_port.entry(port).or_default();
            let is_news = announced.first() != Some(&socket);
            if is_news {
                announced.retain(|other| *other != socket);
                announced.insert(0, socket);
                announced.truncate(MAX_ANNOUNCED);
                *preferred = Some(socket);
            }
            is_news
        });
    }

    pub fn prefer(&self, port: u16, socket: SocketAddr) {
        self.known
            .send_modify(|known| known.by_port.entry(port).or_default().preferred = Some(socket));
    }

    /// Ends a lookup. A failure leaves the last answer in use.
    pub fn conclude(&self, outcome: Result<Vec<SocketAddr>, String>) {
        let ips =
            |answer: &[SocketAddr]| answer.iter().map(SocketAddr::ip).collect::<Vec<IpAddr>>();
        let (mut before, mut had_failed, mut has_moved) = (Vec::new(), false, false);
        self.known.send_modify(|known| {
            known.lookup = Lookup::Ended(clock::now());
            before = ips(&known.answer);
            had_failed = std::mem::replace(&mut known.failure, outcome.clone().err()).is_some();
            if let Ok(answer) = &outcome {
                has_moved = known.answer.iter().any(|old| !answer.contains(old));
                known.moves += u64::from(has_moved);
                known.answer.clone_from(answer);
            }
        });
        let name = &self.host;
        match outcome {
            Ok(answer) if has_moved => {
                tracing::info!(name, now = ?ips(&answer), "DNS has a new address for a name")
            }
            Ok(answer) if had_failed => {
                tracing::info!(name, now = ?ips(&answer), "DNS answers for a name again")
            }
            Err(error) if !had_failed => {
                tracing::warn!(name, error, still_using = ?before, "a DNS lookup failed")
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn socket(last: u8, port: u16) -> SocketAddr {
        SocketAddr::from(([127, 0, 0, last], port))
    }

    fn order(name: &Name) -> Vec<(SocketAddr, bool)> {
        let candidates = name.known.borrow().candidates(7);
        candidates
            .iter()
            .map(|candidate| (candidate.socket, candidate.is_hearsay))
            .collect()
    }

    #[test]
    fn a_failure_keeps_the_answer_and_only_a_lost_address_is_a_move() {
        let name = Name::new("cache");
        let answers: [&[u8]; 8] = [&[], &[1], &[], &[1], &[1, 2], &[2], &[3], &[2]];
        let moves = answers.map(|answer| {
            let found: Vec<_> = answer.iter().map(|last| socket(*last, 0)).collect();
            name.conclude(if found.is_empty() {
                Err("no answer".to_owned())
            } else {
                Ok(found)
            });
            (name.moves(), order(&name).len())
        });
        assert_eq!(
            moves,
            [
                (0, 0),
                (0, 1),
                (0, 1),
                (0, 1),
                (0, 2),
                (1, 1),
                (2, 1),
                (3, 1)
            ]
        );
    }

    #[test]
    fn an_announcement_comes_first_until_another_address_is_confirmed() {
        let name = Name::new("cache");
        name.conclude(Ok(vec![socket(1, 0)]));
        name.announce(7, socket(2, 8));
        assert_eq!(order(&name), [(socket(2, 8), true), (socket(1, 7), false)]);
        name.prefer(7, socket(1, 7));
        name.announce(7, socket(2, 8));
        assert_eq!(order(&name), [(socket(1, 7), false), (socket(2, 8), true)]);
        (3..9).for_each(|last| name.announce(7, socket(last, 7)));
        assert_eq!(
            order(&name),
            [
                (socket(8, 7), true),
                (socket(7, 7), true),
                (socket(1, 7), false)
            ]
        );
    }
}
