//! Rings against where real peers put keys, and against values worked out with other tools.

use serde_json::Value;

use super::distribution::{Failover, Weights};
use super::*;

fn numbered(count: usize) -> Vec<Server> {
    (1..=count)
        .map(|number| Server::new(format!("10.0.0.{number}"), Some(11211)))
        .collect()
}

fn keys() -> impl Iterator<Item = Vec<u8>> {
    (0..2000).map(|number| format!("key:{number}").into_bytes())
}

fn captured_ring(case: &Value, pools: &Value) -> Ring {
    let distribution = *Distribution::ALL
        .iter()
        .find(|known| case["distribution"] == known.name())
        .unwrap();
    let mut placement = Placement::from(distribution);
    if let Some(name) = case["hash"].as_str() {
        placement.hash = distribution
            .hashes()
            .find(|hash| hash.name() == name)
            .unwrap();
    }
    placement.hash_tag = case["tag"]
        .as_str()
        .and_then(|tag| tag.as_bytes().try_into().ok());
    let servers = pools[case["pool"].as_str().unwrap()]
        .as_array()
        .unwrap()
        .iter()
        .map(|server| {
            let address = server[0].as_str().unwrap();
            let (host, port) = address
                .split_once(':')
                .map_or((address, None), |(host, port)| (host, port.parse().ok()));
            Server {
                // Where the peer ignores weights, a ring refuses them.
                weight: if distribution.rules().weights == Weights::Supported {
                    server[1].as_u64().unwrap() as u32
                } else {
                    1
                },
                name: server[2]
                    .as_str()
                    .filter(|name| !name.is_empty())
                    .map(str::to_owned),
                ..Server::new(host, port)
            }
        });
    let ring = Ring::new(placement, servers.collect()).unwrap();
    ring.without(|index| {
        case["down"]
            .as_str()
            .is_some_and(|down| down.contains(letter(index)))
    })
}

fn letter(index: usize) -> char {
    char::from(b'a' + index as u8)
}

