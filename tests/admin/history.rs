//! What the status page shows of the past: recent changes, and each node's count of requests.

use serde_json::{Value, json};

use crate::http::Admin;
use crate::support::client::Client;
use crate::support::cluster::{Cluster, column};
use crate::support::{wait_for, wait_until};

/// Waits for a change with all of `fields`, and returns its place in the list.
#[track_caller]
fn await_change(admin: &Admin, fields: &Value) -> usize {
    let fits = |change: &Value| {
        fields
            .as_object()
            .unwrap()
            .iter()
            .all(|(name, value)| change[name] == *value)
    };
    wait_for(&format!("the change {fields}"), || {
        admin.get("/api/changes").json()["changes"]
            .as_array()
            .unwrap()
            .iter()
            .position(fits)
    })
}

#[test]
fn nodes_and_proxies_keep_changes_from_before_anyone_asked() {
    let mut cluster = Cluster::start(2, "--threads 1 --buckets 16");
    let proxy = cluster.proxy();
    let admins =
        [Admin::of(&proxy), Admin::of(cluster.members[0].process())].map(Admin::once_ready);
    // A history starts a moment after its process has a map.
    let mut holders = cluster.members.iter().cycle();
    wait_until("both histories to start", || {
        cluster.verb(&format!("move 000F/0000 {}", holders.next().unwrap().addr));
        admins
            .iter()
            .all(|admin| admin.get("/api/changes").json()["changes"] != json!([]))
    });
    // Changes within a second of each other are merged, so each is awaited before the next.
    let await_in_all = |fields: &Value| admins.each_ref().map(|admin| await_change(admin, fields));

    let added = cluster.add("--threads 1");
    cluster.settle(3);
    let joined = json!({"change": "joined", "node": added});
    await_in_all(&joined);
    await_in_all(&json!({"change": "moved", "node": added}));
    cluster.verb("split 000F/0003");
    await_in_all(&json!({"change": "split", "bucket": "000F/0003", "buckets": 1}));
    cluster.verb(&format!("drain {added}"));
    let left = await_in_all(&json!({"change": "left", "node": added}));
    assert!(
        left.iter()
            .zip(await_in_all(&joined))
            .all(|(left, joined)| *left < joined),
        "newest first"
    );

    for member in cluster.members.iter_mut() {
        member.kill();
    }
    await_change(&admins[0], &joined);
}

#[test]
fn the_nodes_requests_add_up_to_the_proxys_through_a_move() {
    let cluster = Cluster::start(3, "--threads 2 --buckets 16");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    for index in 0..100 {
        assert_eq!(client.set(&format!("key:{index}"), "value"), "STORED");
    }
    let place = cluster.verb("locate key:0");
    cluster.verb(&format!(
        "move {} {}",
        place["bucket"].as_str().unwrap(),
        place["backups"][0].as_str().unwrap()
    ));
    for index in 0..200 {
        client.get(&format!("key:{index}"));
    }
    let requests = column(&cluster.verb("status"), "requests");
    assert!(requests.iter().all(|count| *count > 0), "{requests:?}");
    assert_eq!(requests.iter().sum::<u64>(), 300);
    assert_eq!(proxy.metric(&["proxy_requests_total"]), 300.0);
}
