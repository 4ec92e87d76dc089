//! The search, on samples that rings have placed. Real clients and servers are in `tests/compat`.

use super::spellings::{KnownHost, spell};
use super::*;
use crate::config;
use crate::placement::ring::{Distribution, HashFunction, Placement};
use crate::stock::build_ring;

fn pool(placement: impl Into<Placement>, servers: &[impl AsRef<str>]) -> StockConfig {
    StockConfig::from_placed_list(placement.into(), servers).unwrap()
}

fn addresses(numbers: impl IntoIterator<Item = u8>) -> Vec<String> {
    let numbers = numbers.into_iter();
    numbers.map(|each| format!("10.0.0.{each}:11211")).collect()
}

/// Each has a part of its own between braces, if `is_tagged`.
fn keys(range: std::ops::Range<u32>, is_tagged: bool) -> Vec<Vec<u8>> {
    let key = |number: u32| match is_tagged {
        true => format!("{number}:{{{:x}}}", number.wrapping_mul(0x9e37_79b9)),
        false => format!("{number}:user"),
    };
    range.map(|number| key(number).into_bytes()).collect()
}

/// A pool as it is given to `detect`, and the keys that its servers hold.
struct FilledPool {
    given: StockConfig,
    listed: Vec<Option<Vec<Vec<u8>>>>,
    /// Whether `cacheN.example.com` is at `10.0.0.N`.
    has_dns: bool,
}

impl FilledPool {
    fn new(given: &[impl AsRef<str>]) -> Self {
        Self::holding_nothing(StockConfig::from_list(given).unwrap())
    }

    fn holding_nothing(given: StockConfig) -> Self {
        Self {
            listed: vec![Some(Vec::new()); given.addresses.len()],
            given,
            has_dns: false,
        }
    }

    /// The digits of a server's host say which machine it is.
    fn machine(address: &crate::net::Address) -> u8 {
        let text = address.to_string();
        let host = text
            .trim_start_matches("10.0.0.")
            .trim_start_matches("cache");
        host.split(['.', ':']).next().unwrap().parse().unwrap()
    }

    fn first_on(&self, machine: u8) -> Option<usize> {
        let mut addresses = self.given.addresses.iter();
        addresses.position(|address| Self::machine(address) == machine)
    }

    fn fill(mut self, clients: &StockConfig, keys: Vec<Vec<u8>>) -> Self {
        let ring = build_ring(clients);
        for key in keys {
            let machine = Self::machine(&clients.addresses[ring.server(&key)]);
            if let Some(server) = self.first_on(machine) {
                self.listed[server].as_mut().unwrap().push(key);
            }
        }
        self
    }

    fn detect(&self) -> Result<Detection, DetectError> {
        let machines = || self.given.addresses.iter().map(Self::machine);
        let canonical = machines().map(|machine| self.first_on(machine).unwrap());
        let sample = PoolSample::new(canonical.collect(), self.listed.clone());
        let spec = self.given.ring_spec().clone();
        let search = PlacementSearch::new(spec, FixedSettings::default(), sample);
        if let Some(settled) = verdict::without_search(&self.given, &search) {
            return settled;
        }
        let mut search = search.try_as_listed();
        if self.has_dns {
            let known = machines().zip(self.given.members());
            let known: Vec<_> = known
                .map(|(machine, member)| KnownHost {
                    given: member.host.clone(),
                    ips: vec![[10, 0, 0, machine].into()],
                    names: vec![format!("cache{machine}.example.com")],
                })
                .collect();
            search = search.try_spellings(&spell(&known));
        }
        verdict::after_search(&self.given, &search)
    }

    /// Requires that the config file places keys that were not sampled as `clients` do.
    fn expect(&self, clients: &StockConfig) -> Detection {
        let detection = self.detect().unwrap();
        let text = DetectedConfig {
            pool: &self.given,
            detection: &detection,
        }
        .to_string();
        let found = read_back(&text);
        let [ours, theirs] = [&found, clients].map(build_ring);
        let is_tagged = clients.placement().hash_tag.is_some();
        for key in keys(10_000..10_200, is_tagged) {
            assert_eq!(
                Self::machine(&found.addresses[ours.server(&key)]),
                Self::machine(&clients.addresses[theirs.server(&key)]),
                "{}\n{text}",
                clients.placement()
            );
        }
        detection
    }
}

fn read_back(text: &str) -> StockConfig {
    let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
    std::fs::write(&file, text).unwrap();
    let loaded = config::load(file.path(), config::RedisPools::Refuse).unwrap();
    loaded.config.pools[0].backend.stock().unwrap().clone()
}

