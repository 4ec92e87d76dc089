//! Changing a running proxy's config.

use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::mock::{Behaviour, MockServer};
use crate::support::client::{Client, set_request};
use crate::support::load::Load;
use crate::support::process::reserve_address;
use crate::support::wait_until;
use crate::{ConfiguredProxy, MAIN, SingleNode, pool_of};

/// Each config reaches the same items over other connections, so the load sees any request that is
/// lost, repeated or reordered.
#[test]
fn a_hundred_reloads_under_load_cause_no_error_and_leak_no_connection() {
    let node = SingleNode::start();
    let address = &node.address;
    let other =
        format!("[pools.other]\non-read-error = 'error'\ntimeout = '30s'\ncluster = ['{address}']");
    let configs = [
        pool_of(&[address], ""),
        format!("{MAIN}timeout = '30s'\ncluster = ['{address}']"),
        pool_of(&[address], "failure-limit = 3"),
        pool_of(&[address], &other).replace(
            "pool = 'main'",
            "pool = 'main'\nroutes = { 'incr:' = 'other' }",
        ),
        pool_of(&[address], "timeout = '40s'"),
    ];
    let proxy = ConfiguredProxy::start(&configs[0]);
    let mut client = proxy.client();
    let descriptors = format!("/proc/{}/fd", client.stat("pid"));
    let open_files = || std::fs::read_dir(&descriptors).map_or(0, Iterator::count);
    let load = Load::start(&[(); 2].map(|()| proxy.process.address("proxy")));
    let loaded = open_files();
    for round in 1..=100 {
        proxy.reload(&configs[round % configs.len()]);
    }
    assert_eq!(load.finish(), 0);
    wait_until("old connections to close", || {
        open_files() <= loaded - loaded.min(4)
    });
    let mut direct = Client::connect(address);
    // One for each worker, and this one.
    wait_until("the server to agree", || {
        direct.stat("curr_connections") == 3
    });
    assert_eq!(
        client.stat("total_connections"),
        7,
        "a client had to connect again"
    );
}

#[test]
fn a_request_waits_for_those_before_it_in_the_old_pool() {
    let [old, new] = [(); 2].map(|()| MockServer::start());
    let proxy = ConfiguredProxy::over(&[&old.address], "");
    let mut client = proxy.client();
    let mut other = proxy.client();
    assert_eq!(client.set("key", "1"), "STORED");
    old.state().behaviour = Behaviour::Silent;
    client.send(set_request("key", "2"));
    wait_until("the write to arrive", || old.state().lines.len() == 2);
    proxy.reload(&pool_of(&[&new.address], ""));
    client.send(set_request("key", "3"));
    let mut neighbour = proxy.client();
    assert_eq!(
        [other.set("other", "x"), neighbour.set("other", "x")],
        ["STORED"; 2]
    );
    assert_eq!(new.keys(), ["other"]);
    let connections = old.state().connections.clone();
    for stream in connections.iter() {
        std::io::Write::write_all(&mut &**stream, b"STORED\r\n").unwrap();
    }
    assert_eq!([client.line(), client.line()], ["STORED"; 2]);
    assert_eq!(&*new.state().items["key"], "3");
    wait_until("the old server's connections to close", || {
        old.state().open == 0
    });
}

#[test]
fn a_changed_file_or_a_swapped_link_is_noticed_and_a_bad_one_is_refused() {
    let mocks = [(); 3].map(|()| MockServer::start());
    let proxy = ConfiguredProxy::over(&[&mocks[0].address], "");
    let mut client = proxy.client();
    let mut expect_pool = |index: usize, key: &str| {
        assert_eq!(client.set(key, "x"), "STORED");
        assert!(mocks[index].keys().contains(&key.to_owned()), "{key}");
    };
    proxy.after("applied", || {
        std::fs::write(&proxy.path, pool_of(&[&mocks[1].address], "")).unwrap()
    });
    expect_pool(1, "rewritten");

    // A ConfigMap's file is a link through `..data`, which is itself a link that is swapped.
    let root = proxy.directory.path();
    let point = |name: &str, target: &str| {
        symlink(target, root.join("link")).unwrap();
        std::fs::rename(root.join("link"), root.join(name)).unwrap();
    };
    for (version, index) in [("first", 0), ("second", 2)] {
        std::fs::create_dir(root.join(version)).unwrap();
        std::fs::write(
            root.join(version).join("config"),
            pool_of(&[&mocks[index].address], ""),
        )
        .unwrap();
        proxy.after("applied", || {
            point("..data", version);
            point("config", "..data/config");
        });
        expect_pool(index, version);
    }

    proxy.after("refused", || {
        proxy.write(&pool_of(&[&mocks[0].address], "rehsh = true"))
    });
    wait_until("the cause in the log", || {
        proxy.process.log().contains("did you mean \"rehash\"")
    });
    let taken = format!("[[listeners]]\nlisten = '{}'\n", mocks[0].address);
    proxy.after("refused", || {
        proxy.write(&pool_of(&[&mocks[0].address], &taken))
    });
    proxy.after("refused", || std::fs::remove_file(&proxy.path).unwrap());
    proxy.after("refused", || proxy.process.signal(Signal::HUP));
    expect_pool(2, "still");
}

#[test]
fn listeners_and_limits_come_and_go() {
    let mock = MockServer::start();
    let extra = reserve_address();
    let plain = pool_of(&[&mock.address], "");
    let proxy = ConfiguredProxy::start(&plain);
    let mut client = proxy.client();
    proxy.reload(&format!(
        "max-item-size = '1K'\nmax-connections = 2\n{plain}[[listeners]]\nlisten = '{extra}'"
    ));
    let mut second = Client::connect(&extra);
    assert_eq!(second.set("key", "x"), "STORED");
    assert_eq!(proxy.client().line(), "ERROR Too many open connections");
    assert_eq!(
        client.set("key", &"v".repeat(2000)),
        "SERVER_ERROR object too large for cache"
    );

    proxy.reload(&plain);
    assert_eq!(second.line(), "");
    wait_until("the port to close", || {
        std::net::TcpStream::connect(&extra).is_err()
    });
    assert_eq!(client.set("key", &"v".repeat(2000)), "STORED");
}
