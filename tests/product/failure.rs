//! Crashes, pauses and restarts of real processes.

use rustix::process::Signal;
use serde_json::Value;

use crate::support::client::Client;
use crate::support::cluster::{Cluster, column, verb};
use crate::support::load::Load;
use crate::support::process::Process;
use crate::support::{wait_for, wait_until};

fn warns(status: &Value, words: &str) -> bool {
    status["warnings"]
        .as_array()
        .unwrap()
        .iter()
        .any(|warning| warning.as_str().unwrap().contains(words))
}

#[test]
fn killing_any_node_loses_no_acknowledged_write() {
    let mut cluster = Cluster::start(3, "");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("k", 2000, 100);
    let load = Load::start(&[proxy.address("proxy")]);
    let before = client.gets(&keys).unwrap();
    for victim in [0, 1, 2] {
        let victim = (cluster.leader() + victim) % 3;
        cluster.members[victim].kill();
        let status = cluster.settle(2);
        assert!(
            status["unprotected"] == 0 && warns(&status, "is down"),
            "{status}"
        );
        load.advance();
        cluster.members[victim].restart();
        assert_eq!(cluster.settle(3)["totals"]["emptied"], 0);
    }
    load.finish();
    assert!(
        client.gets(&keys).unwrap() == before,
        "a value or a token changed"
    );
}

#[test]
fn a_node_that_restarts_at_once_does_not_serve_its_empty_buckets() {
    let mut cluster = Cluster::start(3, "");
    let proxy = cluster.proxy();
    let load = Load::start(&[proxy.address("proxy")]);
    for (victim, keeps_state) in [(0, true), (1, true), (2, false)] {
        if !keeps_state {
            cluster.members[victim].lose_state();
        }
        cluster.members[victim].restart();
        assert_eq!(column(&cluster.settle(3), "voter"), [1, 1, 1]);
        load.advance();
    }
    load.finish();
}

#[test]
fn a_frozen_primary_never_serves_an_old_value() {
    let mut cluster = Cluster::start(3, "");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let load = Load::start(&[proxy.address("proxy")]);
    assert_eq!(client.set("k", "old"), "STORED");
    let frozen = cluster.index_of(&cluster.verb("locate k")["primary"]);
    let mut direct = Client::connect(&cluster.members[frozen].addr);
    assert_eq!(direct.get("k").unwrap(), "old");
    let process = cluster.members[frozen].process.take().unwrap();
    process.signal(Signal::STOP);
    let version = cluster.settle(2)["version"].as_f64().unwrap();
    // A proxy that took its maps from the frozen node turns to another only after the cluster has
    // failed over.
    wait_until("the proxy to have the new map", || {
        proxy.metric(&["proxy_map_version"]) >= version
    });
    assert_eq!(client.set("k", "new"), "STORED");
    direct.send("get k\r\n");
    process.signal(Signal::CONT);
    match direct.values() {
        Ok(values) => assert_eq!(values[0].data, "new"),
        Err(line) => assert!(line.starts_with("SERVER_ERROR"), "{line}"),
    }
    cluster.settle(3);
    load.finish();
    assert_eq!(client.get("k").unwrap(), "new");
}

#[test]
fn a_multi_get_returns_its_other_hits_while_a_node_is_frozen() {
    let mut cluster = Cluster::start(2, "--backups 0");
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --timeout 500ms --cluster {}",
        cluster.running()
    ));
    let mut client = Client::connect(&proxy.address("proxy"));
    wait_until("a map", || client.set("k:0", "k:0") == "STORED");
    let keys = client.fill("k", 500, 0);
    let status = cluster.verb("status");
    let founders = status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .find(|node| node["addr"] == cluster.members[0].addr)
        .unwrap()["items"]
        .clone();
    cluster.members[1].process().signal(Signal::STOP);
    assert_eq!(client.count(&keys), founders);
    assert!(proxy.metric(&["proxy_failed_reads_total"]) > 0.0);
}

#[test]
fn a_rolling_restart_causes_no_error_and_no_miss() {
    for (count, options) in [(3, ""), (2, ""), (3, "--backups 0")] {
        let mut cluster = Cluster::start(count, options);
        let proxy = cluster.proxy();
        let load = Load::start(&[proxy.address("proxy")]);
        for index in 0..count {
            cluster.members[index].terminate();
            load.advance();
            cluster.members[index].restart();
            cluster.settle(count);
        }
        assert_eq!(load.finish(), 0, "{count} nodes {options}");
    }
}

#[test]
fn two_backups_survive_the_loss_of_two_nodes_of_five() {
    let mut cluster = Cluster::start(5, "--backups 2 --buckets 64");
    let proxy = cluster.proxy();
    let load = Load::start(&[proxy.address("proxy")]);
    let leader = cluster.leader();
    for victim in [leader, (leader + 1) % 5] {
        cluster.members[victim].kill();
    }
    assert_eq!(cluster.settle(3)["unprotected"], 0);
    load.finish();
}

