//! What clients make a process hold is counted, and is met with back-pressure before anyone is
//! closed.

use std::io::Write;
use std::sync::RwLock;
use std::thread;

use rustix::process::Signal;

use crate::setup::{AccessPath, MIB, Setup, filled_set, next_value, sizes, store};
use crate::support::client::Client;
use crate::support::wait_until;

/// The limit on buffers, one large request over it, and the process itself.
const MAX_RESIDENT: u64 = 640 * MIB;

fn connect_many(setup: &Setup, count: usize) -> Vec<Client> {
    hashmask::internals::net::raise_file_limit();
    (0..count).map(|_| setup.client()).collect()
}

#[test]
fn unread_replies_do_not_keep_the_buffers_that_they_came_in() {
    for path in AccessPath::PROXIED {
        let setup = Setup::start(path, "--threads 1");
        let mut reader = setup.client();
        let mut idlers = connect_many(&setup, 20);
        store(&mut reader, "small", b's', 9000);
        store(&mut reader, "large", b'l', 130_000);
        for _ in 0..700 {
            for group in idlers.chunks_mut(4) {
                for idler in group.iter_mut() {
                    idler.send("get small\r\n");
                }
                reader.send("get large\r\n");
                assert_eq!(sizes(&mut reader), [130_000]);
            }
        }
        assert!(setup.peak_resident() < 150 * MIB);
        for _ in 0..700 {
            assert_eq!(sizes(&mut idlers[0]), [9000]);
        }
        assert_eq!(setup.shed(), 0);
    }
}

#[test]
fn thousands_of_clients_with_a_long_get_each_are_all_answered() {
    for path in AccessPath::ALL {
        let setup = Setup::start(path, "--threads 2");
        let key = "k".repeat(240);
        store(&mut setup.client(), &key, b'v', 10);
        let start = format!("get{}", format!(" {}", "m".repeat(240)).repeat(40));
        let mut clients = connect_many(&setup, 3000);
        let read_before = setup.front().metric(&["read_bytes_total"]);
        // Their lines are all unfinished at once, and each is too long to be copied out of its
        // buffer at first.
        for client in clients.iter_mut() {
            client.send(&start);
        }
        let read = || setup.front().metric(&["read_bytes_total"]) - read_before;
        wait_until("all to be read", || {
            read() >= (3000 * start.len()) as f64 || setup.shed() > 0
        });
        wait_until("each to count for about what it sent", || {
            (25..64).contains(&(setup.buffered() / MIB))
        });
        for client in clients.iter_mut() {
            client.send(format!(" {key}\r\n"));
        }
        for client in clients.iter_mut() {
            assert_eq!(sizes(client), [10]);
        }
        assert_eq!(setup.shed(), 0);
    }
}

#[test]
fn a_value_may_be_larger_than_a_threads_share_of_the_limit() {
    for path in AccessPath::ALL {
        let setup = Setup::start(path, "--threads 16 --max-item-size 64M");
        let mut client = setup.client();
        let request = filled_set("key", b'v', 50_000_000);
        let (most, end) = request.split_at(request.len() - 1);
        client.send(most);
        wait_until("the value to be counted", || setup.buffered() >= 50_000_000);
        client.send(end);
        assert_eq!(client.line(), "STORED");
        client.send("get key key\r\n");
        assert_eq!(sizes(&mut client), [50_000_000; 2]);
        assert_eq!(setup.shed(), 0);
    }
}

#[test]
fn writers_wait_their_turn_when_their_values_together_are_over_the_limit() {
    const SIZE: usize = 20 << 20;
    let request = filled_set("key", b'v', SIZE);
    for path in [AccessPath::Stock, AccessPath::Node] {
        let setup = Setup::with_memory(path, "--threads 2 --max-item-size 32M", "64M");
        store(&mut setup.client(), "key", b'v', 1);
        let mut clients = connect_many(&setup, 40);
        let (last, unfinished) = request.split_last().unwrap();
        let may_finish = RwLock::new(());
        thread::scope(|scope| {
            let not_yet = may_finish.write().unwrap();
            for client in &mut clients {
                scope.spawn(|| {
                    client.send(unfinished);
                    drop(may_finish.read());
                    client.send([*last]);
                    assert_eq!(client.line(), "STORED");
                });
            }
            wait_until("the buffers to reach their limit", || {
                setup.buffered() >= 384 * MIB
            });
            assert!(setup.buffered() < 512 * MIB);
            let mut other = setup.client();
            other.send("get key\r\n");
            assert_eq!(sizes(&mut other), [1]);
            drop(not_yet);
        });
        assert_eq!(setup.shed(), 0);
        assert!(setup.peak_resident() < MAX_RESIDENT);
    }
}

#[test]
fn writes_for_a_frozen_server_fill_no_more_than_the_limit() {
    let setup = Setup::with_memory(AccessPath::Stock, "--threads 2", "64M");
    store(&mut setup.client(), "key", b'v', 1);
    let mut clients = connect_many(&setup, 340);
    let request = filled_set("key", b'v', 1_000_000);
    setup.node().signal(Signal::STOP);
    thread::scope(|scope| {
        for client in &mut clients {
            scope.spawn(|| {
                for _ in 0..3 {
                    client.send(&request);
                }
                for _ in 0..3 {
                    assert_eq!(client.line(), "STORED");
                }
            });
        }
        // One write of each client is taken in any case. How many more are depends on the order
        // that they come in.
        wait_until("the writes to pile up", || setup.buffered() >= 300 * MIB);
        setup.node().signal(Signal::CONT);
    });
    assert_eq!(setup.shed(), 0);
    assert!(setup.peak_resident() < MAX_RESIDENT);
}

