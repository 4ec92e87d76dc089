//! Reads that backups answer: after a crash, and in the proxy's zone. Also the length of a lease.

use rustix::process::Signal;

use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::load::Load;
use crate::support::process::{Process, run};
use crate::support::wait_until;

/// So long that no bucket fails over while a test reads.
const LONG_LEASE: &str = "--lease 10s --buckets 16 --threads 1";

/// Silence is not looked for, since tests share their cores.
fn proxy_in(zone: &str, cluster: &Cluster) -> Process {
    Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --on-read-error error --timeout 20s --hedge-after 0 --zone {zone} --cluster {}",
        cluster.running()
    ))
}

/// Waits until the only other node, whose zone is `zone`, answers for every key.
fn await_backups(cluster: &mut Cluster, zone: &str, node: usize, keys: &[String]) {
    let proxy = proxy_in(zone, cluster);
    let mut client = Client::connect(&proxy.address("proxy"));
    let mut direct = Client::connect(&cluster.members[node].addr);
    wait_until("the backups to answer reads", || {
        let before = direct.stat("get_hits");
        client.count(keys) == keys.len() && direct.stat("get_hits") - before == keys.len() as u64
    });
}

/// Two nodes in the zones `a` and `b`, with a witness to keep the quorum.
fn two_zones(options: &str) -> Cluster {
    let mut cluster = Cluster::default();
    for own in ["--weight 0", "--zone a", "--zone b"] {
        cluster.add(&format!("{own} {options}"));
    }
    cluster.settle(3);
    cluster
}

#[test]
fn a_backup_answers_every_kind_of_plain_read_while_its_primary_is_dead_or_frozen() {
    for signal in [Signal::KILL, Signal::STOP] {
        let mut cluster = two_zones(LONG_LEASE);
        let proxy = cluster.proxy();
        let mut client = Client::connect(&proxy.address("proxy"));
        let keys = client.fill("k", 300, 100);
        await_backups(&mut cluster, "a", 1, &keys);
        let before = client.gets(&keys).unwrap();
        cluster.members[2].process().signal(signal);

        // Each key is asked for twice, so that one read is in flight behind another.
        let twice = [&keys[..], &keys[..]].concat();
        assert!(client.gets(&twice).unwrap() == [&before[..], &before[..]].concat());
        client.send(
            keys.iter()
                .map(|key| format!("mg {key} c s\r\nget no-{key}\r\n"))
                .collect::<String>(),
        );
        for value in &before {
            assert_eq!(client.line(), format!("HD c{} s100", value.cas));
            assert_eq!(client.line(), "END");
        }
        assert!(proxy.metric(&["proxy_backup_reads_total"]) >= 400.0);
        assert!(signal == Signal::KILL || proxy.metric(&["proxy_hedges_total"]) > 0.0);
        cluster.members[2].kill();
        assert_eq!(cluster.verb("status")["totals"]["promotions"], 0);
    }
}

#[test]
fn reads_stay_in_the_proxys_zone_and_see_every_write() {
    let mut cluster = two_zones("--buckets 16 --threads 1");
    let proxies = ["a", "b"].map(|zone| proxy_in(zone, &cluster));
    let [mut near, mut far] = proxies
        .each_ref()
        .map(|proxy| Client::connect(&proxy.address("proxy")));
    let keys = far.fill("k", 200, 0);
    await_backups(&mut cluster, "a", 1, &keys);
    let mut nodes = [1, 2].map(|node| Client::connect(&cluster.members[node].addr));
    let before = nodes.each_mut().map(|node| node.stat("get_hits"));
    for key in &keys {
        assert_eq!(far.set(key, "theirs"), "STORED");
        assert_eq!(near.get(key).unwrap(), "theirs");
        assert_eq!(near.set(key, "ours"), "STORED");
        assert_eq!(near.get(key).unwrap(), "ours");
    }
    let [in_zone, outside] = [0, 1].map(|node| nodes[node].stat("get_hits") - before[node]);
    assert!(
        in_zone >= 380 && in_zone + outside == 400,
        "{in_zone}, {outside}"
    );

    // The primary hears of reads that its backup has answered, and keeps such items longer.
    let unread = far.fill("unread", 50, 0);
    let mut fetched = || {
        unread
            .iter()
            .filter(|key| far.ask(&format!("mg {key} h u")) == "HD h1")
            .count()
    };
    assert_eq!(fetched(), 0);
    assert_eq!(near.count(&unread), 50);
    wait_until("the primaries to hear of the reads", || fetched() == 50);

    // Only one reader wins the right to recache a stale item, in whichever zone.
    for key in &unread {
        assert_eq!(far.ask(&format!("md {key} I")), "HD");
        assert_eq!(near.ask(&format!("mg {key}")), "HD X W");
        assert_eq!(far.ask(&format!("mg {key}")), "HD Z X");
    }
}

#[test]
fn the_lease_is_set_at_founding_and_can_be_changed_under_load() {
    let mut cluster = Cluster::start(3, "--lease 2s --buckets 16 --threads 1");
    assert_eq!(cluster.verb("status")["lease_ms"], 2000);
    let proxy = cluster.proxy();
    let load = Load::start(&[proxy.address("proxy")]);
    assert_eq!(cluster.verb("set lease 1.8s")["lease_ms"], 1800);
    load.advance();
    assert_eq!(load.finish(), 0);
    cluster.members[2].restart();
    let status = cluster.settle(3);
    assert_eq!(status["lease_ms"], 1800);
    assert!(
        !status["warnings"].to_string().contains("--lease"),
        "{status}"
    );
    for command in ["cluster set lease 299ms", "node --lease 11s"] {
        assert!(run(command).unwrap_err().contains("from 300ms to 10s"));
    }
}
