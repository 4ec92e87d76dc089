//! The optional parts of the internal protocols. Each end of a connection lists those that it knows
//! when the connection opens, and uses only those that the other end listed, so that releases work
//! side by side.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The release that this program is.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// A stream carries each item's eviction state, with its put and in records of its own.
    EvictionState,
    /// A link carries notices, which a node sends unasked.
    Notices,
    /// The Raft log and the state may hold an import.
    Import,
    /// A control connection carries calls for pages of keys.
    Listing,
    /// A stream says which backups may answer reads, and a link may ask a backup for a read.
    BackupReads,
    /// The Raft log and the state may hold another length of lease than the default.
    LeaseSetting,
}

/// Each feature's name on the wire, which never changes. They are in the order of the variants.
const NAMES: [(Feature, &str); 6] = [
    (Feature::EvictionState, "standing"),
    (Feature::Notices, "notices"),
    (Feature::Import, "import"),
    (Feature::Listing, "listing"),
    (Feature::BackupReads, "backup_reads"),
    (Feature::LeaseSetting, "lease"),
];

impl Feature {
    /// What an operator is trying to do, when a member lacks the feature.
    pub fn purpose(self) -> &'static str {
        match self {
            Self::Import => "an import",
            Self::LeaseSetting => "setting the lease",
            _ => NAMES[self as usize].1,
        }
    }

    /// For a list that may have names that this release does not know.
    pub fn is_in(self, names: &[String]) -> bool {
        names.iter().any(|name| name == NAMES[self as usize].1)
    }
}

/// A set of features, sent as a list of names. Names that this release does not know are dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u32);

impl Features {
    /// Every feature that this release knows.
    pub const KNOWN: Self = Self((1 << NAMES.len()) - 1);

    #[inline]
    pub fn has(self, feature: Feature) -> bool {
        self.0 & 1 << feature as u32 != 0
    }

    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    #[must_use]
    pub fn with(self, feature: Feature) -> Self {
        Self(self.0 | 1 << feature as u32)
    }

    #[must_use]
    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES
            .into_iter()
            .filter(move |(feature, _)| self.has(*feature))
            .map(|(_, name)| name)
    }
}

impl Serialize for Features {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.names())
    }
}

impl<'de> Deserialize<'de> for Features {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let listed = Vec::<String>::deserialize(deserializer)?;
        let known = NAMES.iter().filter(|(feature, _)| feature.is_in(&listed));
        Ok(Self(
            known.fold(0, |set, (feature, _)| set | 1 << *feature as u32),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_reads_back_and_unknown_names_are_dropped() {
        let text = serde_json::to_string(&Features::KNOWN).unwrap();
        assert_eq!(
            serde_json::from_str::<Features>(&text).unwrap(),
            Features::KNOWN
        );
        assert_eq!(Features::KNOWN.names().count(), NAMES.len());
        let newer: Features = serde_json::from_str(r#"["from the future", "standing"]"#).unwrap();
        assert_eq!(newer.names().collect::<Vec<_>>(), ["standing"]);
    }
}