#[test]
fn clients_that_never_read_are_closed_at_the_limit_and_one_that_reads_is_not() {
    const SIZE: usize = 20 << 20;
    for path in AccessPath::ALL {
        let setup = Setup::start(path, "--threads 2 --max-item-size 32M");
        let mut reader = setup.client();
        store(&mut reader, "small", b's', SIZE / 2);
        store(&mut reader, "large", b'l', SIZE);
        let mut idlers = connect_many(&setup, 40);
        for idler in idlers.iter_mut() {
            idler.send("get large\r\n");
        }
        wait_until("clients to be closed", || {
            reader.send("get small\r\n");
            assert_eq!(sizes(&mut reader), [SIZE / 2]);
            setup.shed() > 0 && setup.buffered() < 384 * MIB
        });
        assert!(setup.shed() < 40, "those that fit were closed too");
        assert!(setup.peak_resident() < MAX_RESIDENT);
    }
}

/// The small values open the window wide, so all of the large ones are asked for at once.
#[test]
fn large_values_behind_small_ones_are_not_held_for_a_client_that_reads_late() {
    for (path, size) in [(AccessPath::Stock, 500_000), (AccessPath::Cluster, 100_000)] {
        let setup = Setup::start(path, "--threads 1");
        let mut late = setup.client();
        let mut other = setup.client();
        store(&mut other, "small", b's', 10);
        for number in 0..10 {
            store(&mut other, &format!("large{number}"), b'0' + number, size);
        }
        let large: String = (0..400)
            .map(|number| format!(" large{}", number % 10))
            .collect();
        let small = " small".repeat(if path == AccessPath::Stock { 100 } else { 0 });
        // The reads of this key have a write behind them, and must not be repeated after it.
        late.send(format!(
            "get{small}{large}\r\nset large3 0 0 3\r\nnnn\r\nget large3\r\n"
        ));
        wait_until("replies to be dropped for a refetch", || {
            setup.front().metric(&["refetches_total"]) >= 250.0
        });
        other.send("get small\r\n");
        assert_eq!(sizes(&mut other), [10]);
        assert!(setup.peak_resident() < 100 * MIB);

        for _ in 0..small.len() / 6 {
            assert_eq!(next_value(&mut late).unwrap().2, 10);
        }
        for number in (0..10).cycle().take(400) {
            assert_eq!(
                next_value(&mut late),
                Some((format!("large{number}"), b'0' + number, size))
            );
        }
        assert_eq!([late.line(), late.line()], ["END", "STORED"]);
        assert_eq!(sizes(&mut late), [3]);
    }
}

#[test]
fn a_read_that_is_fetched_again_is_no_newer_than_the_reads_of_its_key_that_follow() {
    let setup = Setup::start(AccessPath::Stock, "--threads 1");
    let mut late = setup.client();
    let mut other = setup.client();
    store(&mut other, "small", b's', 10);
    store(&mut other, "large", b'a', 500_000);
    let request = format!("get{}{}\r\n", " small".repeat(100), " large".repeat(300));
    late.0.get_mut().write_all(request.as_bytes()).unwrap();
    wait_until("replies to be dropped for a refetch", || {
        setup.front().metric(&["refetches_total"]) > 0.0
    });
    store(&mut other, "large", b'b', 500_000);
    let read: Vec<u8> = std::iter::from_fn(|| next_value(&mut late))
        .skip(100)
        .map(|(_, byte, _)| byte)
        .collect();
    assert!(
        read.is_sorted() && (read.len(), read[0], read[299]) == (300, b'a', b'b'),
        "{read:?}"
    );
}

#[test]
fn slow_writers_count_only_for_what_they_have_sent() {
    for path in [AccessPath::Stock, AccessPath::Node] {
        let setup = Setup::start(path, "--threads 1");
        let mut slow = connect_many(&setup, 600);
        let request = filled_set("key", b'v', 1_000_000);
        for piece in [0..5000, 5000..10_000] {
            for client in slow.iter_mut() {
                client.send(&request[piece.clone()]);
            }
            let sent = (slow.len() * piece.end) as f64;
            wait_until("all to be read", || {
                setup.front().metric(&["read_bytes_total"]) >= sent
            });
        }
        store(&mut setup.client(), "other", b'v', 20_000);
        assert!(setup.buffered() < 64 * MIB && setup.shed() == 0);
    }
}

#[test]
fn a_meta_get_behind_a_dropped_reply_keeps_its_win() {
    let setup = Setup::start(AccessPath::Stock, "--threads 1");
    let mut direct = Client::connect(&setup.node().address("node"));
    let mut late = setup.client();
    store(&mut direct, "large", b'l', 1_000_000);
    store(&mut direct, "stale", b's', 5000);
    assert_eq!(direct.ask("md stale I"), "HD");
    store(&mut late, "small", b's', 10);
    late.send(format!(
        "get{}\r\nget stale\r\nmg stale s\r\n",
        " large".repeat(30)
    ));
    wait_until("replies to be dropped for a refetch", || {
        setup.front().metric(&["refetches_total"]) >= 10.0
    });
    assert_eq!([sizes(&mut late).len(), sizes(&mut late).len()], [30, 1]);
    assert_eq!(late.line(), "HD s5000 X W");
}
