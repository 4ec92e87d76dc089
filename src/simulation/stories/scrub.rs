//! The pace of a scrub, on a clock that stands still while the machine is busy.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::time::Instant;
use turmoil::net::TcpListener;

use crate::config::StockConfig;
use crate::stock::Scrub;

const KEYS: u64 = 1000;

/// A stock server that lists its keys and confirms every delete, for one connection.
async fn run_server() -> turmoil::Result {
    let listener = TcpListener::bind("0.0.0.0:11211").await?;
    let (socket, _) = listener.accept().await?;
    let mut lines = BufReader::new(socket).lines();
    while let Some(line) = lines.next_line().await? {
        let reply = if line.starts_with("lru_crawler") {
            let listing = (0..KEYS).map(|number| format!("key={number}-key exp=-1\n"));
            listing.collect::<String>() + "END\r\n"
        } else if line == "stats" {
            "STAT lru_crawler_running 0\r\nEND\r\n".to_owned()
        } else {
            "DELETED\r\n".to_owned()
        };
        lines.get_mut().write_all(reply.as_bytes()).await?;
    }
    Ok(())
}

#[test]
fn a_scrub_deletes_at_the_rate_that_is_asked() {
    // One rate is below the size of a full batch, and one is above it.
    for rate in [30, 250] {
        let mut sim = turmoil::Builder::new()
            .simulation_duration(Duration::from_secs(60))
            .max_message_latency(Duration::from_millis(1))
            .tcp_capacity(4096)
            .build();
        sim.host("old", run_server);
        sim.host("new", run_server);
        sim.client("operator", async move {
            let servers = StockConfig::from_list(&["old:11211", "new:11211"])?;
            let scrub = Scrub::new(&servers).await;
            let started = Instant::now();
            let deleted = scrub.delete_strays(0, rate, |_| {}).await?.deleted;
            assert!((KEYS / 4..KEYS).contains(&deleted), "{deleted} were strays");
            let due = Duration::from_secs(deleted) / rate;
            let took = started.elapsed();
            let is_on_pace = due <= took && took < due + Duration::from_millis(100);
            assert!(
                is_on_pace,
                "{deleted} deletes at {rate} a second took {took:?}"
            );
            Ok(())
        });
        sim.run().unwrap();
    }
}
