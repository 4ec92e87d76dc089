//! A relay in front of a node that can hold back requests, and slow down either direction.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, mpsc};
use std::thread;
use std::time::Duration;

/// Each key that is to be counted starts with this. No other traffic has it.
pub const MARK: &str = "~far~";

#[derive(Default)]
pub struct RelayState {
    /// How many marks have come towards the node, and how many of them may pass. `None` lets all
    /// pass.
    pub seen: usize,
    pub allowed: Option<usize>,
    /// Spent on each 64 KiB, in either direction.
    pub pause: Duration,
    is_stopped: bool,
}

#[derive(Default)]
struct Control {
    state: Mutex<RelayState>,
    changed: Condvar,
}

pub struct Relay {
    pub address: String,
    shared: Arc<Control>,
}

impl Relay {
    pub fn start(node: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            address: listener.local_addr().unwrap().to_string(),
            shared: Arc::default(),
        };
        let shared = relay.shared.clone();
        thread::spawn(move || {
            for near in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.state.lock().unwrap().is_stopped)
            {
                if let Ok(far) = TcpStream::connect(&node) {
                    forward(
                        near.try_clone().unwrap(),
                        far.try_clone().unwrap(),
                        shared.clone(),
                        true,
                    );
                    forward(far, near, shared.clone(), false);
                }
            }
        });
        relay
    }

    pub fn state(&self) -> MutexGuard<'_, RelayState> {
        self.shared.state.lock().unwrap()
    }

    pub fn allow(&self, allowed: Option<usize>) {
        self.state().allowed = allowed;
        self.shared.changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state().is_stopped = true;
        self.allow(None);
        let _ = TcpStream::connect(&self.address);
    }
}

/// One thread reads and counts, so that counting goes on while the other waits to write.
fn forward(mut from: TcpStream, mut to: TcpStream, shared: Arc<Control>, counts: bool) {
    to.set_nodelay(true).unwrap();
    let (pieces, queue) = mpsc::channel::<(Vec<u8>, usize)>();
    let writer_shared = shared.clone();
    thread::spawn(move || {
        let _ = queue.iter().try_for_each(|(piece, last_mark)| {
            let is_held =
                |state: &mut RelayState| state.allowed.is_some_and(|allowed| allowed < last_mark);
            drop(
                writer_shared
                    .changed
                    .wait_while(writer_shared.state.lock().unwrap(), is_held),
            );
            to.write_all(&piece)
        });
        let _ = to.shutdown(Shutdown::Both);
    });
    thread::spawn(move || -> io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        let mut unsearched = Vec::new();
        loop {
            let length = from.read(&mut buffer)?;
            let mut marks = 0;
            if counts {
                unsearched.extend_from_slice(&buffer[..length]);
                marks = memchr::memmem::find_iter(&unsearched, MARK).count();
                unsearched.drain(..unsearched.len().saturating_sub(MARK.len() - 1));
            }
            let mut state = shared.state.lock().unwrap();
            state.seen += marks;
            let last_mark = if marks > 0 { state.seen } else { 0 };
            let pause = state.pause;
            drop(state);
            if length == 0 || pieces.send((buffer[..length].to_vec(), last_mark)).is_err() {
                return Ok(());
            }
            thread::sleep(pause.mul_f64(length as f64 / buffer.len() as f64));
        }
    });
}
