//! Founding, joining, and the state directory.

use crate::support::client::Client;
use crate::support::cluster::{Cluster, Member, settle, verb};
use crate::support::process::{Process, reserve_address};
use crate::support::wait_until;

#[test]
fn one_join_list_on_every_node_makes_one_cluster_in_any_order() {
    for order in [[0, 1, 2], [2, 0, 1], [1, 2, 0]] {
        let addresses = [(); 3].map(|()| reserve_address().replace("127.0.0.1", "localhost"));
        let join = format!("--join {}", addresses.join(","));
        let mut cluster = Cluster {
            members: order
                .map(|index| Member::new(addresses[index].clone(), &join))
                .into(),
        };
        let name = cluster.settle(3)["cluster"].clone();
        // Whichever founded it, the one that loses its state joins and does not found again.
        let lowest = (0..3)
            .min_by_key(|index| &cluster.members[*index].addr)
            .unwrap();
        cluster.members[lowest].lose_state();
        cluster.members[lowest].restart();
        assert_eq!(cluster.settle(3)["nodes"].as_array().unwrap().len(), 3);
        for addr in addresses.iter() {
            assert_eq!(verb(addr, "status").unwrap()["cluster"], name);
        }
    }
}

#[test]
fn nodes_that_lose_their_state_one_after_another_found_a_new_cluster() {
    let addresses = [(); 2].map(|()| reserve_address());
    let join = format!("--buckets 16 --join {}", addresses.join(","));
    let mut cluster = Cluster {
        members: addresses.map(|addr| Member::new(addr, &join)).into(),
    };
    let name = cluster.settle(2)["cluster"].clone();
    let voter = cluster.leader();
    cluster.members[voter].lose_state();
    cluster.members[voter].start();
    wait_until("the node to take the other's cluster for its own", || {
        let journal =
            std::fs::read_to_string(cluster.members[voter].state_dir.path().join("journal"));
        journal.is_ok_and(|journal| journal.contains("identity"))
    });
    cluster.members[1 - voter].lose_state();
    cluster.members[1 - voter].start();
    assert_ne!(cluster.settle(2)["cluster"], name);
}

#[test]
fn a_state_directory_serves_one_process_and_one_cluster() {
    let mut first = Cluster::start(1, "");
    let second = Cluster::start(1, "");
    let directory = first.members[0].state_dir.path().display().to_string();
    let said = Process::start(&format!(
        "node --listen 127.0.0.1:0 --state-dir {directory}"
    ))
    .refusal();
    assert!(
        said.contains("in use by another hashmask process") && said.contains(&directory),
        "{said}"
    );
    first.members[0].kill();
    let said = Process::start(&format!(
        "node --listen 127.0.0.1:0 --state-dir {directory} --join {}",
        second.running()
    ))
    .refusal();
    assert!(said.contains("belongs to another cluster"), "{said}");
    assert_eq!(second.verb("status")["nodes"].as_array().unwrap().len(), 1);
}

#[test]
fn a_state_directory_that_cannot_be_used_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let said = Process::start(&format!(
        "node --listen 127.0.0.1:0 --state-dir {}/below",
        file.path().display()
    ))
    .refusal();
    assert!(
        said.contains("--state-dir") && said.contains("/below"),
        "{said}"
    );
}

#[test]
fn a_corrupt_journal_stops_a_founder_but_a_joiner_comes_back_as_a_new_member() {
    let mut cluster = Cluster::start(3, "--buckets 16");
    for index in [2, 0] {
        let member = &mut cluster.members[index];
        member.kill();
        let path = member.state_dir.path().join("journal");
        std::fs::write(
            &path,
            std::fs::read_to_string(&path)
                .unwrap()
                .replacen("\"boot\":1", "\"boot\":7", 1),
        )
        .unwrap();
        member.start();
        if index == 0 {
            let said = member.process.take().unwrap().refusal();
            assert!(said.contains("journal is corrupt at line 2"), "{said}");
        } else {
            wait_until("the node to serve", || {
                member.process().metric(&["node_leased"]) == 1.0
            });
            cluster.settle(3);
        }
    }
}

#[test]
fn a_founder_that_was_removed_founds_no_second_cluster_but_can_join_again() {
    for verb in ["drain", "forget"] {
        let mut cluster = Cluster::start(3, "--buckets 16");
        let mut founder = cluster.members.remove(0);
        if verb == "forget" {
            founder.kill();
            cluster.settle(2);
        }
        cluster.verb(&format!("{verb} {}", founder.addr));
        if verb == "forget" {
            founder.start();
        }
        assert_eq!(founder.process().wait().success(), verb == "drain");
        let command = format!(
            "node --listen {} --state-dir {}",
            founder.addr,
            founder.state_dir.path().display()
        );
        let said = Process::start(&command).refusal();
        assert!(
            said.contains("was removed from its cluster") && said.contains("--join"),
            "{said}"
        );
        let joiner = Process::start(&format!("{command} --join {}", cluster.running()));
        cluster.settle(3);
        drop(joiner);
        cluster.settle(2);
        // As a member it needs no --join.
        let _member = Process::start(&command);
        cluster.settle(3);
    }
}

#[test]
fn a_node_on_every_interface_finds_its_address_or_asks_for_it() {
    let mut cluster = Cluster::start(1, "--buckets 16");
    let directory = tempfile::tempdir().unwrap();
    let said = Process::start(&format!(
        "node --listen 0.0.0.0:0 --insecure --state-dir {}",
        directory.path().display()
    ))
    .refusal();
    assert!(said.contains("--advertise"), "{said}");
    let address = reserve_address();
    let joiner = Member::new(
        address.replace("127.0.0.1", "0.0.0.0"),
        &format!("--insecure --join {}", cluster.running()),
    );
    assert!(
        cluster.settle(2)["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .any(|node| node["addr"] == address)
    );
    cluster.add("--take 00FF/0001");
    let said = cluster.members[1].process.take().unwrap().refusal();
    assert!(
        said.contains("--take: there is no bucket 00FF/0001"),
        "{said}"
    );
    drop(joiner);
}

/// Every release must open what earlier ones stored. This journal is never to be written again.
#[test]
fn a_journal_in_format_1_opens_whole() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(
        directory.path().join("journal"),
        include_str!("../data/journal-format-1"),
    )
    .unwrap();
    let node = Process::start(&format!(
        "node --listen 127.0.0.1:0 --state-dir {}",
        directory.path().display()
    ));
    let address = node.address("node");
    let status = settle(&address, "", 1);
    let map = verb(&address, "map").unwrap();
    assert_eq!(
        (
            &status["cluster"],
            &status["buckets"],
            &status["nodes"][0]["weight"]
        ),
        (&"5d840a8f88dd976c".into(), &31.into(), &2.5.into())
    );
    assert_eq!(map["buckets"][0]["pinned"], true);
    assert_eq!(Client::connect(&address).set("k", "x"), "STORED");
}
