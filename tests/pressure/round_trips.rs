//! A window must not cost round trips, and a queue on a busy link must not be taken for its
//! server's silence.

use std::io::Read;
use std::thread;
use std::time::Duration;

use crate::relay::{MARK, Relay};
use crate::setup::{AccessPath, MIB, filled_set, sizes, start_proxy, store};
use crate::support::client::{Client, set_request};
use crate::support::cluster::{Member, settle};
use crate::support::process::{Process, reserve_address};
use crate::support::{wait_for, wait_until};

/// A proxy that reaches its node only through a relay.
struct RelayedProxy {
    proxy: Process,
    relay: Relay,
    node: Member,
}

impl RelayedProxy {
    fn start(path: AccessPath, options: &str) -> Self {
        println!("through {path:?}");
        let address = reserve_address();
        let relay = Relay::start(address.clone());
        let node = Member::new(
            address,
            &format!("--advertise {} --buckets 16 --threads 1", relay.address),
        );
        settle(&node.addr, "", 1);
        let relayed = Self {
            proxy: start_proxy(path, &relay.address, &format!("--threads 1 {options}")).unwrap(),
            relay,
            node,
        };
        wait_until("a link", || {
            relayed.client().gets(&["absent".to_owned()]).is_ok()
        });
        relayed
    }

    fn client(&self) -> Client {
        Client::connect(&self.proxy.address("proxy"))
    }

    /// Stores items without the proxy's knowing.
    fn fill(&self, prefix: &str, count: usize, size: usize) -> Vec<String> {
        Client::connect(&self.node.addr).fill(&format!("{MARK}{prefix}"), count, size)
    }

    /// Has `client` send `request`, and checks that the node is asked `asked` times within
    /// `round_trips`. The node answers a round only once all of it has come, and the last not
    /// before this returns.
    #[track_caller]
    fn send_in(
        &self,
        round_trips: usize,
        asked: usize,
        client: &mut Client,
        request: impl AsRef<[u8]>,
    ) {
        let start = self.relay.state().seen;
        let mut allowed = start;
        self.relay.allow(Some(allowed));
        client.send(request);
        for _ in 1..round_trips {
            let mut before = allowed;
            allowed = wait_for("a round to end", || {
                // The proxy's one worker has then had some turns.
                let mut other = self.client();
                for _ in 0..5 {
                    assert_eq!(other.ask("mn"), "MN");
                }
                let seen = self.relay.state().seen;
                Some(seen)
                    .filter(|_| std::mem::replace(&mut before, seen) == seen && seen > allowed)
            });
            self.relay.allow(Some(allowed));
        }
        wait_until("all to be asked for", || {
            self.relay.state().seen >= start + asked
        });
        self.relay.allow(None);
    }

    fn refetches(&self) -> usize {
        self.proxy.metric(&["refetches_total"]) as usize
    }
}

fn multi_get(keys: &[String]) -> String {
    format!("get {}\r\n", keys.join(" "))
}

fn each(keys: &[String], request: impl Fn(&str) -> String) -> String {
    keys.iter().map(|key| request(key)).collect()
}

/// A quiet get that has its key repeated, as clients use for a multi-get.
fn binary_get(key: &str) -> Vec<u8> {
    let mut packet = vec![0; 24];
    (packet[0], packet[1], packet[3], packet[11]) = (0x80, 0x0D, key.len() as u8, key.len() as u8);
    [&packet, key.as_bytes()].concat()
}

#[test]
fn a_get_of_a_thousand_keys_takes_one_round_trip_or_two_while_sizes_are_unknown() {
    for (path, at_first) in [(AccessPath::Stock, 2), (AccessPath::Cluster, 1)] {
        for size in [100, 3000] {
            let relayed = RelayedProxy::start(path, "");
            let keys = relayed.fill("key", 1000, size);
            let mut client = relayed.client();
            for round_trips in [at_first, 1] {
                relayed.send_in(round_trips, 1000, &mut client, multi_get(&keys));
                assert_eq!(client.values().unwrap().len(), 1000);
            }
            assert_eq!(relayed.refetches(), 0);
        }
    }
}

#[test]
fn a_pipeline_of_any_kind_takes_one_round_trip() {
    const COUNT: usize = 5000;
    for path in AccessPath::PROXIED {
        let relayed = RelayedProxy::start(path, "");
        let keys = relayed.fill("key", COUNT, 20);
        let mut client = relayed.client();
        // A new client starts with few reads at a stock server.
        assert_eq!(client.count(&keys[..500]), 500);
        for (request, lines) in [
            (each(&keys, |key| format!("get {key}\r\n")), 3 * COUNT),
            (each(&keys, |key| format!("mg {key} v q k\r\n")), 2 * COUNT),
            (each(&keys, |key| format!("mg {key} v T100\r\n")), 2 * COUNT),
            (
                each(
                    &keys
                        .chunks(500)
                        .map(|keys| keys.join(" "))
                        .collect::<Vec<_>>(),
                    |keys| format!("gat 100 {keys}\r\n"),
                ),
                2 * COUNT + 10,
            ),
            (each(&keys, |key| set_request(key, &"v".repeat(20))), COUNT),
        ] {
            relayed.send_in(1, COUNT, &mut client, request + "mn\r\n");
            assert_eq!(
                std::iter::repeat_with(|| client.line())
                    .take_while(|line| line != "MN")
                    .count(),
                lines
            );
        }
        let mut binary = relayed.client();
        for round_trips in [if path == AccessPath::Stock { 3 } else { 1 }, 1] {
            let packets: Vec<u8> = keys.iter().flat_map(|key| binary_get(key)).collect();
            relayed.send_in(round_trips, COUNT, &mut binary, packets);
            for key in &keys {
                let mut reply = vec![0; 24 + 4 + key.len() + 20];
                binary.0.read_exact(&mut reply).unwrap();
                assert!(reply[28..].starts_with(key.as_bytes()));
            }
        }
    }
}

