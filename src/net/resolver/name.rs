//! What the process knows of one host name: DNS's last answer, and the addresses that members have
//! announced.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::sync::watch;

use crate::runtime::clock::{self, Moment};

/// An announcement can be out of date, so the announcement before it is kept too.
const MAX_ANNOUNCED: usize = 2;

/// An address that a name may mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub socket: SocketAddr,
    /// A member announced the address, and DNS does not give it. Behind NAT, another node may be
    /// there.
    pub is_only_announced: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum LookupError {
    #[error(transparent)]
    System(#[from] io::Error),
    #[error("it has no address")]
    NoAddress,
}

pub struct HostName {
    host: String,
    state: watch::Sender<NameState>,
}

#[derive(Default)]
struct NameState {
    /// From the last lookup that succeeded. The ports are 0.
    answer: Vec<SocketAddr>,
    /// How often an answer has lacked an address of the answer before it.
    moves: u64,
    /// Why the last lookup failed, if it did.
    failure: Option<LookupError>,
    lookup: LookupState,
    by_port: BTreeMap<u16, PortHints>,
}

#[derive(Clone, Copy, Default)]
enum LookupState {
    #[default]
    Never,
    UnderWay,
    Ended(Moment),
}

/// What is known of one port of a name, apart from DNS.
#[derive(Clone, Default)]
struct PortHints {
    /// Newest first.
    announced: Vec<SocketAddr>,
    /// The last address to be announced or confirmed.
    preferred: Option<SocketAddr>,
}

/// What a lookup changed, for the log.
enum LookupNews {
    Moved {
        now: Vec<IpAddr>,
    },
    Recovered {
        now: Vec<IpAddr>,
    },
    BeganToFail {
        error: String,
        still_using: Vec<IpAddr>,
    },
}

impl NameState {
    /// The preferred address, then those announced, then DNS's.
    fn candidates(&self, port: u16) -> Vec<Candidate> {
        let mut answer = self.answer.clone();
        for socket in &mut answer {
            socket.set_port(port);
        }
        let hints = self.by_port.get(&port).cloned().unwrap_or_default();
        let unannounced = answer
            .iter()
            .filter(|socket| !hints.announced.contains(socket));
        let mut candidates: Vec<Candidate> = (hints.announced.iter().chain(unannounced))
            .map(|&socket| Candidate {
                socket,
                is_only_announced: !answer.contains(&socket),
            })
            .collect();
        candidates.sort_by_key(|candidate| Some(candidate.socket) != hints.preferred);
        candidates
    }

    fn end_lookup(&mut self, outcome: Result<Vec<SocketAddr>, LookupError>) -> Option<LookupNews> {
        self.lookup = LookupState::Ended(clock::now());
        let had_failed = self.failure.take().is_some();
        match outcome {
            Ok(answer) => {
                let has_moved = self.answer.iter().any(|old| !answer.contains(old));
                self.answer = answer;
                if has_moved {
                    self.moves += 1;
                    return Some(LookupNews::Moved { now: self.ips() });
                }
                had_failed.then(|| LookupNews::Recovered { now: self.ips() })
            }
            Err(failure) => {
                let error = failure.to_string();
                self.failure = Some(failure);
                (!had_failed).then(|| LookupNews::BeganToFail {
                    error,
                    still_using: self.ips(),
                })
            }
        }
    }

    fn ips(&self) -> Vec<IpAddr> {
        self.answer.iter().map(SocketAddr::ip).collect()
    }
}

impl HostName {
    pub fn new(host: &str) -> Self {
        Self {
            host: host.to_owned(),
            state: watch::Sender::default(),
        }
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn has_answer(&self) -> bool {
        !self.state.borrow().answer.is_empty()
    }

    /// How often the name has lost an address.
    pub fn moves(&self) -> u64 {
        self.state.borrow().moves
    }

    /// Waits until [`Self::moves`] differs from `seen`, and returns it.
    pub async fn wait_for_move(&self, seen: u64) -> u64 {
        self.state
            .subscribe()
            .wait_for(|state| state.moves != seen)
            .await
            .map_or(seen, |state| state.moves)
    }

    /// Waits until there is a candidate or a lookup has failed.
    pub async fn wait_for_candidates(&self, port: u16) -> io::Result<Vec<Candidate>> {
        let mut changes = self.state.subscribe();
        let state = changes
            .wait_for(|state| state.failure.is_some() || !state.candidates(port).is_empty())
            .await
            .map_err(io::Error::other)?;
        let candidates = state.candidates(port);
        match &state.failure {
            Some(failure) if candidates.is_empty() => Err(io::Error::other(format!(
                "the DNS lookup of {} failed: {failure}",
                self.host
            ))),
            _ => Ok(candidates),
        }
    }

    pub fn announce(&self, port: u16, socket: SocketAddr) {
        self.state.send_if_modified(|state| {
            let hints = state.by_port.entry(port).or_default();
            let is_new = hints.announced.first() != Some(&socket);
            if is_new {
                hints.announced.retain(|other| *other != socket);
                hints.announced.insert(0, socket);
                hints.announced.truncate(MAX_ANNOUNCED);
                hints.preferred = Some(socket);
            }
            is_new
        });
    }

    pub fn prefer(&self, port: u16, socket: SocketAddr) {
        self.state
            .send_modify(|state| state.by_port.entry(port).or_default().preferred = Some(socket));
    }

    /// Returns whether the caller is to look the name up: no lookup is under way or ended less than
    /// `max_age` ago.
    pub fn begin_lookup(&self, max_age: Duration) -> bool {
        self.state.send_if_modified(|state| {
            let is_due = match state.lookup {
                LookupState::Never => true,
                LookupState::UnderWay => false,
                LookupState::Ended(at) => at.elapsed() >= max_age,
            };
            if is_due {
                state.lookup = LookupState::UnderWay;
            }
            is_due
        })
    }

    /// A failure leaves the last answer in use.
    pub fn end_lookup(&self, outcome: Result<Vec<SocketAddr>, LookupError>) {
        let mut news = None;
        self.state
            .send_modify(|state| news = state.end_lookup(outcome));
        let name = &self.host;
        match news {
            Some(LookupNews::Moved { now }) => {
                tracing::info!(name, ?now, "DNS has a new address for a name");
            }
            Some(LookupNews::Recovered { now }) => {
                tracing::info!(name, ?now, "DNS answers for a name again");
            }
            Some(LookupNews::BeganToFail { error, still_using }) => {
                tracing::warn!(name, error, ?still_using, "a DNS lookup failed");
            }
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn socket(last: u8, port: u16) -> SocketAddr {
        SocketAddr::from(([127, 0, 0, last], port))
    }

    fn order(name: &HostName) -> Vec<(SocketAddr, bool)> {
        let candidates = name.state.borrow().candidates(7);
        candidates
            .iter()
            .map(|candidate| (candidate.socket, candidate.is_only_announced))
            .collect()
    }

    #[test]
    fn a_failure_keeps_the_answer_and_only_a_lost_address_is_a_move() {
        let name = HostName::new("cache");
        let answers: [&[u8]; 8] = [&[], &[1], &[], &[1], &[1, 2], &[2], &[3], &[2]];
        let moves = answers.map(|answer| {
            let found: Vec<_> = answer.iter().map(|last| socket(*last, 0)).collect();
            name.end_lookup(if found.is_empty() {
                Err(LookupError::NoAddress)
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
        let name = HostName::new("cache");
        name.end_lookup(Ok(vec![socket(1, 0)]));
        name.announce(7, socket(2, 8));
        assert_eq!(order(&name), [(socket(2, 8), true), (socket(1, 7), false)]);
        name.prefer(7, socket(1, 7));
        name.announce(7, socket(2, 8));
        assert_eq!(order(&name), [(socket(1, 7), false), (socket(2, 8), true)]);
        for last in 3..9 {
            name.announce(7, socket(last, 7));
        }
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
