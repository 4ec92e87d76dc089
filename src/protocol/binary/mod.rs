//! The binary protocol, as a translation. Each request becomes the event that a text or meta request
//! would, and a [`Ticket`] that turns the one text reply to that event into a binary one.

mod requests;
mod responses;

pub use requests::{Translated, Translator};

/// The first byte of every request, and of no text command.
pub const MAGIC: u8 = 0x80;
const HEADER: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Action {
    Get,
    GetAndTouch,
    Touch,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Delete,
    Increment,
    Decrement,
    Flush,
    Stat,
    Version,
    NoOp,
    Quit,
    Unknown,
}

/// What a response must know of its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    opcode: u8,
    opaque: u32,
}

impl Ticket {
    fn action(self) -> Action {
        match self.opcode {
            0x00 | 0x09 | 0x0C | 0x0D => Action::Get,
            0x01 | 0x11 => Action::Set,
            0x02 | 0x12 => Action::Add,
            0x03 | 0x13 => Action::Replace,
            0x04 | 0x14 => Action::Delete,
            0x05 | 0x15 => Action::Increment,
            0x06 | 0x16 => Action::Decrement,
            0x07 | 0x17 => Action::Quit,
            0x08 | 0x18 => Action::Flush,
            0x0A => Action::NoOp,
            0x0B => Action::Version,
            0x0E | 0x19 => Action::Append,
            0x0F | 0x1A => Action::Prepend,
            0x10 => Action::Stat,
            0x1C => Action::Touch,
            0x1D | 0x1E | 0x23 | 0x24 => Action::GetAndTouch,
            _ => Action::Unknown,
        }
    }

    /// A quiet read says nothing on a miss, and any other quiet request nothing on success.
    fn is_quiet(self) -> bool {
        matches!(self.opcode, 0x09 | 0x0D | 0x11..=0x1A | 0x1E | 0x24)
    }

    fn echoes_key(self) -> bool {
        matches!(self.opcode, 0x0C | 0x0D | 0x23 | 0x24)
    }
}
