//! Moves the items of a split bucket into its children, in the background. Until that is done, a
//! request adopts its own key's item from the parent's table.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::scan::{SliceSize, SlicedScan};
use super::shared_layout::SharedLayout;
use super::storage::Storage;
use crate::node::background::BackgroundTasks;
use crate::store::ParentTable;

pub struct Splitter {
    layout: Arc<SharedLayout>,
    storage: Arc<Storage>,
    background: Arc<BackgroundTasks>,
    /// One for each worker. Parents are emptied one after another, so that few cursors take memory
    /// at once.
    permits: Semaphore,
}

impl Splitter {
    pub fn new(
        layout: Arc<SharedLayout>,
        storage: Arc<Storage>,
        background: Arc<BackgroundTasks>,
    ) -> Arc<Self> {
        Arc::new(Self {
            permits: Semaphore::new(background.worker_count()),
            layout,
            storage,
            background,
        })
    }

    /// The layout must already have the parent's children.
    pub fn start(self: &Arc<Self>, parent: ParentTable) {
        self.background.spawn(self.clone().move_items(parent));
    }

    async fn move_items(self: Arc<Self>, parent: ParentTable) {
        let _permit = self.permits.acquire().await;
        let mut scan = SlicedScan::new(&parent.lock(), SliceSize::STANDARD);
        while scan.wait_for_next_slice(&self.background).await {
            // The parent is unlocked again before any child is locked.
            let items = scan.next_slice(&parent.lock());
            let layout = self.layout.load_stable();
            layout.with_bucket_of_each(items, |child, item| child.adopt(item.hash(), item.key()));
        }
        // What is left belongs to children that were flushed, or that this node does not hold.
        self.storage.garbage().add(parent.lock().take());
    }
}
