//! Clusters whose memory is full, and what their items keep when buckets change hands.

#[path = "../support/mod.rs"]
mod support;

use std::collections::BTreeSet;

use support::client::Client;
use support::cluster::{Cluster, column};

/// Three nodes of 4 MiB hold about 10,000 items of this size.
const SIZE: usize = 500;

#[test]
fn keys_that_are_read_outlast_every_change_of_primary() {
    let mut cluster = Cluster::start(3, "--memory 4M --buckets 16");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let hot = client.fill("hot", 1500, SIZE);
    let mut round = 0;
    // The hot keys are read only before a change, so that the new primary has seen no read when it
    // evicts.
    let mut survives = |what: &str, cluster: &mut Cluster, change: &dyn Fn(&mut Cluster)| {
        let mut write_cold = |client: &mut Client| {
            round += 1;
            client.fill(&format!("cold{round}"), 3000, SIZE);
        };
        for _ in 0..4 {
            client.count(&hot);
            write_cold(&mut client);
        }
        let before = client.count(&hot);
        assert!(
            cluster.verb("status")["evictions"].as_u64() > Some(0),
            "the cluster is not full"
        );
        change(cluster);
        cluster.settle(3);
        for _ in 0..2 {
            write_cold(&mut client);
        }
        let after = client.count(&hot);
        assert!(
            before >= 1400 && after * 100 >= before * 95,
            "{what} left {after} of {before} hot keys"
        );
    };
    survives("a restart", &mut cluster, &|cluster| {
        cluster.members[1].terminate();
        cluster.members[1].start();
    });
    survives("a crash", &mut cluster, &|cluster| {
        cluster.members[2].kill();
        assert_eq!(cluster.settle(2)["unprotected"], 0);
        cluster.members[2].start();
    });
    survives("a split", &mut cluster, &|cluster| {
        cluster.verb(&format!("split --node {}", cluster.members[0].addr));
    });
}

#[test]
fn a_small_node_among_large_ones_keeps_large_values_that_were_just_stored() {
    let mut cluster = Cluster::default();
    for memory in ["128M", "128M", "48M"] {
        cluster.add(&format!("--memory {memory} --weight 1"));
    }
    cluster.settle(3);
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let mut recent = Vec::new();
    for round in 0..100 {
        recent = client.fill(&format!("round{round}"), 5, 600_000);
        assert_eq!(client.count(&recent), recent.len(), "in round {round}");
    }
    let status = cluster.verb("status");
    let small = column(&status, "memory")
        .iter()
        .position(|memory| *memory == 48 << 20)
        .unwrap();
    assert!(
        column(&status, "evictions")[small] > 0 && !recent.is_empty(),
        "{status}"
    );
    let items = column(&status, "items")[small];
    let primary_items = column(&status, "primary_items")[small];
    assert!(
        primary_items * 3 > items,
        "backups have crowded out the primaries: {status}"
    );
}

#[test]
fn no_two_writes_get_the_same_token() {
    let mut cluster = Cluster::start(3, "--threads 4");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let mut tokens = BTreeSet::new();
    let mut write_all = || {
        let keys = client.fill("foo", 2000, 10);
        for value in client.gets(&keys).unwrap() {
            assert!(
                tokens.insert(value.cas),
                "{value:?} has a token that was given before"
            );
        }
    };
    write_all();
    cluster.add("");
    write_all();
    cluster.settle(4);
    cluster.members[1].kill();
    cluster.settle(3);
    write_all();
    assert_eq!(tokens.len(), 6000);
}
