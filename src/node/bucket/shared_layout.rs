//! Publishes the node's present [`Layout`] to all of its threads.
//!
//! A new map version first changes the buckets, and then replaces the layout. In between, the two
//! disagree. A request that meets a changed bucket then is refused and sent again, so requests take
//! no lock here. Work that cannot be refused uses [`SharedLayout::load_stable`].

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use arc_swap::{ArcSwap, Guard};
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::sync::watch;

use super::layout::Layout;
use crate::placement::NodeId;

pub struct SharedLayout {
    own_id: AtomicU64,
    layout: ArcSwap<Layout>,
    /// Held for writing while the buckets and the layout disagree.
    changing: RwLock<()>,
    /// The layout's map version.
    version: watch::Sender<u64>,
    subscribers: Mutex<Vec<Waker>>,
}

/// A layout that agrees with the buckets for as long as this is kept.
pub struct StableLayout<'a> {
    layout: Guard<Arc<Layout>>,
    _lock: RwLockReadGuard<'a, ()>,
}

/// Lets its holder change the roles of buckets, and then publish the layout that agrees with them.
pub struct LayoutChange<'a> {
    shared: &'a SharedLayout,
    lock: RwLockWriteGuard<'a, ()>,
}

impl SharedLayout {
    pub fn new(own_id: NodeId) -> Self {
        Self {
            own_id: AtomicU64::new(own_id.0),
            layout: ArcSwap::default(),
            changing: RwLock::default(),
            version: watch::Sender::default(),
            subscribers: Mutex::default(),
        }
    }

    /// This node's id in the map.
    pub fn own_id(&self) -> NodeId {
        NodeId(self.own_id.load(Relaxed))
    }

    /// The id changes if the node's state directory turns out to be an old copy.
    pub fn set_own_id(&self, id: NodeId) {
        self.own_id.store(id.0, Relaxed);
    }

    #[inline]
    pub fn load(&self) -> Guard<Arc<Layout>> {
        self.layout.load()
    }

    /// For a caller that keeps the layout for long.
    pub fn load_full(&self) -> Arc<Layout> {
        self.layout.load_full()
    }

    /// Blocks while a change is under way. The caller must hold no bucket's lock.
    pub fn load_stable(&self) -> StableLayout<'_> {
        let lock = self.changing.read();
        StableLayout {
            layout: self.layout.load(),
            _lock: lock,
        }
    }

    pub async fn wait_for_version(&self, wanted: u64) {
        let mut versions = self.version.subscribe();
        // This cannot fail, since `self` keeps the channel open.
        let _ = versions.wait_for(|version| *version >= wanted).await;
    }

    /// `waker` is woken after every change from now on.
    pub fn subscribe(&self, waker: Waker) {
        self.subscribers.lock().push(waker);
    }

    /// Workers can block until the change is published, so its holder must never wait for a task.
    pub fn begin_change(&self) -> LayoutChange<'_> {
        LayoutChange {
            shared: self,
            lock: self.changing.write(),
        }
    }
}

impl Deref for StableLayout<'_> {
    type Target = Layout;

    fn deref(&self) -> &Layout {
        &self.layout
    }
}

impl LayoutChange<'_> {
    pub fn publish(self, layout: Arc<Layout>) {
        let version = layout.version();
        self.shared.layout.store(layout);
        self.shared.version.send_replace(version);
        drop(self.lock);
        for subscriber in self.shared.subscribers.lock().iter() {
            subscriber.wake_by_ref();
        }
    }
}