#[test]
fn a_few_large_values_among_small_ones_cost_one_more_round_trip_in_all() {
    for path in AccessPath::PROXIED {
        let relayed = RelayedProxy::start(path, "");
        let mut keys = relayed.fill("small", 1000, 100);
        let large = relayed.fill("large", 20, 100_000);
        for (key, large) in keys.iter_mut().skip(49).step_by(50).zip(&large) {
            key.clone_from(large);
        }
        let mut client = relayed.client();
        assert_eq!(client.count(&large), 20);
        let mut client = relayed.client();
        // A node refuses all of the large ones but the first, which is early enough to have a large
        // allowance.
        let refused = if path == AccessPath::Cluster { 19 } else { 0 };
        let before = relayed.refetches();
        relayed.send_in(2, 1000 + refused, &mut client, multi_get(&keys));
        assert_eq!(
            (client.values().unwrap().len(), relayed.refetches() - before),
            (1000, refused)
        );
    }
}

#[test]
fn reads_of_one_large_value_learn_its_size_together() {
    let relayed = RelayedProxy::start(AccessPath::Cluster, "");
    let small = relayed.fill("small", 1000, 10);
    let large = relayed.fill("large", 1, 20_000);
    let keys = [small, vec![large[0].clone(); 100]].concat();
    let mut client = relayed.client();
    relayed.send_in(2, 1200, &mut client, multi_get(&keys));
    assert_eq!(
        (client.values().unwrap().len(), relayed.relay.state().seen),
        (1100, 1200)
    );
}

#[test]
fn a_new_client_that_never_reads_fetches_few_values_over_a_shared_link() {
    for verb in ["get", "gat 0"] {
        let relayed = RelayedProxy::start(AccessPath::Stock, "");
        let large = relayed.fill("large", 1, 500_000);
        let mut healthy = relayed.client();
        assert_eq!(healthy.set("small", "v"), "STORED");
        let mut idler = relayed.client();
        idler.send(format!(
            "{verb}{}\r\n",
            format!(" {}", large[0]).repeat(4000)
        ));
        wait_until("its reads to be sent", || relayed.relay.state().seen >= 64);
        for _ in 0..20 {
            assert_eq!(healthy.get("small").unwrap(), "v");
        }
        assert!(
            relayed.relay.state().seen < 100,
            "{verb} was sent {} times",
            relayed.relay.state().seen
        );
    }
}

/// The relay needs over twice the timeout for what is asked at once.
#[test]
fn requests_that_wait_behind_others_on_a_busy_link_do_not_time_out() {
    const CLIENTS: usize = 20;
    const SIZE: usize = 225_000;
    let run = |path| {
        let relayed = RelayedProxy::start(path, "--timeout 2s");
        store(&mut relayed.client(), "key", b'v', SIZE);
        relayed.relay.state().pause =
            Duration::from_secs(5) / (CLIENTS * 8 * SIZE / (64 << 10)) as u32;
        let mut clients: Vec<_> = (0..CLIENTS).map(|_| relayed.client()).collect();
        thread::scope(|scope| {
            for client in &mut clients {
                scope.spawn(|| {
                    client.send(format!("get{}\r\n", " key".repeat(8)));
                    assert_eq!(sizes(client), [SIZE; 8]);
                });
            }
        });
        // These are more than a link takes at once, so some wait for a place in its queue.
        let writes = filled_set("key", b'w', SIZE).repeat(8);
        assert!((CLIENTS * writes.len()) as u64 > 32 * MIB);
        for client in clients.iter_mut() {
            client.send(&writes);
        }
        for client in clients.iter_mut() {
            for _ in 0..8 {
                assert_eq!(client.line(), "STORED");
            }
        }
        assert_eq!(relayed.proxy.metric(&["timeouts_total"]), 0.0);
    };
    thread::scope(|scope| {
        AccessPath::PROXIED
            .into_iter()
            .for_each(|path| _ = scope.spawn(move || run(path)))
    });
}

#[test]
fn a_link_that_was_busy_and_falls_silent_times_out() {
    for path in AccessPath::PROXIED {
        let relayed = RelayedProxy::start(path, "--timeout 1s");
        let keys = relayed.fill("key", 10, 225_000);
        let mut client = relayed.client();
        wait_until("a busy link", || client.gets(&keys).is_ok());
        let seen = relayed.relay.state().seen;
        relayed.relay.allow(Some(seen));
        assert_eq!(
            client.gets(&keys[..1]),
            Err("SERVER_ERROR unavailable".to_owned())
        );
    }
}
