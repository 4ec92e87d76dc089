//! Makes the pages of a listing of keys, for a proxy. It counts as no read of any item.

use std::sync::Arc;

use crate::cluster::rpc::{BucketCursor, ListingPage, PageAnswer, PageRequest};
use crate::cluster::{ImportPhase, Lease};
use crate::node::bucket::{Layout, SharedLayout, Storage, correction_in_seconds};
use crate::node::old_pool::ImportMode;
use crate::node::stream::{BackupWait, Confirmation};
use crate::protocol::listing::{ItemMetadata, ListingFormat, NODE_CLASS};
use crate::runtime::clock;
use crate::store::{Attributes, Item, NEVER, StatusBits};

/// A page ends with the slice that takes it to either limit.
const PAGE_BYTES: usize = 64 << 10;
const PAGE_ITEMS_LOOKED_AT: usize = 8192;
/// What a slice counts for besides its items, since a table that has shrunk has many empty ones.
const SLICE_OVERHEAD_ITEMS: usize = 8;

pub struct KeyLister {
    pub layout: Arc<SharedLayout>,
    pub storage: Arc<Storage>,
    pub lease: Arc<Lease>,
}

/// A page that is being made.
struct PageDraft {
    format: ListingFormat,
    page: ListingPage,
    looked_at: usize,
    /// For the writes that the page shows, or whose items it leaves out.
    wait: BackupWait,
}

impl KeyLister {
    /// Makes the page at once, and yields it when the backups have all that it shows.
    pub fn next_page(&self, request: PageRequest) -> impl Future<Output = PageAnswer> + use<> {
        let draft = self.draft_page(request);
        async move {
            let Some(PageDraft { page, wait, .. }) = draft else {
                return PageAnswer::Importing;
            };
            match wait.wait().await {
                Confirmation::Confirmed => PageAnswer::Page(page),
                Confirmation::OutcomeUnknown => PageAnswer::Unconfirmed,
            }
        }
    }

    /// `None` if an import has yet to copy some items.
    fn draft_page(&self, request: PageRequest) -> Option<PageDraft> {
        let mut draft = PageDraft {
            format: request.format,
            page: ListingPage::default(),
            looked_at: 0,
            wait: BackupWait::default(),
        };
        for mut rest in request.buckets {
            while !rest.cursor.is_done() {
                if draft.is_full() {
                    draft.page.unfinished.push(rest);
                    break;
                }
                // A new map version has to wait for this, so it is held for only one slice.
                let layout = self.layout.load_stable();
                if lacks_imported_items(&layout) {
                    return None;
                }
                let Some(items) = self.next_slice(&layout, &mut rest, &mut draft) else {
                    draft.page.refused.push(rest);
                    break;
                };
                drop(layout);
                draft.add(&items);
            }
        }
        Some(draft)
    }

    /// The bucket's next live items. `None` if a read of them would be refused.
    fn next_slice(
        &self,
        layout: &Layout,
        rest: &mut BucketCursor,
        draft: &mut PageDraft,
    ) -> Option<Vec<(Item, Attributes)>> {
        let mut bucket = layout.get(rest.bucket)?.lock();
        let now = clock::now();
        let is_suspended = matches!(bucket.import(), ImportMode::Suspended);
        if !bucket.role().is_serving() || !self.lease.covers(now) || is_suspended {
            return None;
        }
        bucket.flush_if_due(&self.storage, now);
        let mut live = Vec::new();
        let keep_if_live = |item: &Item| {
            if !item.is_expired(now.seconds()) {
                live.push((item.clone(), item.attributes()));
            }
        };
        let mixer = self.storage.mixer();
        let cursor = &mut rest.cursor;
        draft.looked_at += cursor.next_slice(rest.bucket, bucket.items(), mixer, keep_if_live);
        draft.looked_at += SLICE_OVERHEAD_ITEMS;
        bucket.backups().wait_for_all_keys(&mut draft.wait);
        Some(live)
    }
}

fn lacks_imported_items(layout: &Layout) -> bool {
    let import = layout.state().and_then(|state| state.import.as_ref());
    import.is_some_and(|import| import.phase != ImportPhase::Copied)
}

impl PageDraft {
    fn is_full(&self) -> bool {
        self.page.lines.len() >= PAGE_BYTES || self.looked_at >= PAGE_ITEMS_LOOKED_AT
    }

    fn add(&mut self, items: &[(Item, Attributes)]) {
        let correction = correction_in_seconds();
        let unix_time = |time: u32| u64::from(time).saturating_add_signed(correction);
        for (item, attributes) in items {
            if !self.format.can_show(item.key()) {
                continue;
            }
            let metadata = ItemMetadata {
                key: item.key(),
                is_base64: attributes.status.has(StatusBits::BASE64_KEY),
                expires: (attributes.expires != NEVER).then(|| unix_time(attributes.expires)),
                accessed: unix_time(attributes.accessed),
                cas: attributes.cas,
                was_fetched: attributes.status.has(StatusBits::FETCHED),
                class: NODE_CLASS,
                flags: item.flags(),
                value_length: item.value().len(),
            };
            self.page.keys.push(item.key());
            self.format.write_line(&metadata, &mut self.page.lines);
        }
    }
}
