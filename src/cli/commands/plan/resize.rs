//! The servers before and after a change.

use std::collections::HashMap;

use crate::placement::ring::{Distribution, Server};

/// Before and after. Machines are numbered from 0, and a list may have one twice.
pub struct Resize {
    lists: [Vec<Server>; 2],
    /// The machine of each entry of each list.
    machines: [Vec<usize>; 2],
}

impl Resize {
    /// Entries are the same machine if they have the same host and port.
    pub fn between(before: Vec<Server>, after: Vec<Server>) -> Self {
        let lists = [before, after];
        let mut numbers = HashMap::new();
        let machines = lists.each_ref().map(|list| {
            let number = |server: &Server| {
                let next = numbers.len();
                let key = (server.host.clone(), server.port);
                *numbers.entry(key).or_insert(next)
            };
            list.iter().map(number).collect()
        });
        Self { lists, machines }
    }

    /// Of `cache-1`, `cache-2` and so on, the last ones join or leave.
    pub fn of_counts(from: usize, to: usize) -> Self {
        let server = |number| Server::new(format!("cache-{number}"), Some(11211));
        let [before, after] = [from, to].map(|count| (1..=count).map(server).collect());
        Self::between(before, after)
    }

    /// The last ones leave, or servers join that have the mean weight and come last in any order.
    pub fn of_pool(before: Vec<Server>, to: usize) -> Self {
        let weights = before.iter().map(|server| server.weight);
        let weight = weights.sum::<u32>() / before.len() as u32;
        let labels = before.iter().map(|each| Distribution::Jump.label(each));
        let padding = "~".repeat(labels.map(|label| label.len()).max().unwrap_or(0));
        let joining = (1..).map(|number| Server {
            weight,
            name: Some(format!("{padding}{number}")),
            ..Server::new(format!("new {number}"), Some(11211))
        });
        let after = before.iter().cloned().chain(joining).take(to).collect();
        Self::between(before, after)
    }

    pub fn lists(&self) -> &[Vec<Server>; 2] {
        &self.lists
    }

    pub fn machines(&self) -> &[Vec<usize>; 2] {
        &self.machines
    }

    pub fn machine_count(&self) -> usize {
        self.machines
            .iter()
            .flatten()
            .max()
            .map_or(0, |last| last + 1)
    }

    /// Each machine's share of the total weight, before and after. It is 0 while it is not listed.
    pub fn shares(&self) -> [Vec<f64>; 2] {
        [0, 1].map(|side| {
            let list = &self.lists[side];
            let total: f64 = list.iter().map(|server| f64::from(server.weight)).sum();
            let mut shares = vec![0.0; self.machine_count()];
            for (server, &machine) in list.iter().zip(&self.machines[side]) {
                shares[machine] += f64::from(server.weight) / total;
            }
            shares
        })
    }

    /// What any placement must move, if it gives each machine its share.
    pub fn least_moved_percent(&self) -> f64 {
        let [before, after] = self.shares();
        let gains = before.iter().zip(after).map(|(old, new)| new - old);
        100.0 * gains.map(|gain| gain.max(0.0)).sum::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::ring::Ring;

    #[test]
    fn a_server_that_joins_a_sorted_pool_takes_the_last_slot() {
        let hosts = ["z-10.example.com", "z-9.example.com"];
        let before = hosts.map(|host| Server::new(host, Some(1))).to_vec();
        let [_, after] = Resize::of_pool(before, 3).lists;
        for distribution in [Distribution::Jump, Distribution::Modula] {
            let ring = Ring::new(distribution.into(), after.clone()).unwrap();
            for key in 0..=u8::MAX {
                assert_eq!(ring.slot(&[key]) == Some(2), ring.server(&[key]) == 2);
            }
        }
    }

    #[test]
    fn the_least_that_moves_follows_weights_and_replacements() {
        let server = |host: &str, weight| Server {
            weight,
            ..Server::new(host, Some(1))
        };
        let before = vec![server("a", 1), server("b", 3)];
        let replaced = Resize::between(before, vec![server("c", 1), server("b", 3)]);
        assert_eq!(replaced.least_moved_percent(), 25.0);
        assert_eq!(Resize::of_counts(4, 2).least_moved_percent(), 50.0);
    }
}
