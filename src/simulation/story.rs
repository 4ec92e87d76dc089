//! What the fixed stories share: a scripted client, and the check that a story notices its planted fault.

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::hooks::{FAULT, PlantedFault};
use super::world::{Checked, MACHINES, World, addr};
use crate::net::Socket;

pub fn ensure(condition: bool, failure: impl FnOnce() -> String) -> Checked {
    if condition { Ok(()) } else { Err(failure()) }
}

/// The story must fail with the fault, and with these words.
#[track_caller]
pub fn assert_caught(fault: PlantedFault, words: &str, story: impl FnOnce() -> Checked) {
    FAULT.set(Some(fault));
    let outcome = story();
    FAULT.set(None);
    assert!(
        outcome.as_ref().is_err_and(|reason| reason.contains(words)),
        "{fault:?} gave {outcome:?}"
    );
}

impl World {
    /// Sends requests through a proxy, and returns the lines of their replies.
    pub fn ask(&mut self, requests: &str) -> Checked<Vec<String>> {
        let requests = format!("{requests}\r\nmn\r\n");
        let exchange = async move {
            let mut stream = Socket::connect(&addr(MACHINES)).await?;
            stream.write_all(requests.as_bytes()).await?;
            let (mut lines, mut replies) = (BufReader::new(stream).lines(), Vec::new());
            while let Some(line) = lines.next_line().await?.filter(|line| line != "MN") {
                replies.push(line);
            }
            std::io::Result::Ok(replies)
        };
        self.run_job(exchange)?.map_err(|error| error.to_string())
    }
}
