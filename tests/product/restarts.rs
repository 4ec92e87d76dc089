//! Planned stops of a full or weakened cluster, quick restarts, and restored state directories.

use serde_json::Value;

use crate::support::client::Client;
use crate::support::cluster::{Cluster, Member, column};
use crate::support::process::reserve_address;
use crate::support::wait_for;

#[track_caller]
fn await_status(cluster: &Cluster, what: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
    wait_for(what, || cluster.try_verb("status").ok().filter(&is_wanted))
}

fn evictions(cluster: &Cluster) -> f64 {
    let running = cluster
        .members
        .iter()
        .filter_map(|member| member.process.as_ref());
    running
        .map(|process| process.metric(&["node_evictions_total"]))
        .sum()
}

fn journal(member: &Member) -> String {
    std::fs::read_to_string(member.state_dir.path().join("journal")).unwrap()
}

fn id(member: &Member) -> u64 {
    let identity = journal(member)
        .lines()
        .nth(1)
        .unwrap()
        .split_once(' ')
        .unwrap()
        .1
        .to_owned();
    serde_json::from_str::<Value>(&identity).unwrap()["identity"]["node"]
        .as_u64()
        .unwrap()
}

#[test]
fn a_full_cluster_evicts_nothing_for_a_stopped_node_until_it_is_forgotten() {
    let mut cluster = Cluster::start(3, "--memory 16M");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("k", 9800, 1950);
    let fullness =
        column(&cluster.verb("status"), "bytes").iter().sum::<u64>() as f64 / f64::from(48 << 20);
    assert!((0.76..0.86).contains(&fullness), "{fullness}");
    for index in 0..3 {
        cluster.members[index].terminate();
        let status = await_status(&cluster, "the wait for the node", |status| {
            status["idle"] == true
        });
        let deferred = &status["deferred"];
        assert!(
            status["settled"] == false && status["unprotected"].as_u64() > Some(160),
            "{status}"
        );
        assert_eq!(
            (&deferred["buckets"], &deferred["nodes"][0]),
            (
                &status["unprotected"],
                &cluster.members[index].addr.as_str().into()
            )
        );
        // The simulation checks the countdown itself, on a clock that it controls.
        assert!(deferred["seconds"].as_u64().unwrap() <= 120, "{status}");
        assert!(
            status["warnings"].to_string().contains("to come back"),
            "{status}"
        );
        cluster.members[index].restart();
        assert_eq!(cluster.settle(3)["unprotected"], 0);
        assert_eq!(
            (evictions(&cluster), client.count(&keys)),
            (0.0, keys.len())
        );
    }
    cluster.members[2].terminate();
    // A command does not wait for the two minutes.
    assert_eq!(cluster.verb("unpin --all")["settled"], false);
    assert_eq!(
        cluster.verb(&format!("forget {}", cluster.members[2].addr))["unprotected"],
        0
    );
    assert!(evictions(&cluster) > 0.0);
}

#[test]
fn a_stopped_nodes_backups_are_rebuilt_at_once_where_there_is_memory_for_them() {
    let mut cluster = Cluster::start(3, "--memory 16M");
    let proxy = cluster.proxy();
    Client::connect(&proxy.address("proxy")).fill("k", 3000, 1950);
    cluster.members[1].terminate();
    assert_eq!(
        column(&cluster.settle(2), "items").iter().sum::<u64>(),
        6000
    );
}

