//! Everything that clients sent and saw, and the search for an order that explains it.

use std::collections::BTreeMap;
use std::time::Duration;

use porcupine_rs::{
    CheckResult, Operation, check_operations_info_timeout, check_operations_timeout,
};

use super::import::ImportTimeline;
use super::model::{Exchange, KeyEvent, KeyModel, KeyReply, KeyState, Rules};
use super::timing::{KeyTiming, TimeRange};
use super::transitions::{TransitionKind, TransitionLog};
use crate::simulation::failure::{Anomaly, Checked, RunFailure};
use crate::simulation::hooks::Clocks;
use crate::simulation::workload::{KEYS, KeyRequest, LossCause};

/// In real time, for one key. The search is exponential at worst.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct ClientHistory {
    keys: BTreeMap<usize, Vec<Exchange>>,
    /// When each write was in flight that is said not to have run.
    refused_writes: BTreeMap<usize, Vec<TimeRange>>,
}

/// What the checker must know of a run, besides its history.
pub struct Conditions<'a> {
    pub allows_eviction: bool,
    pub clocks: Clocks,
    pub transitions: &'a TransitionLog,
    pub import: Option<&'a ImportTimeline>,
}

/// An item that the history shows to have been lost for a good reason.
#[derive(Debug)]
pub struct ObservedLoss {
    pub cause: LossCause,
    /// What happened to its bucket after the item was stored and before it was missed, or while
    /// the flush was pending.
    pub across: Vec<TransitionKind>,
}

impl ClientHistory {
    /// A flush is recorded for every key, whichever is given.
    pub fn record(&mut self, key: usize, exchange: Exchange) {
        let keys = match exchange.request {
            KeyRequest::Flush { .. } => 0..KEYS,
            _ => key..key + 1,
        };
        for key in keys {
            self.keys.entry(key).or_default().push(exchange.clone());
        }
    }

    /// During an import, such a write may still have deleted the key's old copy.
    pub fn record_refused_write(&mut self, key: usize, during: TimeRange) {
        self.refused_writes.entry(key).or_default().push(during);
    }

    /// Whether a flush has removed, by `now`, an item that was stored at `stored` and left alone.
    /// `None` if the history cannot tell.
    pub fn has_flushed(&self, stored: Duration, now: Duration) -> Option<bool> {
        // Covers the rounding of a delay, and the error of a few changes of primary.
        const MARGIN: Duration = Duration::from_millis(500);
        let mut verdict = Some(false);
        for exchange in self.keys.get(&0).into_iter().flatten() {
            let KeyRequest::Flush { delay } = exchange.request else {
                continue;
            };
            let wait = Duration::from_secs(delay.into()) + MARGIN;
            let latest = exchange.answered.saturating_add(wait);
            if latest > now {
                // It may have replaced an earlier flush that was pending.
                return None;
            } else if exchange.sent > stored {
                verdict = Some(true);
            } else if latest > stored && verdict == Some(false) {
                verdict = None;
            }
        }
        verdict
    }

    /// Checks that CAS tokens are unique and that every key is linearizable.
    pub fn check(&self, conditions: &Conditions<'_>) -> Checked<Vec<ObservedLoss>> {
        self.check_tokens(conditions.import.map_or(0, |import| import.last_old_token))?;
        let mut losses = Vec::new();
        for (&key, exchanges) in &self.keys {
            let history = KeyHistory {
                key,
                exchanges,
                conditions,
                loss_windows: conditions.import.map_or_else(Vec::new, |import| {
                    import.loss_windows(exchanges, &self.writes(key))
                }),
            };
            losses.extend(history.losses(&history.linearize()?));
        }
        Ok(losses)
    }

    /// When each write of the key was in flight, whatever came of it.
    fn writes(&self, key: usize) -> Vec<TimeRange> {
        let exchanges = self.keys[&key].iter();
        let writes = exchanges.filter(|exchange| exchange.request.is_key_write());
        let refused = self.refused_writes.get(&key).into_iter().flatten();
        writes
            .map(Exchange::during)
            .chain(refused.copied())
            .collect()
    }

    /// Each old server counts tokens by itself, so those up to `last_old_token` are unique only
    /// within a key.
    fn check_tokens(&self, last_old_token: u64) -> Checked {
        let mut owners = BTreeMap::new();
        for (&key, exchanges) in &self.keys {
            for exchange in exchanges {
                if let KeyReply::Hit { ref value, token } = exchange.reply
                    && *owners
                        .entry((token, (token <= last_old_token).then_some(key)))
                        .or_insert((key, value))
                        != (key, value)
                {
                    return Err(RunFailure::DuplicateToken { key, token });
                }
            }
        }
        Ok(())
    }
}

struct KeyHistory<'a> {
    key: usize,
    exchanges: &'a [Exchange],
    conditions: &'a Conditions<'a>,
    /// When an import may lose the item.
    loss_windows: Vec<TimeRange>,
}

