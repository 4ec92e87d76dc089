//! A window must not cost round trips, and a queue on a busy link must not be taken for its server's silence.

use std::io::Read;
use std::thread;
use std::time::Duration;

use crate::kit::{MIB, Way, filled_set, sizes, start_proxy, store};
use crate::relay::{MARK, Relay};
use crate::support::client::{Client, set_request};
use crate::support::cluster::{Member, settle};
use crate::support::process::{Process, reserve_address};
use crate::support::{wait_for, wait_until};

/// A proxy that reaches its node only through a relay.
struct Far {
    proxy: Process,
    relay: Relay,
    node: Member,
}

impl Far {
    fn start(way: Way, options: &str) -> Self {
        println!("through {way:?}");
        let address = reserve_address();
        let relay = Relay::start(address.clone());
        let node = Member::new(
            address,
            &format!("--advertise {} --buckets 16 --threads 1", relay.address),
        );
        settle(&node.addr, "", 1);
        let far = Self {
            proxy: start_proxy(way, &relay.address, &format!("--threads 1 {options}")).unwrap(),
            relay,
            node,
        };
        wait_until("a link", || {
            far.client().gets(&["absent".to_owned()]).is_ok()
        });
        far
    }

    fn client(&self) -> Client {
        Client::connect(&self.proxy.address("proxy"))
    }

    /// Stores items without the proxy's knowing.
    fn fill(&self, prefix: &str, count: usize, size: usize) -> Vec<String> {
        Client::connect(&self.node.addr).fill(&format!("{MARK}{prefix}"), count, size)
    }

    /// Has `client` send `request`, and checks that the node is asked `asked` times within `round_trips`. The node
    /// answers a round only once all of it has come, and the last not before this returns.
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
                let mut bystander = self.client();
                (0..5).for_each(|_| assert_eq!(bystander.ask("mn"), "MN"));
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
    for (way, at_first) in [(Way::Stock, 2), (Way::Cluster, 1)] {
        for size in [100, 3000] {
            let far = Far::start(way, "");
            let keys = far.fill("key", 1000, size);
            let mut client = far.client();
            for round_trips in [at_first, 1] {
                far.send_in(round_trips, 1000, &mut client, multi_get(&keys));
                assert_eq!(client.values().unwrap().len(), 1000);
            }
            assert_eq!(far.refetches(), 0);
        }
    }
}

#[test]
fn a_pipeline_of_any_kind_takes_one_round_trip() {
    const COUNT: usize = 5000;
    for way in Way::PROXIED {
        let far = Far::start(way, "");
        let (keys, mut client) = (far.fill("key", COUNT, 20), far.client());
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
            far.send_in(1, COUNT, &mut client, request + "mn\r\n");
            assert_eq!(
                std::iter::repeat_with(|| client.line())
                    .take_while(|line| line != "MN")
                    .count(),
                lines
            );
        }
        let mut binary = far.client();
        for round_trips in [if way == Way::Stock { 3 } else { 1 }, 1] {
            let packets: Vec<u8> = keys.iter().flat_map(|key| binary_get(key)).collect();
            far.send_in(round_trips, COUNT, &mut binary, packets);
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
    for way in Way::PROXIED {
        let far = Far::start(way, "");
        let (mut keys, large) = (far.fill("small", 1000, 100), far.fill("large", 20, 100_000));
        keys.iter_mut()
            .skip(49)
            .step_by(50)
            .zip(&large)
            .for_each(|(key, large)| key.clone_from(large));
        let mut client = far.client();
        assert_eq!(client.count(&large), 20);
        let mut client = far.client();
        // A node refuses all of the large ones but the first, which is early enough to have a large allowance.
        let refused = if way == Way::Cluster { 19 } else { 0 };
        let before = far.refetches();
        far.send_in(2, 1000 + refused, &mut client, multi_get(&keys));
        assert_eq!(
            (client.values().unwrap().len(), far.refetches() - before),
            (1000, refused)
        );
    }
}

#[test]
fn reads_of_one_large_value_learn_its_size_together() {
    let far = Far::start(Way::Cluster, "");
    let (small, large) = (far.fill("small", 1000, 10), far.fill("large", 1, 20_000));
    let (keys, mut client) = ([small, vec![large[0].clone(); 100]].concat(), far.client());
    far.send_in(2, 1200, &mut client, multi_get(&keys));
    assert_eq!(
        (client.values().unwrap().len(), far.relay.state().seen),
        (1100, 1200)
    );
}

#[test]
fn a_new_client_that_never_reads_draws_few_values_over_a_shared_link() {
    for verb in ["get", "gat 0"] {
        let far = Far::start(Way::Stock, "");
        let (large, mut healthy) = (far.fill("large", 1, 500_000), far.client());
        assert_eq!(healthy.set("small", "v"), "STORED");
        let mut idler = far.client();
        idler.send(format!(
            "{verb}{}\r\n",
            format!(" {}", large[0]).repeat(4000)
        ));
        wait_until("its reads to be sent", || far.relay.state().seen >= 64);
        (0..20).for_each(|_| assert_eq!(healthy.get("small").unwrap(), "v"));
        assert!(
            far.relay.state().seen < 100,
            "{verb} was sent {} times",
            far.relay.state().seen
        );
    }
}

/// The relay needs over twice the timeout for what is asked at once.
#[test]
fn requests_that_wait_behind_others_on_a_busy_link_do_not_time_out() {
    const CLIENTS: usize = 20;
    const SIZE: usize = 225_000;
    let run = |way| {
        let far = Far::start(way, "--timeout 2s");
        store(&mut far.client(), "key", b'v', SIZE);
        far.relay.state().pause = Duration::from_secs(5) / (CLIENTS * 8 * SIZE / (64 << 10)) as u32;
        let mut clients: Vec<_> = (0..CLIENTS).map(|_| far.client()).collect();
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
        clients.iter_mut().for_each(|client| client.send(&writes));
        clients
            .iter_mut()
            .for_each(|client| (0..8).for_each(|_| assert_eq!(client.line(), "STORED")));
        assert_eq!(far.proxy.metric(&["timeouts_total"]), 0.0);
    };
    thread::scope(|scope| {
        Way::PROXIED
            .into_iter()
            .for_each(|way| _ = scope.spawn(move || run(way)))
    });
}

#[test]
fn a_link_that_was_busy_and_falls_silent_times_out() {
    for way in Way::PROXIED {
        let far = Far::start(way, "--timeout 1s");
        let (keys, mut client) = (far.fill("key", 10, 225_000), far.client());
        wait_until("a busy link", || client.gets(&keys).is_ok());
        let seen = far.relay.state().seen;
        far.relay.allow(Some(seen));
        assert_eq!(
            client.gets(&keys[..1]),
            Err("SERVER_ERROR unavailable".to_owned())
        );
    }
}
