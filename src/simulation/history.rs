//! What clients did and saw, and the model of one key that porcupine checks it against.

use std::collections::BTreeMap;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

pub const CLIENTS: usize = 4;
const SEARCH_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Debug)]
pub enum Request {
    Get,
    Set(String),
    Add(String),
    Cas(u64, String),
    Incr,
    Append(String),
    Delete,
    Flush,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Hit(String, u64),
    Line(String),
    /// A write that may take effect at any later time, or never.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub client: usize,
    /// Its place among its client's requests, which must take effect in that order.
    pub sequence: u32,
    pub request: Request,
    pub reply: Reply,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key {
    value: Option<String>,
    /// Once a read has shown it.
    token: Option<u64>,
    last: [u32; CLIENTS],
}

#[derive(Clone)]
pub struct OneKey;

impl Key {
    /// The reply to a write, and the key's next value if it changes.
    fn write(&self, request: &Request) -> (String, Option<Option<String>>) {
        let stored = |value: String| ("STORED".to_owned(), Some(Some(value)));
        let refused = |line: &str| (line.to_owned(), None);
        match (request, &self.value) {
            (Request::Get, _) => refused("END"),
            (Request::Flush, _) => ("OK".to_owned(), Some(None)),
            (Request::Set(value), _) | (Request::Add(value), None) => stored(value.clone()),
            (Request::Add(_), Some(_)) | (Request::Append(_), None) => refused("NOT_STORED"),
            (Request::Cas(..) | Request::Incr | Request::Delete, None) => refused("NOT_FOUND"),
            (Request::Cas(token, value), Some(_)) if self.token == Some(*token) => {
                stored(value.clone())
            }
            (Request::Cas(..), Some(_)) => refused("EXISTS"),
            (Request::Append(tail), Some(value)) => stored(format!("{value}{tail}")),
            (Request::Delete, Some(_)) => ("DELETED".to_owned(), Some(None)),
            (Request::Incr, Some(value)) => match value.parse::<u64>() {
                Ok(number) => (
                    (number + 1).to_string(),
                    Some(Some((number + 1).to_string())),
                ),
                Err(_) => refused("CLIENT_ERROR cannot increment or decrement non-numeric value"),
            },
        }
    }
}

impl Model for OneKey {
    type State = Key;
    type Op = Event;
    type Metadata = ();

    fn init() -> Key {
        Key::default()
    }

    fn step(key: &Key, event: &Event) -> (bool, Key) {
        let mut next = key.clone();
        if event.reply != Reply::Unknown
            && std::mem::replace(&mut next.last[event.client], event.sequence) > event.sequence
        {
            return (false, next);
        }
        let is_legal = match (&event.request, &event.reply) {
            (Request::Get, Reply::Hit(value, token)) => {
                key.value.as_ref() == Some(value) && *next.token.get_or_insert(*token) == *token
            }
            (Request::Get, _) if key.value.is_some() => false,
            (request, reply) => {
                let (expected, change) = key.write(request);
                if let Some(value) = change {
                    (next.value, next.token) = (value, None);
                }
                *reply == Reply::Unknown || *reply == Reply::Line(expected)
            }
        };
        (is_legal, next)
    }
}

#[derive(Default)]
pub struct History {
    keys: BTreeMap<usize, Vec<Operation<OneKey>>>,
    /// Orders calls and returns. All clients run on one simulated host, so this is their real order.
    ticks: i64,
    pub errors: usize,
    pub answers: usize,
}

impl History {
    pub fn tick(&mut self) -> i64 {
        self.ticks += 1;
        self.ticks
    }

    pub fn record(&mut self, key: usize, call_time: i64, event: Event) {
        let return_time = if event.reply == Reply::Unknown {
            i64::MAX
        } else {
            self.tick()
        };
        let client_id = Some(event.client as u32);
        self.keys.entry(key).or_default().push(Operation {
            client_id,
            call_time,
            return_time,
            op: event,
            metadata: None,
        });
    }

    pub fn check(&self) -> Result<(), String> {
        let mut values = BTreeMap::new();
        for (key, operations) in &self.keys {
            for operation in operations {
                if let Reply::Hit(value, token) = &operation.op.reply
                    && *values.entry(token).or_insert((key, value)) != (key, value)
                {
                    return Err(format!("key {key} got token {token}, which is not unique"));
                }
            }
            match check_operations_timeout(operations, SEARCH_LIMIT) {
                CheckResult::Ok => {}
                CheckResult::Unknown => {
                    return Err(format!("the check of key {key} did not finish"));
                }
                CheckResult::Illegal => {
                    operations.iter().for_each(|operation| {
                        tracing::info!(
                            operation.call_time,
                            operation.return_time,
                            "{:?}",
                            operation.op
                        )
                    });
                    return Err(format!("the history of key {key} is not linearizable"));
                }
            }
        }
        Ok(())
    }
}
