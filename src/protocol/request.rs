//! What the parser finds in a client's bytes. Everything borrows from those bytes.

use super::listing::ListingRequest;
use super::meta::Meta;

#[derive(Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// One key of a `get`, `gets`, `gat` or `gats`. `END` follows the last.
    Fetch {
        key: &'a [u8],
        fetch: Fetch,
        last: bool,
    },
    Command(Command<'a>),
    /// A write too large to store, after which the key's old item must not remain. Its value is
    /// skipped.
    Oversized {
        key: &'a [u8],
        reply: &'static [u8],
    },
    Flush {
        delay: i32,
        silent: bool,
    },
    /// `stats`, with its arguments as [`super::stats::Group::parse`] takes them.
    Stats(&'a [u8]),
    List(ListingRequest),
    /// ElastiCache's `config get cluster`, which is an unknown command to memcached.
    ClusterConfig,
    /// A request that needs no item, valid or not. Under `noreply` the reply is empty.
    Reply(&'static [u8]),
    /// The connection ends after this reply.
    Close(&'static [u8]),
}

impl<'a> Event<'a> {
    /// Empty for an event without a key.
    #[inline]
    pub fn key(&self) -> &'a [u8] {
        match *self {
            Self::Fetch { key, .. }
            | Self::Command(Command { key, .. })
            | Self::Oversized { key, .. } => key,
            _ => &[],
        }
    }
}

/// Which of `get`, `gets`, `gat` and `gats` a read is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fetch {
    pub with_cas: bool,
    /// The expiry that `gat` and `gats` set.
    pub touch: Option<i32>,
}

/// A valid request for one key.
#[derive(Debug, PartialEq, Eq)]
pub struct Command<'a> {
    /// Decoded, if it came in base64.
    pub key: &'a [u8],
    /// The request as it was sent, with its value.
    pub raw: &'a [u8],
    /// `noreply`, which hides errors too. A meta command's `q` is among its flags.
    pub silent: bool,
    pub operation: Operation<'a>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Operation<'a> {
    Store(Store<'a>),
    Delete,
    Increment(u64),
    Decrement(u64),
    Touch(i32),
    MetaGet(Meta<'a>),
    MetaSet(Meta<'a>, Store<'a>),
    MetaDelete(Meta<'a>),
    MetaArithmetic { meta: Meta<'a>, increment: bool },
    MetaDebug,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Store<'a> {
    pub mode: StoreMode,
    pub flags: u32,
    pub expiry: i32,
    /// The CAS token that the item must have, or 0.
    pub compare: u64,
    pub value: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreMode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas,
}

/// What a request does to its item, which decides what may be done when the request goes
/// unanswered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Effect {
    /// May be sent again, and may be answered as a miss.
    #[default]
    Read,
    /// A read that sets an expiry: never sent twice, but may be answered as a miss.
    ReadAndTouch,
    Write,
}

/// A request's kind, for counting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verb {
    #[default]
    Get,
    Set,
    Cas,
    Delete,
    Incr,
    Decr,
    Touch,
}

impl Verb {
    pub const ALL: [Self; 7] = [
        Self::Get,
        Self::Set,
        Self::Cas,
        Self::Delete,
        Self::Incr,
        Self::Decr,
        Self::Touch,
    ];

    pub fn name(self) -> &'static str {
        ["get", "set", "cas", "delete", "incr", "decr", "touch"][self as usize]
    }
}

impl Fetch {
    pub fn verb(self) -> Verb {
        if self.touch.is_some() {
            Verb::Touch
        } else {
            Verb::Get
        }
    }

    pub fn effect(self) -> Effect {
        if self.touch.is_some() {
            Effect::ReadAndTouch
        } else {
            Effect::Read
        }
    }
}

impl Operation<'_> {
    pub fn effect(&self) -> Effect {
        match self {
            Self::MetaGet(meta) if meta.has(b'N') => Effect::Write,
            Self::MetaGet(meta) if meta.has(b'T') || meta.has(b'R') => Effect::ReadAndTouch,
            Self::MetaGet(_) | Self::MetaDebug => Effect::Read,
            _ => Effect::Write,
        }
    }

    pub fn verb(&self) -> Verb {
        match self {
            Self::Store(store) | Self::MetaSet(_, store) if store.mode == StoreMode::Cas => {
                Verb::Cas
            }
            Self::Store(_) | Self::MetaSet(..) => Verb::Set,
            Self::Delete | Self::MetaDelete(_) => Verb::Delete,
            Self::Increment(_)
            | Self::MetaArithmetic {
                increment: true, ..
            } => Verb::Incr,
            Self::Decrement(_)
            | Self::MetaArithmetic {
                increment: false, ..
            } => Verb::Decr,
            Self::Touch(_) => Verb::Touch,
            Self::MetaGet(_) | Self::MetaDebug => Verb::Get,
        }
    }

    /// Whether the reply can carry an item's value, and so be of any size.
    pub fn returns_value(&self) -> bool {
        matches!(self, Self::MetaGet(meta) if meta.has(b'v'))
    }
}