#[test]
fn a_dead_voter_is_replaced_and_can_be_forgotten() {
    let mut cluster = Cluster::start(4, "--buckets 16");
    let status = cluster.verb("status");
    let voter = status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .find(|node| node["voter"] == true && node["leader"] == false)
        .unwrap();
    let victim = cluster.index_of(&voter["addr"]);
    cluster.members[victim].kill();
    assert!(
        cluster.settle(3)["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .all(|node| node["voter"] == (node["state"] == "up"))
    );
    assert_eq!(
        column(
            &cluster.verb(&format!("forget {}", cluster.members[victim].addr)),
            "voter"
        ),
        [1, 1, 1]
    );
    cluster.members[victim].start();
    let said = cluster.members[victim].process.take().unwrap().refusal();
    assert!(said.contains("was removed from its cluster"), "{said}");
}

#[test]
fn a_flapping_node_is_given_nothing_for_a_while() {
    let mut cluster = Cluster::start(3, "--buckets 16");
    for _ in 0..3 {
        cluster.members[2].restart();
    }
    let status = wait_for("the others to take its buckets", || {
        Some(cluster.verb("status"))
            .filter(|status| status["unprotected"] == 0 && status["moving"]["buckets"] == 0)
    });
    assert!(
        warns(&status, "failed 3 times") && status["settled"] == false,
        "{status}"
    );
    cluster.members[2].restart();
    let later = cluster.verb("status");
    assert!(
        warns(&later, "failed 4 times") && later["totals"]["copies"] == status["totals"]["copies"],
        "{later}"
    );
    assert!(
        column(&cluster.settle(3), "primaries")
            .iter()
            .all(|primaries| *primaries >= 5)
    );
}

#[test]
fn proxies_follow_a_full_restart_and_a_cluster_founded_anew() {
    let mut cluster = Cluster::start(3, "--buckets 16");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    for keeps_state in [true, false] {
        let keys = client.fill("k", 100, 0);
        let name = cluster.verb("status")["cluster"].clone();
        let before = client.gets(&keys).unwrap();
        for member in cluster.members.iter_mut() {
            if keeps_state {
                member.kill()
            } else {
                member.lose_state()
            }
        }
        for member in cluster.members.iter_mut() {
            member.start();
        }
        assert_eq!(cluster.settle(3)["cluster"] == name, keeps_state);
        wait_until("an empty cache", || client.gets(&keys) == Ok(vec![]));
        client.fill("k", 100, 0);
        assert!(
            client
                .gets(&keys)
                .unwrap()
                .iter()
                .zip(before)
                .all(|(new, old)| new.cas > old.cas || (!keeps_state && new.cas != old.cas))
        );
    }
}

#[test]
fn a_founder_that_lost_its_state_is_reported_and_proxies_stay_with_the_old_cluster() {
    let mut cluster = Cluster::start(3, "--buckets 16");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("k", 200, 0);
    cluster.members[0].lose_state();
    cluster.members[0].start();
    for member in &cluster.members[..2] {
        wait_until("a warning", || {
            verb(&member.addr, "status").is_ok_and(|status| warns(&status, "Two clusters"))
        });
    }
    wait_until("the old cluster to settle", || {
        verb(&cluster.members[1].addr, "status").unwrap()["settled"] == true
    });
    assert_eq!(client.count(&keys), keys.len());
}

#[test]
fn without_a_quorum_nodes_refuse_until_recovered_with_their_items() {
    let mut cluster = Cluster::start(1, "");
    assert!(warns(
        &cluster.verb("status"),
        "256 of 256 buckets lack a backup"
    ));
    let survivor = cluster.add("");
    assert!(warns(&cluster.settle(2), "witness"));
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("k", 500, 0);
    cluster.members[0].kill();
    let status = wait_for("the loss to show", || {
        Some(cluster.verb("status")).filter(|status| status["quorum"] == false)
    });
    assert!(
        warns(&status, "no quorum")
            && warns(&status, "cluster recover")
            && status["settled"] == false,
        "{status}"
    );
    assert!(
        Client::connect(&survivor)
            .ask("get k:0")
            .starts_with("SERVER_ERROR")
    );
    assert!(
        cluster.members[1]
            .process()
            .metric(&["node_lease_lapses_total"])
            >= 1.0
    );
    assert_ne!(cluster.verb("recover")["cluster"], status["cluster"]);
    wait_until("the proxy to follow", || client.gets(&keys).is_ok());
    assert_eq!(client.count(&keys), keys.len());
    cluster.add("");
    assert_eq!(column(&cluster.settle(2), "items"), [500, 500]);
}

#[test]
fn a_witness_lets_two_nodes_survive_the_loss_of_the_founder() {
    let mut cluster = Cluster::start(2, "--buckets 16");
    cluster.add("--weight 0");
    assert!(cluster.settle(3)["warnings"].as_array().unwrap().is_empty());
    let proxy = cluster.proxy();
    let load = Load::start(&[proxy.address("proxy")]);
    cluster.members[0].kill();
    assert!(warns(&cluster.settle(2), "Start 1 more node"));
    load.finish();
}
