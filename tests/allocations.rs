//! A steady `get` allocates nothing in the proxy. Its own binary, since it replaces the allocator.
#![allow(unsafe_code)]

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashmask::internals::net::Listener;
use hashmask::internals::proxy::{OnReadError, Proxy, Settings};
use hashmask::internals::runtime::Workers;
use support::client::Client;
use support::cluster::Cluster;

struct Counting;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static IS_WORKER: Cell<bool> = const { Cell::new(false) };
}

// SAFETY: every call is passed to the system's allocator unchanged. `realloc` goes through `alloc`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(IS_WORKER.get().into(), Relaxed);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[tokio::test]
async fn a_steady_get_allocates_nothing() {
    let cluster = Cluster::start(3, "--buckets 16");
    let listener = Listener::bind(&"127.0.0.1:0".parse().unwrap())
        .await
        .unwrap();
    let address = listener.address().unwrap().to_string();
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    workers.spawn(async { IS_WORKER.set(true) }).detach();
    let settings = Settings {
        cluster: vec![cluster.members[0].addr.clone()],
        timeout: Duration::from_secs(20),
        on_read_error: OnReadError::Error,
        max_item: 1 << 20,
        max_connections: 10,
        busy_poll: Duration::from_micros(50),
    };
    let _proxy = Proxy::start(listener, settings, &workers);
    let measure = move || {
        let mut client = Client::connect(&address);
        let small = client.fill("small", 32, 256);
        let large = client.fill("large", 1, 64 << 10);
        let pipeline: String = small.iter().map(|key| format!("get {key}\r\n")).collect();
        let mut allocations_in_2000_gets = || {
            let before = ALLOCATIONS.load(Relaxed);
            for _ in 0..30 {
                assert_eq!(
                    client.count(&small[..1]) + client.count(&large) + client.count(&small),
                    34
                );
                client.send(&pipeline);
                for _ in 0..32 {
                    assert_eq!(client.values().unwrap().len(), 1);
                }
            }
            ALLOCATIONS.load(Relaxed) - before
        };
        // Buffers grow until each has met its largest use, which depends on the order that replies
        // come in.
        let rounds: Vec<u64> = (0..20).map(|_| allocations_in_2000_gets()).collect();
        assert!(rounds[0] > 0, "the counter sees nothing");
        assert!(
            rounds.contains(&0) && rounds[10..].iter().sum::<u64>() < 30,
            "{rounds:?}"
        );
    };
    tokio::task::spawn_blocking(measure).await.unwrap();
}