#[test]
fn every_distribution_is_found_from_a_list_in_another_order() {
    for &distribution in Distribution::ALL {
        let clients = pool(distribution, &addresses([2, 10, 1, 9]));
        let filled = FilledPool::new(&addresses([1, 2, 9, 10])).fill(&clients, keys(0..200, false));
        let detection = filled.expect(&clients);
        assert_eq!((detection.explained, detection.sampled), (200, 200));
        assert_eq!(detection.warnings, [""; 0]);
        // On IPv4 addresses, these two differ only in who wins a shared point.
        if distribution == Distribution::Arcus {
            assert!(detection.remarks[0].contains("arcus"), "{detection:?}");
        } else {
            assert_eq!(detection.placement, distribution.into());
        }
    }
}

#[test]
fn a_hash_and_a_hash_tag_are_found_and_a_tag_is_not_imagined() {
    for hash_tag in [Some(*b"{}"), None] {
        let placement = Placement {
            hash: HashFunction::Murmur,
            hash_tag,
            ..Distribution::Ketama.into()
        };
        let clients = pool(placement, &addresses(1..=3));
        let filled = FilledPool::new(&addresses(1..=3)).fill(&clients, keys(0..200, true));
        assert_eq!(filled.detect().unwrap().placement, placement);
    }
}

#[test]
fn the_order_of_forty_servers_is_read_off_despite_leftovers() {
    let mut order: Vec<u8> = (1..=40).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let clients = pool(Distribution::Ch3, &addresses(order));
    let earlier = pool(Distribution::Gomemcache, &addresses(1..=40));
    let mut filled = FilledPool::new(&addresses(1..=40))
        .fill(&clients, keys(0..1000, false))
        .fill(&earlier, keys(1000..1200, false));
    for keys in filled.listed.iter_mut().flatten() {
        fastrand::Rng::with_seed(1).shuffle(keys);
    }
    let detection = filled.expect(&clients);
    assert!((1000..1020).contains(&detection.explained), "{detection}");
    assert!(detection.warnings[0].contains("leftovers"), "{detection:?}");
}

#[test]
fn weights_repeats_and_unknown_names_do_not_hide_the_order() {
    let weighted = ["10.0.0.3:1:5", "10.0.0.1:1:200", "10.0.0.2:1:70"];
    let repeated = ["10.0.0.2:1", "10.0.0.1:1", "10.0.0.3:1", "10.0.0.2:1"];
    let named = ["10.0.0.1:1 pod-10", "10.0.0.2:1 pod-2", "10.0.0.3:1 pod-9"];
    for (distribution, servers) in [
        (Distribution::PythonMemcached, &weighted[..]),
        (Distribution::Gomemcache, &repeated),
        (Distribution::Jump, &named),
    ] {
        let clients = pool(distribution, servers);
        let mut given: Vec<_> = servers
            .iter()
            .map(|each| &each[..each.find(' ').unwrap_or(each.len())])
            .collect();
        given.sort();
        let filled = FilledPool::holding_nothing(pool(distribution, &given));
        let detection = filled.fill(&clients, keys(0..600, false)).expect(&clients);
        assert_eq!(detection.placement, distribution.into());
    }
}

#[test]
fn names_are_tried_for_addresses_and_addresses_for_names() {
    let spelled = |form: &str| -> Vec<String> {
        let numbers = ["1", "2", "3"].iter();
        numbers.map(|each| form.replace('N', each)).collect()
    };
    let [by_ip, by_name] = ["10.0.0.N:11211", "cacheN.example.com:11211"];
    for (distribution, theirs, given) in [
        (Distribution::Dalli, by_name, by_ip),
        (Distribution::Pymemcache, "cacheN:11211", by_ip),
        (Distribution::Ketama, by_ip, by_name),
        (Distribution::Ketama, by_ip, "10.0.0.N:11211 wrongN"),
        (
            Distribution::Spymemcached,
            "10.0.0.N:11211 cacheN.example.com/10.0.0.N:11211",
            by_name,
        ),
    ] {
        let clients = pool(distribution, &spelled(theirs));
        let mut filled = FilledPool::new(&spelled(given)).fill(&clients, keys(0..300, false));
        let error = filled.detect().unwrap_err();
        assert!(matches!(error, DetectError::NothingFits(300)), "{error}");
        filled.has_dns = true;
        let detection = filled.expect(&clients);
        assert!(detection.remarks[0].contains("spell"), "{detection:?}");
    }
}