#[test]
fn keys_land_where_real_peers_put_them() {
    let captured: Value =
        serde_json::from_str(include_str!("../../../tests/data/placement/peers.json")).unwrap();
    let keys = captured["keys"].as_array().unwrap();
    let cases = captured["cases"].as_array().unwrap();
    assert!(keys.len() >= 300 && cases.len() >= 240);
    let mut wrong = Vec::new();
    for case in cases {
        let ring = captured_ring(case, &captured["pools"]);
        // A server that is listed twice has the letter of its first place.
        let servers = ring.spec().servers();
        let first = |index: usize| servers.iter().position(|each| *each == servers[index]);
        let ours: String = keys
            .iter()
            .map(|key| letter(first(ring.server(key.as_str().unwrap().as_bytes())).unwrap()))
            .collect();
        if case["landed"] != ours {
            wrong.push(format!(
                "{} {} {} {}",
                case["peer"], case["distribution"], case["hash"], case["pool"]
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn the_plain_rings_hashes_give_their_published_values() {
    assert_eq!(HashFunction::Md5.of(b"abc"), 0x9850_0190);
    assert_eq!(HashFunction::Sha1.of(b"abc"), 0xa999_3e36);
    assert_eq!(
        HashFunction::Murmur3.of(b"The quick brown fox jumps over the lazy dog"),
        0x2e4f_f723
    );
}

#[test]
fn arcus_is_spymemcached_but_for_shared_points() {
    let ring =
        |distribution: Distribution, servers| Ring::new(distribution.into(), servers).unwrap();
    let arcus = ring(Distribution::Arcus, numbered(25));
    let spy = ring(Distribution::Spymemcached, numbered(25));
    assert_eq!(arcus.points().len(), 25 * 160);
    assert_eq!(arcus.points(), spy.points());

    // Found by search with Python's hashlib: both of these servers have this point.
    let [first, second] = ["10.0.2.161", "10.0.2.53"];
    let shared = 3152960057;
    let pair = |hosts: [&str; 2]| hosts.map(|host| Server::new(host, Some(11211))).to_vec();
    assert_eq!(
        ring(Distribution::Arcus, pair([first, second])).server_of(shared),
        0
    );
    assert_eq!(
        ring(Distribution::Arcus, pair([second, first])).server_of(shared),
        1
    );
    assert_eq!(
        ring(Distribution::Spymemcached, pair([first, second])).server_of(shared),
        1
    );
    assert_eq!(
        ring(Distribution::Spymemcached, pair([second, first])).server_of(shared),
        1
    );
}

#[test]
fn an_explicit_point_takes_the_hashes_up_to_it_and_the_ring_wraps() {
    let mut servers = numbered(2);
    servers[0].points = vec![100, 300];
    servers[1].points = vec![200, 400];
    let ring = Ring::new(Distribution::Ring.into(), servers).unwrap();
    assert_eq!(
        [0, 100, 101, 200, 201, 400, 401, u32::MAX.into()].map(|hash| ring.server_of(hash)),
        [0, 0, 1, 1, 0, 1, 0, 0]
    );
}

#[test]
fn a_plain_ring_hashes_address_and_number_for_each_unit_of_weight() {
    let placement = Placement {
        hash: HashFunction::Sha1,
        virtual_nodes: 1,
        ..Distribution::Ring.into()
    };
    let ring = Ring::new(
        placement,
        vec![Server {
            weight: 2,
            ..Server::new("a", Some(11211))
        }],
    )
    .unwrap();
    // From `sha1sum` of `a:11211-0` and `a:11211-1`.
    assert_eq!(ring.points(), [(0x0e3ce27a, 0), (0x87e0ea6c, 0)]);
}

#[test]
fn a_ring_without_a_server_is_the_ring_of_the_others() {
    let rebuilds = |each: &&Distribution| each.rules().failover == Failover::Rebuild;
    // Without a server, rendezvous hashing is the same whether it is rebuilt or not.
    for &distribution in Distribution::ALL
        .iter()
        .filter(rebuilds)
        .chain([&Distribution::Pymemcache])
    {
        let whole = Ring::new(distribution.into(), numbered(6)).unwrap();
        let others = Ring::new(distribution.into(), numbered(6).split_off(1)).unwrap();
        let without = whole.without(|index| index == 0);
        assert!(
            keys().all(|key| without.server(&key) == others.server(&key) + 1),
            "{distribution:?}"
        );
        assert_eq!(without.servers_without_points().collect::<Vec<_>>(), [0]);
        assert_eq!(without.without(|_| false), whole);
        assert_eq!(whole.without(|_| true), whole);
    }
}

#[test]
fn where_clients_keep_their_ring_only_a_down_servers_keys_move_and_they_spread() {
    let keeps_ring = |each: &&Distribution| each.rules().failover != Failover::Rebuild;
    for &distribution in Distribution::ALL.iter().filter(keeps_ring) {
        let whole = Ring::new(distribution.into(), numbered(8)).unwrap();
        // With seven down, most keys use up their client's retries.
        for down in [1, 5, 7] {
            let without = whole.without(|index| index < down);
            let mut taken = [0; 8];
            for key in keys().take(800) {
                assert_eq!(without.hash(&key), whole.hash(&key));
                match (whole.server(&key), without.server(&key)) {
                    (own, now) if own < down => taken[now] += 1,
                    (own, now) => assert_eq!(own, now, "{distribution:?}"),
                }
            }
            let (none, some) = taken.split_at(down);
            let is_spread = none.iter().all(|&keys| keys == 0) && !some.contains(&0);
            assert!(is_spread, "{distribution:?}: {taken:?}");
            assert!(without.servers_without_points().eq(0..down));
            assert_eq!(without.without(|_| false), whole);
        }
        assert_eq!(whole.without(|_| true), whole);
    }
}

#[test]
fn rendezvous_agrees_with_hashing_every_label_and_key_whole() {
    // Labels of every length within a block, and more of some than one batch takes.
    let servers: Vec<_> = (0..70)
        .map(|number| Server::new("h".repeat(number % 6 + 1), Some(100 + number as u16)))
        .collect();
    let ring = Ring::new(Distribution::Pymemcache.into(), servers.clone()).unwrap();
    let only_winner = ring.clone().without_failover();
    let mut random = fastrand::Rng::with_seed(1);
    for length in (0..40).chain([250]) {
        let key: String = (0..length).map(|_| random.alphanumeric()).collect();
        let mut ranked: Vec<usize> = (0..servers.len()).collect();
        ranked.sort_by_cached_key(|&index| {
            let label = Distribution::Pymemcache.label(&servers[index]);
            let score = HashFunction::Murmur3.of(format!("{label}-{key}").as_bytes());
            std::cmp::Reverse(score)
        });
        assert_eq!(only_winner.server(key.as_bytes()), ranked[0]);
        for down in 0..3 {
            let without = ring.without(|index| ranked[..down].contains(&index));
            assert_eq!(without.server(key.as_bytes()), ranked[down], "{key}");
        }
    }
}

#[test]
fn a_dalli_point_takes_the_hashes_from_it_up_to_the_next_and_the_ring_wraps() {
    let ring = Ring::new(Distribution::Dalli.into(), numbered(3)).unwrap();
    let mut points = ring.points();
    points.reverse();
    let mut before = points.last().unwrap().1;
    for (complement, owner) in points {
        let position = u64::from(!complement);
        assert_eq!(ring.server_of(position - 1), usize::from(before));
        assert_eq!(ring.server_of(position), usize::from(owner));
        before = owner;
    }
    assert_eq!(ring.server_of(u32::MAX.into()), usize::from(before));
}

#[test]
fn jump_sorts_numbers_by_value_and_all_else_as_text() {
    let sorted = [
        ("1.2.3.4", 9),
        ("1.2.3.4", 10),
        ("1.2.3.10", 1),
        ("10.0.0.1", 1),
        ("Z", 1),
        ("::1", 1),
        ("pod2", 1),
        ("pod-2", 1),
        ("pod-010", 1),
        ("pod-11", 1),
    ];
    let backwards = sorted.iter().rev();
    let servers = backwards.map(|&(host, port)| Server::new(host, Some(port)));
    let ring = Ring::new(Distribution::Jump.into(), servers.collect()).unwrap();
    for key in keys() {
        assert_eq!(ring.server(&key) as u32, 9 - ring.slot(&key).unwrap());
    }
}

#[test]
fn python_memcached_before_1_60_hashed_to_one_in_place_of_zero() {
    let mut keys = (0..).map(|number: u32| number.to_le_bytes());
    let zero = keys.find(|key| HashFunction::Crc32.of(key) == 0).unwrap();
    assert_eq!(HashFunction::Crc32Nonzero.of(&zero), 1);
}

#[test]
fn any_bytes_have_a_server() {
    let mut random = fastrand::Rng::with_seed(1);
    for &distribution in Distribution::ALL {
        for hash in distribution.hashes() {
            let placement = Placement {
                hash,
                hash_tag: Some([0, 255]),
                ..distribution.into()
            };
            let ring = Ring::new(placement, numbered(3)).unwrap();
            for length in 0..=250 {
                let key: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
                assert!(ring.server(&key) < 3);
            }
        }
    }
}

#[test]
fn settings_that_could_not_take_effect_are_refused() {
    let refusal = |distribution: Distribution, change: fn(&mut Server)| {
        let mut servers = numbered(2);
        change(&mut servers[1]);
        Ring::new(distribution.into(), servers)
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(Distribution::Ketama, |server| server.weight = 0).contains("from 1 to"));
    assert!(
        refusal(Distribution::LibmemcachedConsistent, |server| server
            .weight =
            2)
        .contains("libmemcached-weighted")
    );
    assert!(
        refusal(Distribution::Jump, |server| server.weight = 2).contains("list the server again")
    );
    assert!(refusal(Distribution::Arcus, |server| server.weight = 2).contains("no weights"));
    assert!(refusal(Distribution::Ketama, |server| server.points = vec![1]).contains("only under"));
    assert!(
        refusal(Distribution::Ring, |server| server.points = vec![1, 1]).contains("given twice")
    );
    assert!(refusal(Distribution::Ring, |server| server.weight = MAX_WEIGHT).contains("points"));
    assert!(
        refusal(Distribution::Spymemcached, |server| server.host =
            "cache".into())
        .contains("resolves")
    );
    assert!(
        refusal(Distribution::Ketama, |server| server.name =
            Some("10.0.0.1".into()))
        .contains("listed twice")
    );
    assert!(Ring::new(Distribution::Ketama.into(), Vec::new()).is_err());
}

#[test]
fn each_distribution_lists_its_default_hash_first_and_once() {
    let names = |distribution: Distribution| {
        let names: Vec<_> = distribution.hashes().map(HashFunction::name).collect();
        names.join(" ")
    };
    assert_eq!(
        names(Distribution::Ketama),
        "fnv1a_64 one_at_a_time md5 crc16 crc32 crc32a fnv1_64 fnv1_32 fnv1a_32 hsieh murmur jenkins"
    );
    assert_eq!(
        names(Distribution::Modulo),
        "one_at_a_time md5 crc32 fnv1_64 fnv1a_64 fnv1_32 fnv1a_32 murmur jenkins java"
    );
    assert_eq!(
        names(Distribution::LibmemcachedWeighted),
        "md5 one_at_a_time crc32 fnv1_64 fnv1a_64 fnv1_32 fnv1a_32 murmur jenkins"
    );
    assert_eq!(names(Distribution::Arcus), "md5");
    assert_eq!(names(Distribution::Ring), "md5 sha1 murmur3");
    assert_eq!(names(Distribution::Pymemcache), "murmur3 murmur3_bytes");
    assert_eq!(
        names(Distribution::PythonMemcached),
        "crc32 crc32a crc32_nonzero"
    );
}
