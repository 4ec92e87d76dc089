//! Limits and deadlines for silent, trickling and idle connections, and for file descriptors.

use std::io::Write;
use std::net::TcpStream;

use crate::fixtures::{Files, ask, connect, proxy, read_until_closed, settle};
use crate::support::client::Client;
use crate::support::process::Process;
use crate::support::wait_until;

const TOO_MANY: &str = "ERROR Too many open connections";

/// Each server, and its address.
fn servers(files: &Files, options: &str) -> Vec<(Process, String)> {
    let node = files.node(options);
    let address = node.address("node");
    settle(&address, "", 1);
    let proxy = proxy(&address, options);
    let proxy_address = proxy.address("proxy");
    vec![(node, address), (proxy, proxy_address)]
}

/// Sends one byte after another until the connection is closed.
fn trickle(mut stream: TcpStream) {
    wait_until("a trickling connection to be closed", || {
        stream.write_all(b"x").is_err()
    });
}

#[test]
fn a_connection_that_does_not_finish_its_login_is_closed() {
    let files = Files::new();
    let flags = format!(
        "{} --auth-file {}",
        files.secret_flag(),
        files.write("users", "a:b")
    );
    let node = files.node(&format!("{flags} --login-timeout 1s"));
    let [mut silent, mut peer, client] = [(); 3].map(|()| connect(&node.address("node")));
    peer.write_all(&[0xF7, 0xFF, 0x0F, 0, 0]).unwrap();
    trickle(client);
    trickle(peer);
    assert_eq!(read_until_closed(&mut silent), "");
    assert_eq!(node.metric(&["refusals_total", "deadline"]), 3.0);
}

#[test]
fn connections_without_a_login_do_not_count_against_a_proxys_limit_and_are_closed() {
    let files = Files::new();
    let flags = format!(
        "--auth-file {} --max-connections 1 --login-timeout 2s",
        files.write("users", "a:b")
    );
    let node = files.node("");
    let proxy = proxy(&node.address("node"), &flags);
    let [mut silent, trickling] = [(); 2].map(|()| connect(&proxy.address("proxy")));
    let mut client = Client::connect(&proxy.address("proxy"));
    assert_eq!(
        [client.set("login", "a b"), client.ask("mn")],
        ["STORED", "MN"]
    );
    trickle(trickling);
    assert_eq!(
        (read_until_closed(&mut silent), client.ask("mn")),
        (String::new(), "MN".to_owned())
    );
}

#[test]
fn a_half_sent_request_has_a_deadline_and_an_idle_client_none() {
    let files = Files::new();
    for (_, address) in &servers(&files, "--read-timeout 300ms --login-timeout 1s") {
        let mut silent = Client::connect(address);
        let mut idle = Client::connect(address);
        assert_eq!(idle.set("key", "value"), "STORED");
        for start in ["get ", "set key 0 0 100000\r\n"] {
            let mut stream = connect(address);
            stream.write_all(start.as_bytes()).unwrap();
            trickle(stream);
        }
        for start in ["get ke", "set other 0 0 5000000\r\nis skipped"] {
            let mut stream = connect(address);
            stream.write_all(start.as_bytes()).unwrap();
            read_until_closed(&mut stream);
        }
        assert_eq!(
            [idle.get("key").unwrap(), silent.get("key").unwrap()],
            ["value", "value"]
        );
    }
}

#[test]
fn an_idle_timeout_closes_only_the_idle() {
    let files = Files::new();
    for (_, address) in &servers(&files, "--idle-timeout 2s") {
        let mut busy = Client::connect(address);
        let mut idle = connect(address);
        let mut silent = connect(address);
        ask(&mut idle, "version\r\n").unwrap();
        let closed = std::thread::spawn(move || {
            [read_until_closed(&mut idle), read_until_closed(&mut silent)]
        });
        wait_until("the idle to be closed", || {
            assert_eq!(busy.ask("version"), "VERSION 1.6.45");
            closed.is_finished()
        });
        assert_eq!(
            (closed.join().unwrap(), busy.get("key")),
            (Default::default(), None)
        );
    }
}

