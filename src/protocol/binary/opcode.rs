//! What each opcode of the binary protocol asks for. Most actions have several: quiet or not, with
//! the key or not.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opcode(pub u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryAction {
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

impl Opcode {
    pub const QUIET_QUIT: Self = Self(0x17);

    pub fn action(self) -> BinaryAction {
        match self.0 {
            0x00 | 0x09 | 0x0C | 0x0D => BinaryAction::Get,
            0x01 | 0x11 => BinaryAction::Set,
            0x02 | 0x12 => BinaryAction::Add,
            0x03 | 0x13 => BinaryAction::Replace,
            0x04 | 0x14 => BinaryAction::Delete,
            0x05 | 0x15 => BinaryAction::Increment,
            0x06 | 0x16 => BinaryAction::Decrement,
            0x07 | 0x17 => BinaryAction::Quit,
            0x08 | 0x18 => BinaryAction::Flush,
            0x0A => BinaryAction::NoOp,
            0x0B => BinaryAction::Version,
            0x0E | 0x19 => BinaryAction::Append,
            0x0F | 0x1A => BinaryAction::Prepend,
            0x10 => BinaryAction::Stat,
            0x1C => BinaryAction::Touch,
            0x1D | 0x1E | 0x23 | 0x24 => BinaryAction::GetAndTouch,
            _ => BinaryAction::Unknown,
        }
    }

    /// A quiet read says nothing on a miss, and any other quiet request nothing on success.
    pub fn is_quiet(self) -> bool {
        matches!(self.0, 0x09 | 0x0D | 0x11..=0x1A | 0x1E | 0x24)
    }

    /// Whether the response repeats the key.
    pub fn echoes_key(self) -> bool {
        matches!(self.0, 0x0C | 0x0D | 0x23 | 0x24)
    }
}
