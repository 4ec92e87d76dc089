//! The JSON API does what `hashmask cluster` does.

use serde_json::json;

use crate::http::Admin;
use crate::support::client::Client;
use crate::support::cluster::{Cluster, verb};
use crate::support::process::Process;

#[test]
fn a_proxys_port_reads_and_changes_the_cluster() {
    let local = Process::local("--buckets 16 --threads 1");
    let admin = Admin::of(&local).once_ready();
    let nodes = local.addresses("node");
    let place = admin.get("/api/locate?key=CustomerDetails%3A45543").json();
    assert_eq!(place["hash"], "91638bc1c82264945dbb5fe8f3985cff");
    assert_eq!(
        place,
        verb(&nodes[0], "locate CustomerDetails:45543").unwrap()
    );
    assert_eq!(
        admin.get("/api/locate?key=a+b").json(),
        verb(&nodes[0], "locate a+b").unwrap()
    );

    let by_name = place["backups"][0]
        .as_str()
        .unwrap()
        .replace("127.0.0.1", "localhost");
    assert_eq!(
        admin
            .post("move", json!({"bucket": "000F/000F", "node": by_name}))
            .json()["settled"],
        true
    );
    let last = || admin.get("/api/map").json()["buckets"][15].clone();
    assert_eq!(
        [&last()["primary"], &last()["pinned"]],
        [&place["backups"][0], &json!(true)]
    );
    admin.post("unpin", json!({"all": true})).json();
    assert_eq!(last()["pinned"], false);

    let before = admin.get("/api/status").json()["buckets"].as_u64().unwrap();
    assert!(
        admin
            .post("split", json!({"bucket": last()["bucket"]}))
            .json()["buckets"]
            .as_u64()
            >= Some(before + 15)
    );
    assert_eq!(
        admin.post("split", json!({"node": nodes[0]})).json()["steps"][0]["step"],
        "split"
    );
    assert!(admin.post("rebalance", json!({"dry_run": true})).json()["steps"].is_array());
    assert_eq!(
        admin.send("POST /api/rebalance", &[], "").json()["settled"],
        true
    );
    let status = admin
        .post("weight", json!({"node": nodes[1], "weight": 0}))
        .json();
    let node = status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .find(|node| node["addr"] == nodes[1])
        .unwrap();
    assert_eq!(node["primaries"], 0);
}

#[test]
fn a_mistaken_call_is_explained_and_changes_nothing() {
    let local = Process::local("--nodes 1 --threads 1");
    let admin = Admin::of(&local).once_ready();
    let node = local.address("node");
    let version = admin.get("/api/status").json()["version"].clone();
    for (verb, body, status, reason) in [
        (
            "move",
            json!({"bucket": "00FF/0001"}),
            400,
            "missing field `node`",
        ),
        (
            "move",
            json!({"bucket": "nine", "node": node}),
            400,
            "is not a bucket",
        ),
        (
            "move",
            json!({"bucket": "00FF/0001", "node": "127.0.0.1:1"}),
            409,
            "no node has the address",
        ),
        (
            "rebalance",
            json!({"dryrun": true}),
            400,
            "unknown field `dryrun`",
        ),
        ("rebalance?dry_run=true", json!({}), 400, "not in the query"),
        ("unpin", json!({}), 400, "either"),
        (
            "split",
            json!({"bucket": "00FF/0001", "node": node}),
            400,
            "either",
        ),
        ("split", json!(["00FF/0001"]), 400, "not a JSON object"),
        (
            "weight",
            json!({"node": node, "weight": -1}),
            400,
            "a weight is",
        ),
        (
            "drain",
            json!({"node": "x".repeat(5000)}),
            413,
            "over 4096 bytes",
        ),
        ("recover", json!({}), 400, "the node to recover from"),
        ("status", json!({}), 405, "GET to read"),
        ("explode", json!({}), 404, "no such path"),
    ] {
        admin.post(verb, body).assert_refused(status, reason);
    }
    admin.get("/api/rebalance").assert_refused(405, "use POST");
    admin.get("/api/locate").assert_refused(400, "name the key");
    admin
        .get(&format!("/api/locate?key={}", "k".repeat(251)))
        .assert_refused(400, "not 251");
    assert_eq!(admin.get("/api/status").json()["version"], version);
}

#[test]
fn a_proxy_with_two_clusters_takes_no_admin_command() {
    let clusters = [(); 2].map(|()| Process::local("--nodes 1 --threads 1"));
    let [first, second] = clusters.each_ref().map(|local| local.address("node"));
    let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
    let pools = format!("[pools.a]\ncluster = ['{first}']\n[pools.b]\ncluster = ['{second}']\n");
    std::fs::write(
        &file,
        format!("[[listeners]]\nlisten = '127.0.0.1:0'\npool = 'a'\n{pools}"),
    )
    .unwrap();
    let proxy = Process::start(&format!(
        "proxy --threads 1 --config {}",
        file.path().display()
    ));
    Admin::of(&proxy)
        .once_ready()
        .post("split", json!({"bucket": "00FF/0001"}))
        .assert_refused(404, "several");
}

#[test]
fn a_node_answers_the_call_that_drains_it_before_it_exits() {
    let mut cluster = Cluster::start(4, "--threads 1");
    let leaving = &mut cluster.members[3];
    let status = Admin::of(leaving.process())
        .post("drain", json!({"node": leaving.addr}))
        .json();
    assert_eq!(status["nodes"].as_array().unwrap().len(), 3);
    assert!(leaving.process().wait().success());
    leaving.kill();

    cluster.members[2].kill();
    cluster.settle(2);
    let forgotten = json!({"node": cluster.members[2].addr});
    let status = Admin::of(cluster.members[0].process())
        .post("forget", forgotten)
        .json();
    assert_eq!(status["nodes"].as_array().unwrap().len(), 2);
}

#[test]
fn a_survivor_without_a_quorum_is_unready_until_it_is_recovered() {
    let mut cluster = Cluster::start(3, "--threads 1");
    let admin = Admin::of(cluster.members[0].process()).once_ready();
    cluster.members.truncate(1);
    crate::support::wait_until("the lease to run out", || {
        admin.get("/readyz").body.contains("no lease")
    });
    assert_eq!(
        [admin.get("/readyz").status, admin.get("/healthz").status],
        [503, 200]
    );
    assert_eq!(admin.post("recover", json!({})).json()["quorum"], true);
    admin.once_ready();
    assert_eq!(
        Client::connect(&cluster.members[0].addr).set("key", "value"),
        "STORED"
    );
}