#[test]
fn the_last_node_serves_when_the_others_are_down_or_stopped() {
    for (count, returns) in [(3, &[0, 1][..]), (3, &[1, 0]), (5, &[3, 0, 2, 1])] {
        let mut cluster = Cluster::start(count, "--buckets 64");
        let proxy = cluster.proxy();
        let mut client = Client::connect(&proxy.address("proxy"));
        let keys = client.fill("k", 500, 0);
        for index in 0..count - 1 {
            if index < count / 2 {
                cluster.members[index].kill()
            } else {
                cluster.members[index].terminate()
            }
            cluster.settle(count - 1 - index);
        }
        assert_eq!(column(&cluster.settle(1), "voter").iter().sum::<u64>(), 1);
        assert_eq!(
            (client.count(&keys), client.set("new", "x")),
            (keys.len(), "STORED".to_owned())
        );
        for (back, index) in returns.iter().enumerate() {
            cluster.members[*index].restart();
            cluster.settle(back + 2);
            if back == 0 {
                cluster.members[count - 1].terminate();
                assert_eq!(client.count(&keys), keys.len());
                cluster.members[count - 1].restart();
            }
        }
        assert_eq!(column(&cluster.settle(count), "voter"), vec![1; count]);
        assert_eq!(client.count(&keys), keys.len());
    }
}

#[test]
fn a_node_restored_from_an_old_copy_comes_back_as_a_new_member() {
    let mut cluster = Cluster::start(3, "--buckets 16");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("k", 500, 0);
    // The founder leads, and has no --join. With no starts since, a copy is from the node's last
    // run.
    for (index, starts) in [(0, 0), (1, 0), (2, 1), (0, 2)] {
        let old_id = id(&cluster.members[index]);
        let copy = journal(&cluster.members[index]);
        cluster.verb("unpin --all");
        for _ in 0..starts {
            cluster.members[index].terminate();
            cluster.members[index].restart();
            cluster.settle(3);
        }
        let member = &mut cluster.members[index];
        assert_eq!(id(member), old_id);
        // A stop, so that four restores do not end in probation.
        member.terminate();
        std::fs::write(member.state_dir.path().join("journal"), copy).unwrap();
        member.restart();
        assert!(id(member) != old_id && member.process().log().contains("is an old copy"));
        assert_eq!(column(&cluster.settle(3), "voter"), [1, 1, 1]);
        assert_eq!(client.count(&keys), keys.len());
    }
}

#[test]
fn a_copy_of_a_running_nodes_directory_makes_another_member() {
    let mut cluster = Cluster::start(3, "--buckets 16");
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(
        directory.path().join("journal"),
        journal(&cluster.members[1]),
    )
    .unwrap();
    let addr = reserve_address();
    let path = directory.path().display();
    let _copy = crate::support::process::Process::start(&format!(
        "node --listen {addr} --state-dir {path}"
    ));
    assert_eq!(cluster.settle(4)["totals"]["promotions"], 0);
    assert_eq!(cluster.members[1].process().metric(&["node_leased"]), 1.0);
}

#[test]
fn a_founder_restored_from_when_it_was_alone_stops_and_erases_its_state() {
    let mut cluster = Cluster::start(1, "--buckets 16");
    let copy = journal(&cluster.members[0]);
    for _ in 0..2 {
        cluster.add("");
    }
    cluster.settle(3);
    cluster.members[0].terminate();
    let founder = &mut cluster.members[0];
    std::fs::write(founder.state_dir.path().join("journal"), copy).unwrap();
    for words in ["is an old copy", "was removed from its cluster"] {
        founder.start();
        let said = founder.process.take().unwrap().refusal();
        assert!(said.contains(words) && said.contains("--join"), "{said}");
    }
}

#[test]
fn buckets_have_backups_while_every_node_is_on_probation() {
    let mut cluster = Cluster::start(3, "--buckets 16");
    for index in [0, 1, 2].repeat(4) {
        cluster.members[index].restart();
    }
    let status = await_status(&cluster, "backups", |status| {
        status["unprotected"] == 0 && status["moving"]["buckets"] == 0
    });
    assert_eq!(
        status["warnings"]
            .to_string()
            .matches("failed 4 times")
            .count(),
        3,
        "{status}"
    );
    assert!(
        column(&status, "primaries")
            .iter()
            .all(|primaries| *primaries >= 4),
        "{status}"
    );
}
