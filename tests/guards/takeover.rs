//! A new proxy taking over an old one's ports.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use rustix::process::Signal;

use crate::fixtures::{Files, ask, assert_says, await_log, connect, probe, proxy};
use crate::support::process::{Process, reserve_address};
use crate::support::wait_until;

#[test]
fn no_connection_is_refused_or_reset_through_three_takeovers() {
    let files = Files::new();
    let node = files.node("");
    let tcp = reserve_address();
    let admin = reserve_address();
    let unix = files.path("cache.sock");
    let pool = format!(
        "[pools.main]\ncluster = ['{}']\ntimeout = '20s'\n",
        node.address("node")
    );
    let config = files.write(
        "config.toml",
        &format!("{pool}[[listeners]]\nlisten = '{tcp}'\n[[listeners]]\nlisten = '{unix}'"),
    );
    let start = || {
        Process::start(&format!(
            "proxy --config {config} --admin {admin} --takeover {}",
            files.path("next.sock")
        ))
    };
    let mut current = start();
    let set = "set key 0 0 1\r\nv\r\n";
    let stop = Arc::new(AtomicBool::new(false));
    assert_eq!(ask(&mut connect(&tcp), set).unwrap(), "STORED");
    let socket = unix.clone();
    let port = admin.clone();
    let requests: [Box<dyn Fn() + Send>; 3] = [
        Box::new(move || assert_eq!(ask(&mut connect(&tcp), set).unwrap(), "STORED")),
        Box::new(move || {
            assert_eq!(
                ask(&mut UnixStream::connect(&socket).unwrap(), set).unwrap(),
                "STORED"
            )
        }),
        Box::new(move || assert_eq!(probe(&port), "200")),
    ];
    let clients = requests.map(|request| {
        let stop = stop.clone();
        let count = Arc::new(AtomicU64::new(0));
        let counted = count.clone();
        let repeat_until_stopped = move || {
            while !stop.load(Relaxed) {
                request();
                counted.fetch_add(1, Relaxed);
                // Leaves ports for other tests.
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        };
        (count, std::thread::spawn(repeat_until_stopped))
    });
    for _ in 0..3 {
        let mut old = std::mem::replace(&mut current, start());
        assert!(old.wait().success());
        for (count, thread) in &clients {
            let goal = count.load(Relaxed) + 20;
            wait_until("requests to the new proxy", || {
                count.load(Relaxed) > goal || thread.is_finished()
            });
        }
    }
    stop.store(true, Relaxed);
    for (_, thread) in clients {
        thread.join().unwrap();
    }
    assert_eq!(
        std::fs::metadata(files.path("next.sock"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    current.signal(Signal::TERM);
    assert!(current.wait().success());
    assert!(!Path::new(&unix).exists() && !Path::new(&files.path("next.sock")).exists());
}

#[test]
fn a_successor_that_fails_or_is_not_ready_leaves_the_old_proxy_serving() {
    let files = Files::new();
    let node = files.node("");
    let path = files.path("cache.sock");
    let cluster = node.address("node");
    let flags = format!("--listen {path} --takeover {}", files.path("next.sock"));
    let mut old = proxy(&cluster, &flags);
    let set = || {
        ask(
            &mut UnixStream::connect(&path).unwrap(),
            "set key 0 0 1\r\nv\r\n",
        )
        .unwrap()
    };
    assert_says(
        proxy(&cluster, &format!("{flags} --admin {cluster}")).refusal(),
        "is in use",
    );
    await_log(&old, "gave up; carrying on");
    std::thread::scope(|scope| {
        let unready =
            scope.spawn(|| proxy(&cluster, &format!("{flags} {}", files.secret_flag())).refusal());
        wait_until("the successor to give up", || {
            assert_eq!(set(), "STORED");
            unready.is_finished()
        });
        assert_says(unready.join().unwrap(), "so the old proxy goes on serving");
    });
    assert_eq!(set(), "STORED");
    let _new = proxy(&cluster, &flags);
    assert!(old.wait().success());
    assert_eq!(set(), "STORED");
}

#[test]
fn a_port_in_use_is_an_error_unless_both_ask_for_a_takeover() {
    let files = Files::new();
    let node = files.node("");
    let takeover = format!("--takeover {}", files.path("next.sock"));
    for (old, new) in [("", takeover.as_str()), (takeover.as_str(), "")] {
        let old = proxy(&node.address("node"), old);
        let new = proxy(
            &node.address("node"),
            &format!("--listen {} {new}", old.address("proxy")),
        );
        assert_says(new.refusal(), "is in use");
    }
}
