//! Settings that are wrong without causing an error, which the status and the logs must name.

use crate::support::cluster::{Cluster, Member, verb};
use crate::support::process::{Process, reserve_address};
use crate::support::wait_until;

fn warnings(cluster: &Cluster) -> String {
    cluster.verb("status")["warnings"].to_string()
}

#[test]
fn differing_and_ignored_settings_are_in_the_status_and_the_log() {
    let mut cluster = Cluster::start(2, "--buckets 48");
    let voter = cluster.members[cluster.leader()].addr.clone();
    let two_nodes = warnings(&cluster);
    assert!(
        two_nodes.contains(&format!("cannot survive the loss of {voter}")),
        "{two_nodes}"
    );
    // A node that is given neither --backups nor --buckets, and a split, are no cause for a
    // warning.
    cluster.add("");
    cluster.settle(3);
    cluster.verb(&format!("split --node {voter}"));
    let _same = cluster.proxy();
    assert_eq!(warnings(&cluster), "[]");

    let odd = cluster.add("--backups 2 --buckets 256 --max-item-size 2M --memory 1000000G");
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --max-item-size 4M --cluster {voter}"
    ));
    cluster.settle(4);
    for expected in [
        format!("{odd} has --backups 2, which is ignored: the cluster was founded with 1."),
        format!("{odd} has --buckets 256, which is ignored: the cluster was founded with 48."),
        format!("{odd} has --memory 1000000G, but its machine has only"),
        format!("2M on {odd})"),
        format!("and {odd} has 1000000G at weight 1, so the first evicts"),
        "A proxy on 127.0.0.1 has --max-item-size 4M, and a node has".to_owned(),
    ] {
        wait_until(&expected, || warnings(&cluster).contains(&expected));
        wait_until(&expected, || {
            cluster
                .members
                .iter_mut()
                .any(|member| member.process().log().contains(&expected))
        });
    }
    wait_until("the proxy's warning", || {
        proxy.log().contains("This proxy has --max-item-size 4M")
    });
    assert_eq!(warnings(&cluster).matches("which is ignored").count(), 2);
}

#[test]
fn a_memcached_port_given_as_a_node_is_named() {
    let local = Process::local("");
    let port = local.address("proxy");
    let mut outsider = Cluster::default();
    let advice = "use `hashmask proxy --servers`";
    let error = verb(&port, "status").unwrap_err();
    assert!(
        error.contains("it speaks memcached's protocol") && error.contains(advice),
        "{error}"
    );
    let proxy = Process::start(&format!("proxy --listen 127.0.0.1:0 --cluster {port}"));
    wait_until("the proxy's warning", || proxy.log().contains(advice));
    outsider.members.push(Member::new(
        "127.0.0.1:0".to_owned(),
        &format!("--join {port}"),
    ));
    wait_until("the node's warning", || {
        outsider.members[0]
            .process()
            .log()
            .contains("speaks memcached's protocol")
    });
}

#[test]
fn a_check_fails_while_a_node_that_it_names_has_yet_to_join() {
    let mut cluster = Cluster::start(1, "");
    cluster.verb("status --check");
    let waiting = reserve_address();
    cluster.members.push(Member::new(
        waiting.clone(),
        &format!("--join {}", reserve_address()),
    ));
    let error = cluster.try_verb("status --check").unwrap_err();
    assert!(
        error.contains(&format!("{waiting} is running, but is not a member yet")),
        "{error}"
    );
}
