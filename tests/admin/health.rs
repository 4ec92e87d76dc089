//! What /readyz says as processes come and go.

use rustix::process::Signal;

use crate::http::Admin;
use crate::support::client::Client;
use crate::support::cluster::{Cluster, Member};
use crate::support::process::{Process, reserve_address};
use crate::support::wait_until;

#[test]
fn a_proxy_is_ready_once_it_has_a_map_and_stays_so_without_the_cluster() {
    let node = reserve_address();
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --threads 1 --cluster {node}"
    ));
    let admin = Admin::of(&proxy);
    assert_eq!(
        [admin.get("/readyz").status, admin.get("/healthz").status],
        [503, 200]
    );
    admin.get("/api/status").assert_refused(503, &node);
    let mut member = Member::new(node, "--threads 1");
    let admin = admin.once_ready();
    member.kill();
    assert_eq!(admin.get("/readyz").status, 200);
}

#[test]
fn a_node_is_unready_while_its_buckets_arrive_and_its_peers_stay_ready() {
    // At this rate the copying cannot end within the test.
    let mut cluster = Cluster::start(1, "--threads 1 --move-rate 1K");
    let founder = Admin::of(cluster.members[0].process()).once_ready();
    Client::connect(&cluster.members[0].addr).fill("key", 2000, 1000);
    cluster.add("--threads 1");
    let joiner = Admin::of(cluster.members[1].process());
    wait_until("the joiner's lease", || {
        joiner.get("/readyz").body.contains("has not settled")
    });
    wait_until("a bucket to be copied", || {
        cluster.verb("status")["totals"]["copies"] != 0
    });
    assert_eq!(
        [founder.get("/readyz").status, joiner.get("/readyz").status],
        [200, 503]
    );
    assert_eq!(
        cluster.members[1].process().metric(&["hashmask_ready"]),
        0.0
    );
}

#[test]
fn a_node_that_is_handing_over_is_unready() {
    // With no backups it has to copy its buckets away, which at this rate outlasts the test.
    let mut cluster = Cluster::start(2, "--threads 1 --backups 0 --move-rate 1K");
    let proxy = cluster.proxy();
    Client::connect(&proxy.address("proxy")).fill("key", 2000, 1000);
    let admin = Admin::of(cluster.members[1].process()).once_ready();
    cluster.members[1].process().signal(Signal::TERM);
    wait_until("the process to turn unready", || {
        admin.get("/readyz").body.contains("shutting down")
    });
    assert_eq!(admin.get("/healthz").status, 200);
}

#[test]
fn a_proxy_that_is_shutting_down_is_unready_while_it_still_serves() {
    let local = Process::local("--nodes 1 --threads 1 --shutdown-delay 1h");
    let admin = Admin::of(&local).once_ready();
    local.signal(Signal::TERM);
    wait_until("the process to turn unready", || {
        admin.get("/readyz").status == 503
    });
    assert_eq!(
        Client::connect(&local.address("proxy")).set("key", "value"),
        "STORED"
    );
}
