//! Limits how many parked requests one client may have under way to one old server.
//!
//! A stock server sends whatever it has, and all of a node's requests share one connection to it.
//! With no limit, one client's long get of large values would fill the node's memory, and hold up
//! every other client. Each server counts apart, so that a silent one delays only its own keys.

use std::collections::{BTreeMap, VecDeque};

const MAX_UNDER_WAY: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientAndServer {
    pub client: u32,
    pub server: usize,
}

struct ServerWindow<T> {
    under_way: usize,
    waiting: VecDeque<T>,
}

/// `T` names what waits for a place.
pub struct ServerWindows<T>(BTreeMap<ClientAndServer, ServerWindow<T>>);

impl<T> Default for ServerWindows<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> ServerWindows<T> {
    fn window(&mut self, id: ClientAndServer) -> &mut ServerWindow<T> {
        self.0.entry(id).or_insert_with(|| ServerWindow {
            under_way: 0,
            waiting: VecDeque::new(),
        })
    }

    /// Takes a place, if one is free and nothing waits for it.
    pub fn try_take(&mut self, id: ClientAndServer) -> bool {
        let window = self.window(id);
        let is_free = window.under_way < MAX_UNDER_WAY && window.waiting.is_empty();
        window.under_way += usize::from(is_free);
        is_free
    }

    /// [`Self::admit_waiting`] gives `waiter` back once it has a place.
    pub fn wait(&mut self, id: ClientAndServer, waiter: T) {
        self.window(id).waiting.push_back(waiter);
    }

    pub fn release(&mut self, id: ClientAndServer) {
        self.window(id).under_way -= 1;
    }

    /// Gives the free places to those that have waited longest, and forgets the unused windows.
    pub fn admit_waiting(&mut self) -> Vec<T> {
        let mut admitted = Vec::new();
        self.0.retain(|_, window| {
            let count = window.waiting.len().min(MAX_UNDER_WAY - window.under_way);
            admitted.extend(window.waiting.drain(..count));
            window.under_way += count;
            window.under_way > 0
        });
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_window_holds_up_only_its_own_client_and_server() {
        let id = |client, server| ClientAndServer { client, server };
        let mut windows = ServerWindows::default();
        assert!((0..MAX_UNDER_WAY).all(|_| windows.try_take(id(1, 0))));
        assert!(!windows.try_take(id(1, 0)));
        assert!(windows.try_take(id(1, 1)) && windows.try_take(id(2, 0)));

        windows.wait(id(1, 0), "first");
        windows.wait(id(1, 0), "second");
        assert!(windows.admit_waiting().is_empty());
        windows.release(id(1, 0));
        assert!(!windows.try_take(id(1, 0)));
        assert_eq!(windows.admit_waiting(), ["first"]);
    }
}