#[test]
fn silent_connections_count_against_a_nodes_limit_and_peers_still_get_in() {
    let files = Files::new();
    let node = files.node("--max-connections 4");
    let address = node.address("node");
    let mut silent: Vec<_> = (0..4).map(|_| connect(&address)).collect();
    assert_eq!(
        read_until_closed(&mut connect(&address)).trim_end(),
        TOO_MANY
    );
    assert_eq!(Client::connect(&address).ask("version"), TOO_MANY);
    settle(&address, "", 1);
    assert_eq!(
        ask(&mut silent[0], "version\r\n").unwrap(),
        "VERSION 1.6.45"
    );
    silent.clear();
    wait_until("a connection to be accepted again", || {
        ask(&mut connect(&address), "mn\r\n").is_ok_and(|reply| reply == "MN")
    });
}

#[cfg(target_os = "linux")]
mod descriptors {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    use super::*;

    fn limit(pid: u64, files: u64) {
        let limit = Rlimit {
            current: Some(files),
            maximum: Some(256),
        };
        prlimit(Pid::from_raw(pid as i32), Resource::Nofile, limit).unwrap();
    }

    #[test]
    fn clients_are_shed_while_the_cluster_goes_on_and_then_served_again() {
        let files = Files::new();
        let servers = servers(&files, "");
        let node = &servers[0].1;
        let mut joiners = Vec::new();
        for (server, address) in &servers {
            let mut early = Client::connect(address);
            limit(early.stat("pid"), 256);
            let mut flood: Vec<_> = (0..300).map(|_| connect(address)).collect();
            assert_eq!(
                read_until_closed(flood.last_mut().unwrap()).trim_end(),
                TOO_MANY
            );
            assert!(server.metric(&["refusals_total", "files"]) > 0.0);
            // A new member needs connections both ways, and the log on disk.
            joiners.push(files.node(&format!("--join {node} --weight 0")));
            settle(node, "", 1 + joiners.len());
            assert_eq!(early.set("key", "value"), "STORED");
            flood.clear();
            wait_until("a connection to be accepted again", || {
                ask(&mut connect(address), "mn\r\n").is_ok_and(|reply| reply == "MN")
            });
        }
    }

    #[test]
    fn silent_connections_cannot_lock_out_a_caller_with_the_secret() {
        let files = Files::new();
        let flags = format!(
            "{} --auth-file {}",
            files.secret_flag(),
            files.write("users", "a:b")
        );
        let node = files.node(&format!("{flags} --login-timeout 1h"));
        let mut client = Client::connect(&node.address("node"));
        assert_eq!(client.set("login", "a b"), "STORED");
        limit(client.stat("pid"), 256);
        let mut flood: Vec<_> = (0..300).map(|_| connect(&node.address("node"))).collect();
        assert_eq!(read_until_closed(&mut flood[0]), "");
        let _joiner = files.node(&format!("--join {} {flags}", node.address("node")));
        settle(&node.address("node"), &files.secret_flag(), 2);
    }

    #[test]
    fn with_no_descriptor_left_a_new_connection_is_closed_at_once() {
        let files = Files::new();
        let node = files.node("");
        let address = node.address("node");
        settle(&address, "", 1);
        let mut early = Client::connect(&address);
        let pid = early.stat("pid");
        let is_free =
            |number: &u64| std::fs::read_link(format!("/proc/{pid}/fd/{number}")).is_err();
        limit(pid, (0..).find(is_free).unwrap());
        assert_eq!(
            read_until_closed(&mut connect(&address))
                .replace(TOO_MANY, "")
                .trim_end(),
            ""
        );
        assert_eq!(early.set("key", "value"), "STORED");
        limit(pid, 256);
        assert_eq!(Client::connect(&address).get("key").unwrap(), "value");
    }
}
