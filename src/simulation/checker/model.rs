//! How one key of one correct memcached server behaves.
//!
//! The model forgets an item only when a reply shows that it is gone, and only if eviction,
//! expiry or an import can explain that. A forgotten item stays forgotten, so an old value cannot
//! come back.

use std::time::Duration;

use porcupine_rs::Model;

use super::timing::TimeRange;
use crate::simulation::workload::{CLIENTS, KeyRequest, LossCause};

const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";

#[derive(Clone, Debug, PartialEq)]
pub enum KeyReply {
    Hit {
        value: String,
        token: u64,
    },
    Line(String),
    /// The write may take effect at any later time, or never.
    OutcomeUnknown,
}

/// A request and its reply.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub client: usize,
    /// Numbers a client's requests, which must take effect in this order.
    pub sequence: u32,
    pub request: KeyRequest,
    pub reply: KeyReply,
    pub sent: Duration,
    /// `Duration::MAX` if the outcome is unknown.
    pub answered: Duration,
}

/// Tells the delayed flushes of one history apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlushId {
    client: usize,
    sequence: u32,
}

/// Something that happens to a key at one moment, which porcupine must find.
#[derive(Clone, Debug)]
pub enum KeyEvent {
    Request {
        exchange: Exchange,
        /// When an item that gets its lifetime from this request expires.
        expiry: TimeRange,
        rules: Rules,
    },
    /// A delayed flush falls due. It does nothing if a later flush has replaced it.
    FlushDue(FlushId),
}

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub allows_eviction: bool,
    pub allows_reordering: bool,
    /// When an import may next lose an item that this request finds or leaves.
    pub import_loss: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ModelItem {
    value: String,
    /// Known once a read has shown it.
    token: Option<u64>,
    pub expiry: TimeRange,
    /// As [`Rules::import_loss`], of the last request that found the item.
    import_loss: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyState {
    item: Option<ModelItem>,
    pending_flush: Option<FlushId>,
    /// For each client, the sequence number of its last request to take effect.
    last_sequence: [u32; CLIENTS],
}

impl Exchange {
    pub fn during(&self) -> TimeRange {
        TimeRange {
            earliest: self.sent,
            latest: self.answered,
        }
    }

    pub fn flush_id(&self) -> FlushId {
        FlushId {
            client: self.client,
            sequence: self.sequence,
        }
    }
}

impl KeyState {
    pub fn item(&self) -> Option<&ModelItem> {
        self.item.as_ref()
    }

    /// The state after the event, and the cause if the event shows that an item was lost. `None` if
    /// the event cannot happen in this state.
    pub fn after(&self, event: &KeyEvent) -> Option<(Self, Option<LossCause>)> {
        match event {
            KeyEvent::Request {
                exchange,
                expiry,
                rules,
            } => self.after_request(exchange, *expiry, *rules),
            KeyEvent::FlushDue(flush) if self.pending_flush == Some(*flush) => {
                let flushed = Self {
                    pending_flush: None,
                    ..self.without_item()
                };
                Some((
                    flushed,
                    self.item.as_ref().and(Some(LossCause::DelayedFlush)),
                ))
            }
            KeyEvent::FlushDue(_) => Some((self.clone(), None)),
        }
    }

    fn after_request(
        &self,
        exchange: &Exchange,
        expiry: TimeRange,
        rules: Rules,
    ) -> Option<(Self, Option<LossCause>)> {
        let is_answered = exchange.reply != KeyReply::OutcomeUnknown;
        let is_overtaken = self.last_sequence[exchange.client] > exchange.sequence;
        if is_answered && is_overtaken && !rules.allows_reordering {
            return None;
        }
        let Some(item) = &self.item else {
            return Some((self.clone().run(exchange, expiry, rules)?, None));
        };
        let cause = if item.expiry.may_have_come_by(exchange.answered) {
            Some(LossCause::Expiry)
        } else if item
            .import_loss
            .is_some_and(|time| time <= exchange.answered)
        {
            Some(LossCause::Import)
        } else {
            rules.allows_eviction.then_some(LossCause::Eviction)
        };
        // The search can always make a write of unknown outcome harmless by putting it last. So
        // wherever else it is tried, the model assumes what lets it take effect.
        let is_unknown_add = !is_answered && matches!(exchange.request, KeyRequest::Add { .. });
        let may_be_present = exchange.sent < item.expiry.latest;
        if may_be_present
            && !(is_unknown_add && cause.is_some())
            && let Some(next) = self.clone().run(exchange, expiry, rules)
        {
            return Some((next, None));
        }
        let cause = cause?;
        let next = self.without_item().run(exchange, expiry, rules)?;
        let shows_miss = is_answered
            && !matches!(
                exchange.request,
                KeyRequest::Set { .. } | KeyRequest::Flush { .. }
            );
        Some((next, shows_miss.then_some(cause)))
    }

    fn without_item(&self) -> Self {
        Self {
            item: None,
            ..*self
        }
    }

    /// Runs the request. Returns `None` if the client got another reply than this state gives.
    fn run(mut self, exchange: &Exchange, expiry: TimeRange, rules: Rules) -> Option<Self> {
        let expected = self.reply_to(exchange, expiry);
        // A flush does not show that the item is there. Nor does a write of unknown outcome, but the
        // search can put that last.
        if let Some(item) = &mut self.item
            && !matches!(exchange.request, KeyRequest::Flush { .. })
        {
            let both = item.import_loss.zip(rules.import_loss);
            item.import_loss = both.map(|(earlier, this)| earlier.max(this));
        }
        if exchange.reply == KeyReply::OutcomeUnknown {
            return Some(self);
        }
        let last_sequence = &mut self.last_sequence[exchange.client];
        *last_sequence = exchange.sequence.max(*last_sequence);
        (exchange.reply == expected).then_some(self)
    }

    fn reply_to(&mut self, exchange: &Exchange, expiry: TimeRange) -> KeyReply {
        use KeyRequest::*;
        let line = |text: &str| KeyReply::Line(text.to_owned());
        match (&exchange.request, &mut self.item) {
            (Get, None) => line("END"),
            (Get, Some(item)) => {
                if let KeyReply::Hit { token, .. } = exchange.reply {
                    item.token.get_or_insert(token);
                }
                KeyReply::Hit {
                    value: item.value.clone(),
                    token: item.token.unwrap_or_default(),
                }
            }
            (Cas { token, .. }, Some(item)) if item.token != Some(*token) => line("EXISTS"),
            (Set { value, .. }, _) | (Add { value, .. }, None) | (Cas { value, .. }, Some(_)) => {
                self.item = Some(ModelItem {
                    value: value.clone(),
                    token: None,
                    expiry,
                    import_loss: Some(Duration::ZERO),
                });
                line("STORED")
            }
            (Add { .. }, Some(_)) | (Append(_), None) => line("NOT_STORED"),
            (Cas { .. } | Touch { .. } | Incr | Delete, None) => line("NOT_FOUND"),
            (Append(tail), Some(item)) => {
                item.value.push_str(tail);
                item.token = None;
                line("STORED")
            }
            (Incr, Some(item)) => {
                let Ok(number) = item.value.parse::<u64>() else {
                    return line(NOT_A_NUMBER);
                };
                item.value = (number + 1).to_string();
                item.token = None;
                line(&item.value)
            }
            (Touch { .. }, Some(item)) => {
                item.expiry = expiry;
                line("TOUCHED")
            }
            (Delete, Some(_)) => {
                self.item = None;
                line("DELETED")
            }
            // As in memcached, every flush replaces the one that is pending.
            (Flush { delay: 0 }, _) => {
                self.item = None;
                self.pending_flush = None;
                line("OK")
            }
            (Flush { .. }, _) => {
                self.pending_flush = Some(exchange.flush_id());
                line("OK")
            }
        }
    }
}

#[derive(Clone)]
pub struct KeyModel;

impl Model for KeyModel {
    type State = KeyState;
    type Op = KeyEvent;
    type Metadata = ();

    fn init() -> KeyState {
        KeyState::default()
    }

    fn step(state: &KeyState, event: &KeyEvent) -> (bool, KeyState) {
        match state.after(event) {
            Some((next, _)) => (true, next),
            None => (false, KeyState::default()),
        }
    }
}
