//! Puts a ring's servers in order and makes their points, by the rules of its distribution.

use super::algorithms::{md5_words, sha1_word};
use super::distribution::{PointScheme, ServerOrder};
use super::server::Server;
use super::spec::{Placement, RingSpec};

const KETAMA_DIGESTS: u32 = 40;
const DALLI_POINTS: u64 = 160;

pub struct Point {
    pub position: u32,
    /// The index of the point's server in the pool's full list.
    pub server: usize,
}

pub struct LabelledServer<'a> {
    /// In the pool's full list.
    pub index: usize,
    pub server: &'a Server,
    pub label: String,
}

/// The servers' points, in ascending order and with no position twice.
///
/// Under a modular distribution, a server's one point is the last remainder that it takes.
pub fn make(
    placement: &Placement,
    scheme: PointScheme,
    servers: &[LabelledServer<'_>],
) -> Vec<Point> {
    let total_weight = servers.iter().map(|each| each.server.weight).sum();
    let mut points = Vec::new();
    let mut weight_so_far = 0;
    for LabelledServer {
        index,
        server,
        label,
    } in servers
    {
        let hashed = |count| {
            numbered(label, count)
                .map(|text| placement.hash.of(text.as_bytes()) as u32)
                .collect()
        };
        weight_so_far += server.weight;
        let positions = match scheme {
            PointScheme::Remainders => vec![weight_so_far - 1],
            PointScheme::WeightedKetama => ketama(
                label,
                weighted_digests(server.weight, total_weight, servers.len()),
            ),
            PointScheme::Ketama => ketama(label, KETAMA_DIGESTS),
            PointScheme::Hashed(count) => hashed(count),
            PointScheme::VirtualNodes if server.points.is_empty() => {
                hashed(placement.virtual_nodes * server.weight)
            }
            PointScheme::VirtualNodes => server.points.clone(),
            PointScheme::Dalli => {
                let all = DALLI_POINTS * servers.len() as u64;
                (0..all * u64::from(server.weight) / u64::from(total_weight))
                    .map(|number| sha1_word(format!("{label}:{number}").as_bytes()))
                    .collect()
            }
        };
        for position in positions {
            points.push(Point {
                position,
                server: *index,
            });
        }
    }
    // The sort is stable, so a shared position stays with the server that comes first.
    points.sort_by_key(|point| point.position);
    points.dedup_by_key(|point| point.position);
    points
}

/// The servers for which `is_included` holds, in the distribution's order.
pub fn in_order(spec: &RingSpec, is_included: impl Fn(usize) -> bool) -> Vec<LabelledServer<'_>> {
    let rules = spec.placement().distribution.rules();
    let mut servers = Vec::new();
    for (index, server) in spec.servers().iter().enumerate() {
        if is_included(index) {
            let label = server.label(rules.label);
            servers.push(LabelledServer {
                index,
                server,
                label,
            });
        }
    }
    match rules.order {
        ServerOrder::AsListed => {}
        ServerOrder::Reversed => servers.reverse(),
        ServerOrder::ByLabel => servers.sort_by(|a, b| a.label.cmp(&b.label)),
        ServerOrder::ShortestLabelFirst => {
            servers.sort_by(|a, b| (a.label.len(), &a.label).cmp(&(b.label.len(), &b.label)));
        }
        ServerOrder::Natural => servers.sort_by(|a, b| natural_order(&a.label, &b.label)),
    }
    servers
}

/// Runs of digits count as numbers, so `cache-10` comes after `cache-9`.
pub fn natural_order(one: &str, other: &str) -> std::cmp::Ordering {
    runs(one).cmp(runs(other))
}

/// Cuts a label into runs of digits and runs of other bytes, as keys for a natural sort. Two numbers
/// compare by value. Any other two runs compare as text, so a number sorts as its first digit would.
fn runs(label: &str) -> impl Iterator<Item = (u8, usize, &[u8])> {
    let is_same_kind = |one: &u8, next: &u8| one.is_ascii_digit() == next.is_ascii_digit();
    label.as_bytes().chunk_by(is_same_kind).map(|run| {
        if run[0].is_ascii_digit() {
            let zeros = run.iter().take_while(|&&digit| digit == b'0').count();
            (b'0', run.len() - zeros, &run[zeros..])
        } else {
            (run[0], 0, run)
        }
    })
}

/// `label-0`, `label-1` and so on.
fn numbered(label: &str, count: u32) -> impl Iterator<Item = String> {
    (0..count).map(move |number| format!("{label}-{number}"))
}

fn ketama(label: &str, digests: u32) -> Vec<u32> {
    numbered(label, digests)
        .flat_map(|text| md5_words(text.as_bytes()))
        .collect()
}

/// In single precision and in this order, as the peers do: 25 equal servers get 39 digests each,
/// not 40.
fn weighted_digests(weight: u32, total: u32, servers: usize) -> u32 {
    (weight as f32 / total as f32 * 160.0 / 4.0 * servers as f32) as u32
}