#[test]
fn keys_that_were_placed_at_random_fit_nothing_at_any_size() {
    let mut random = fastrand::Rng::with_seed(1);
    for (servers, count, first_share) in [(2, 12, 0.5), (2, 40, 0.5), (2, 400, 0.9), (3, 300, 0.3)]
    {
        let mut filled = FilledPool::new(&addresses(1..=servers));
        for key in keys(0..count, true) {
            let is_first = random.f64() < first_share;
            let server = if is_first { 0 } else { random.u8(1..servers) };
            filled.listed[usize::from(server)]
                .as_mut()
                .unwrap()
                .push(key);
        }
        match filled.detect() {
            Err(DetectError::NothingFits(_)) => assert!(count > 12),
            Err(DetectError::TooFewKeys(_)) => assert!(count < 200),
            other => panic!("{count} keys on {servers} servers: {other:?}"),
        }
    }
}

#[test]
fn many_keys_under_a_few_tags_are_too_few() {
    let mut filled = FilledPool::new(&addresses(1..=3));
    for (server, keys) in filled.listed.iter_mut().flatten().enumerate() {
        keys.extend((0..100).map(|number| format!("{{app{server}}}{number}").into_bytes()));
    }
    let error = filled.detect().unwrap_err();
    assert!(matches!(error, DetectError::TooFewKeys(300)), "{error}");
}

#[test]
fn a_sample_that_cannot_tell_says_why() {
    let clients = pool(Distribution::Gomemcache, &addresses([3, 1, 4, 2]));
    let mut filled = FilledPool::new(&addresses(1..=4));
    assert!(matches!(filled.detect(), Err(DetectError::Empty)));
    filled = filled.fill(&clients, keys(0..400, false));

    filled.listed[2] = None;
    filled.listed[3] = Some(Vec::new());
    let warnings = filled.detect().unwrap().warnings.join(" ");
    assert!(
        warnings.contains("listing is off on 10.0.0.3:11211"),
        "{warnings}"
    );
    assert!(
        warnings.contains("No key was found on 10.0.0.4:11211"),
        "{warnings}"
    );

    filled.listed[1..].fill(Some(Vec::new()));
    assert!(matches!(filled.detect(), Err(DetectError::OneHolder(_))));
    filled.listed.fill(None);
    assert!(matches!(filled.detect(), Err(DetectError::ListingOff)));

    let alone = FilledPool::new(&addresses([1])).detect().unwrap();
    assert!(alone.warnings[0].contains("only one server"));
}

#[test]
fn a_rival_that_explains_as_much_is_named() {
    // Of 25 equal servers, one ring gives each 156 points and the other 160.
    let servers: Vec<_> = (1..=25).map(|each| format!("10.0.0.{each}:1")).collect();
    let clients = pool(Distribution::Spymemcached, &servers);
    let rival = pool(Distribution::LibmemcachedWeighted, &servers);
    let rings = [&clients, &rival].map(build_ring);
    let mut agreed = keys(0..200, false);
    agreed.retain(|key| rings[0].server(key) == rings[1].server(key));
    let detection = FilledPool::new(&servers).fill(&clients, agreed).detect();
    let warnings = detection.unwrap().warnings.join(" ");
    assert!(
        warnings.contains("cannot tell this from spymemcached"),
        "{warnings}"
    );
}

#[test]
fn any_text_stays_text_in_the_file() {
    let path = "/run/a \"b\"\n\x7f\\#.sock";
    let (address, mut server) = config::value::unweighted_server(path).unwrap();
    let unnamed = (address.clone(), server.clone());
    server.name = Some("\"] # é".to_owned());
    server.weight = 3;
    let detection = Detection {
        placement: Placement {
            hash_tag: Some(*b"\"\\"),
            ..Distribution::Dalli.into()
        },
        servers: vec![unnamed, (address, server)],
        sampled: 3000,
        explained: 2999,
        remarks: Vec::new(),
        warnings: vec![path.to_owned()],
    };
    let text = DetectedConfig {
        pool: &StockConfig::from_list(&["localhost:11211", "127.0.0.1:11212"]).unwrap(),
        detection: &detection,
    }
    .to_string();
    assert!(
        text.contains("99.9%") && text.contains("127.0.0.1:11213"),
        "{text}"
    );
    let read = read_back(&text);
    assert_eq!(*read.placement(), detection.placement);
    let servers = read.addresses.iter().cloned().zip(read.members().to_vec());
    assert_eq!(servers.collect::<Vec<_>>(), detection.servers);
}
