//! Items that are put in the old pool and that no client touches, so that only the background copy
//! can bring them into the cluster.

use std::time::Duration;

use super::servers::StockServers;
use crate::simulation::failure::{Checked, ensure};
use crate::simulation::stories::ask;
use crate::simulation::world::World;

/// The expectations of [`RestingItems::check`].
pub const RESTING_ITEMS_ARE_KEPT: &str = "an item that no client touches is kept";
pub const RESTING_ITEMS_ARE_FLUSHED: &str = "an item that no client touches is flushed";

/// In seconds, for every other item. It outlasts any run.
const LIFETIME: u64 = 3000;
/// A second for the pull, and the rest for several changes of primary.
const MAX_LIFETIME_ERROR: u64 = 5;
/// One key in this many also has an older value on a server that it does not belong to.
const KEYS_PER_LEFTOVER: usize = 16;

/// Which of the items must be there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Survivors {
    All,
    Any,
    None,
}

pub struct RestingItems {
    pub stored_at: Duration,
    /// By key.
    tokens: Vec<u64>,
}

impl RestingItems {
    pub fn store(pool: &StockServers, now: Duration, count: usize) -> Self {
        let mut tokens = Vec::new();
        for key in 0..count {
            let name = Self::name(key);
            let server = pool.server_of(&name);
            let value = Self::value(key);
            let lifetime = Self::lifetime(key).unwrap_or(0);
            let line = format!("set {name} {key} {lifetime} {}", value.len());
            tokens.push(pool.set(server, now, &line, &value));
            if key % KEYS_PER_LEFTOVER == 0 {
                let other = (server + 1) % pool.count();
                pool.set(other, now, &format!("set {name} 0 0 4"), "left");
            }
        }
        Self {
            stored_at: now,
            tokens,
        }
    }

    pub fn name(key: usize) -> String {
        format!("r{key}")
    }

    pub fn value(key: usize) -> String {
        format!("v{key}")
    }

    fn lifetime(key: usize) -> Option<u64> {
        (key % 2 == 1).then_some(LIFETIME)
    }

    pub fn check(&self, world: &mut World, survivors: Survivors) -> Checked {
        let keys: Vec<usize> = (0..self.tokens.len()).collect();
        self.check_keys(world, &keys, survivors)
    }

    /// Reads the keys through a proxy. Any item that is there must have its value, flags, CAS token
    /// and lifetime.
    pub fn check_keys(&self, world: &mut World, keys: &[usize], survivors: Survivors) -> Checked {
        let gets = keys
            .iter()
            .map(|key| format!("mg {} v f c t", Self::name(*key)));
        let mut lines = ask(world, gets)?.into_iter();
        let age = (world.now() - self.stored_at).as_secs();
        for &key in keys {
            let line = lines.next().unwrap_or_default();
            if line == "EN" {
                ensure(
                    survivors != Survivors::All,
                    RESTING_ITEMS_ARE_KEPT,
                    (key, line),
                )?;
                continue;
            }
            let value = Self::value(key);
            let header = format!("VA {} f{key} c{} t", value.len(), self.tokens[key]);
            let has_lifetime = |left: &str| match (Self::lifetime(key), left.parse::<u64>()) {
                (Some(whole), Ok(left)) => whole.abs_diff(age + left) <= MAX_LIFETIME_ERROR,
                (whole, _) => whole.is_none() && left == "-1",
            };
            let is_intact =
                line.strip_prefix(&header).is_some_and(has_lifetime) && lines.next() == Some(value);
            ensure(
                is_intact,
                "an imported item is as it was stored",
                (key, &line),
            )?;
            ensure(
                survivors != Survivors::None,
                RESTING_ITEMS_ARE_FLUSHED,
                (key, line),
            )?;
        }
        Ok(())
    }
}