impl KeyHistory<'_> {
    /// The key's events, in an order that the model accepts.
    fn linearize(&self) -> Checked<Vec<Operation<KeyModel>>> {
        let key = self.key;
        let operations = self.operations(None);
        let (verdict, found) = check_operations_info_timeout(&operations, SEARCH_TIMEOUT);
        let orders = found.partial_linearizations.iter().flatten();
        let longest = orders
            .max_by_key(|order| order.len())
            .cloned()
            .unwrap_or_default();
        match verdict {
            CheckResult::Ok => Ok(longest
                .iter()
                .map(|index| operations[*index].clone())
                .collect()),
            CheckResult::Unknown => Err(RunFailure::CheckUnfinished { key }),
            CheckResult::Illegal => {
                for (index, operation) in operations.iter().enumerate() {
                    // The first events that the longest legal order leaves out show the trouble.
                    let place = longest.iter().position(|placed| *placed == index);
                    let (from, to) = (operation.call_time, operation.return_time);
                    tracing::info!(?place, from, to, "{:?}", operation.op);
                }
                let anomaly = self.diagnose();
                Err(RunFailure::NotLinearizable { key, anomaly })
            }
        }
    }

    /// Names an illegal history by the one rule without which it would be legal.
    fn diagnose(&self) -> Anomaly {
        use Anomaly::*;
        let explains = |anomaly: &Anomaly| {
            check_operations_timeout(&self.operations(Some(*anomaly)), SEARCH_TIMEOUT)
                == CheckResult::Ok
        };
        [Reordered, UnexplainedMiss, OutlivedExpiry, OutlivedFlush]
            .into_iter()
            .find(explains)
            .unwrap_or(WrongValue)
    }

    /// The key's events as porcupine takes them, with the rule against `tolerated` lifted.
    fn operations(&self, tolerated: Option<Anomaly>) -> Vec<Operation<KeyModel>> {
        let tolerates = |anomaly| tolerated == Some(anomaly);
        let allows_eviction =
            self.conditions.allows_eviction || tolerates(Anomaly::UnexplainedMiss);
        let import = self.conditions.import;
        let timing = self.timing();
        let mut operations = Vec::new();
        for exchange in self.exchanges {
            let ran = exchange.during();
            let later_windows = self
                .loss_windows
                .iter()
                .filter(|window| window.latest >= ran.earliest);
            let rules = Rules {
                allows_eviction,
                allows_reordering: tolerates(Anomaly::Reordered),
                import_loss: later_windows.map(|window| window.earliest).min(),
            };
            let expiry = timing.expiry(ran, exchange.request.lifetime());
            let mut expiry = import.map_or(expiry, |import| import.expiry(ran, expiry));
            if tolerates(Anomaly::OutlivedExpiry) {
                expiry.latest = Duration::MAX;
            }
            let request = KeyEvent::Request {
                exchange: exchange.clone(),
                expiry,
                rules,
            };
            operations.push(operation(request, ran));
            if let KeyRequest::Flush { delay: delay @ 1.. } = exchange.request {
                let due = timing.flush(ran, delay);
                let mut due = import.map_or(due, |import| import.flush(due));
                if tolerates(Anomaly::OutlivedFlush) {
                    due.latest = Duration::MAX;
                }
                operations.push(operation(KeyEvent::FlushDue(exchange.flush_id()), due));
            }
        }
        operations
    }

    fn timing(&self) -> KeyTiming {
        let transitions = self.conditions.transitions.of_key(self.key).iter();
        KeyTiming {
            clocks: self.conditions.clocks,
            primary_changes: transitions
                .filter(|transition| transition.kind != TransitionKind::Split)
                .map(|transition| transition.between.clone())
                .collect(),
        }
    }

    /// Replays a legal order, and notes each item that it loses.
    fn losses(&self, order: &[Operation<KeyModel>]) -> Vec<ObservedLoss> {
        let expiry_of = |state: &KeyState| state.item().map(|item| item.expiry);
        let mut losses = Vec::new();
        let mut state = KeyState::default();
        let mut stored_at = Duration::ZERO;
        let mut flush_sent_at = Duration::ZERO;
        for operation in order {
            let (next, cause) = state.after(&operation.op).expect("the order is legal");
            let began = Duration::from_nanos(operation.call_time as u64);
            let ended = Duration::from_nanos(operation.return_time as u64);
            match cause {
                Some(cause @ LossCause::DelayedFlush) => {
                    losses.push(self.loss(cause, flush_sent_at, began))
                }
                Some(cause) => losses.push(self.loss(cause, stored_at, ended)),
                None => {}
            }
            if let KeyEvent::Request { exchange, .. } = &operation.op {
                match exchange.request {
                    KeyRequest::Flush { .. } => flush_sent_at = ended,
                    KeyRequest::Set { .. } => stored_at = ended,
                    _ if cause.is_some() || expiry_of(&next) != expiry_of(&state) => {
                        stored_at = ended
                    }
                    _ => {}
                }
            }
            state = next;
        }
        losses
    }

    fn loss(&self, cause: LossCause, since: Duration, until: Duration) -> ObservedLoss {
        let transitions = self.conditions.transitions.of_key(self.key).iter();
        let across = transitions
            .filter(|transition| {
                since < *transition.between.start() && *transition.between.end() < until
            })
            .map(|transition| transition.kind)
            .collect();
        ObservedLoss { cause, across }
    }
}

fn operation(event: KeyEvent, during: TimeRange) -> Operation<KeyModel> {
    let nanos = |time: Duration| time.as_nanos().try_into().unwrap_or(i64::MAX);
    Operation {
        client_id: None,
        call_time: nanos(during.earliest),
        return_time: nanos(during.latest),
        op: event,
        metadata: None,
    }
}
