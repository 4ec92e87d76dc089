//! What a client can ask for with `stats`.

/// What follows `stats`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
    Connections,
    Reset,
    DetailOn,
    DetailOff,
    DetailDump,
}

impl Group {
    pub fn parse(words: &[u8]) -> Option<Self> {
        Some(match words {
            b"" => Self::General,
            b"settings" => Self::Settings,
            b"items" => Self::Items,
            b"slabs" => Self::Slabs,
            b"sizes" => Self::Sizes,
            b"conns" => Self::Connections,
            b"reset" => Self::Reset,
            b"detail on" => Self::DetailOn,
            b"detail off" => Self::DetailOff,
            b"detail dump" => Self::DetailDump,
            _ => return None,
        })
    }
}
