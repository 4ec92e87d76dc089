//! Where a node's items live: pages of 2 MiB, each cut into blocks of one size.
//!
//! A general allocator cannot give back a page while one item on it lives, so a shift in the sizes
//! of values can leave a node resident in nearly twice its limit. This heap counts its holes, and
//! lists the items of a sparse page so that they can be moved. A page that empties goes back to the
//! kernel.
//!
//! Safety argument: a page starts with a reference to its heap, which is never freed, and is
//! aligned so that any block's address leads there. A block is handed out only while its bit is
//! clear, and a page is unmapped only when all of its bits are; both happen under its class's lock.
#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::mapping::Mapping;
use super::sanitizer;

pub(super) const PAGE: usize = 2 << 20;
/// Where a page's first block starts, and a block in a mapping of its own. This keeps a large value
/// further into its page than the start of its reply can reach: see `align_to_mid_page` in
/// `net/buffer/chunks.rs`.
const FIRST_BLOCK: usize = 64;
/// A larger block is a mapping of its own.
const MAX_BLOCK: usize = PAGE - PAGE / 16;
const CLASSES: usize = class_of(MAX_BLOCK) + 1;
/// The most that is listed for moving at a time.
const SLICE_BLOCKS: usize = 32;
const SLICE_BYTES: usize = 64 << 10;

/// The bytes that an allocation takes. There are 16 sizes to each doubling, at least 16 bytes
/// apart.
#[inline]
pub(super) fn block_size(size: usize) -> usize {
    if size > MAX_BLOCK {
        return (FIRST_BLOCK + size).next_multiple_of(4096);
    }
    size.next_multiple_of((size.next_power_of_two() / 32).max(16))
}

#[inline]
const fn class_of(block: usize) -> usize {
    let shift = ((block - 1) | 256).ilog2() as usize - 4;
    16 * (shift - 4) + (block >> shift) - 1
}

struct Page {
    mapping: Mapping,
    block: usize,
    /// A bit for each block in use. The words before `full_words` have none clear.
    taken: Vec<u64>,
    full_words: usize,
    live: usize,
    /// Blocks are taken lowest first, so only this many have ever been resident.
    touched: usize,
    /// No new item is put on the page, and its holes are not counted.
    is_being_emptied: bool,
}

/// The pages that have one size of block.
#[derive(Default)]
struct SizeClass {
    /// By address.
    pages: HashMap<usize, Page>,
    /// The pages with a free block. The last is filled first.
    open: Vec<usize>,
    /// The node is gone, so no empty page is kept.
    is_abandoned: bool,
}

/// How far the listing of a page's items has come.
struct Evacuation {
    class: usize,
    page: usize,
    next: usize,
}

pub(super) struct Heap {
    classes: [Mutex<SizeClass>; CLASSES],
    /// Resident bytes of open pages that hold no item.
    holes: AtomicUsize,
    /// Locked before any class.
    evacuation: Mutex<Option<Evacuation>>,
    is_evacuating: AtomicBool,
}

impl Page {
    fn new(heap: &'static Heap, block: usize) -> Self {
        let mapping = Mapping::aligned(PAGE);
        sanitizer::unpoison(mapping.start(), FIRST_BLOCK);
        // SAFETY: the mapping is new, aligned, and has space for this before its first block.
        unsafe { mapping.start().cast().write(heap) };
        let taken = vec![0; (PAGE / block).div_ceil(64)];
        Self {
            mapping,
            block,
            taken,
            full_words: 0,
            live: 0,
            touched: 0,
            is_being_emptied: false,
        }
    }

    #[inline]
    fn is_full(&self) -> bool {
        FIRST_BLOCK + (self.live + 1) * self.block > PAGE
    }

    fn holes(&self) -> usize {
        (self.touched - self.live) * self.block
    }

    #[inline]
    fn address_of(&self, index: usize) -> NonNull<u8> {
        assert!(FIRST_BLOCK + (index + 1) * self.block <= PAGE);
        // SAFETY: the assertion shows that the block is inside the mapping.
        unsafe { self.mapping.start().add(FIRST_BLOCK + index * self.block) }
    }

    /// Takes the lowest free block, and returns its index. The page must not be full.
    #[inline]
    fn take(&mut self) -> usize {
        self.full_words += self.taken[self.full_words..]
            .iter()
            .take_while(|word| **word == u64::MAX)
            .count();
        let bit = self.taken[self.full_words].trailing_ones() as usize;
        self.taken[self.full_words] |= 1 << bit;
        self.live += 1;
        64 * self.full_words + bit
    }

    #[inline]
    fn give_back(&mut self, index: usize) {
        self.taken[index / 64] &= !(1 << (index % 64));
        self.full_words = self.full_words.min(index / 64);
        self.live -= 1;
    }
}

impl Heap {
    /// Items can outlive their node, in replies on their way out, so a heap's few kilobytes are
    /// never freed.
    pub fn new() -> &'static Self {
        Box::leak(Box::new(Self {
            classes: std::array::from_fn(|_| Mutex::default()),
            holes: AtomicUsize::new(0),
            evacuation: Mutex::new(None),
            is_evacuating: AtomicBool::new(false),
        }))
    }

    #[inline]
    pub fn holes(&self) -> usize {
        self.holes.load(Relaxed)
    }

    #[inline]
    pub fn is_evacuating(&self) -> bool {
        self.is_evacuating.load(Relaxed)
    }

    /// A block aligned to 16 bytes, which holds zeros or what a block of its size held when it was
    /// freed.
    #[inline]
    pub fn allocate(&'static self, size: usize) -> NonNull<u8> {
        let block = block_size(size);
        if block > MAX_BLOCK {
            // SAFETY: `block_size` included `FIRST_BLOCK` in the mapping's length.
            let start = unsafe { Mapping::new(block).into_raw().add(FIRST_BLOCK) };
            sanitizer::unpoison(start, size);
            return start;
        }
        let SizeClass { pages, open, .. } = &mut *self.classes[class_of(block)].lock();
        if open.is_empty() {
            let page = Page::new(self, block);
            open.push(page.mapping.start().addr().get());
            pages.insert(open[0], page);
        }
        let page = open
            .last()
            .and_then(|address| pages.get_mut(address))
            .expect("an open page exists");
        let index = page.take();
        if index < page.touched {
            self.holes.fetch_sub(block, Relaxed);
        } else {
            page.touched += 1;
        }
        if page.is_full() {
            open.pop();
        }
        let start = page.address_of(index);
        sanitizer::unpoison(start, size);
        start
    }

    /// # Safety
    /// `start` is from `allocate` with this size, and is not used again.
    #[inline]
    pub unsafe fn free(start: NonNull<u8>, size: usize) {
        let block = block_size(size);
        let offset = start.addr().get() % PAGE;
        if block > MAX_BLOCK {
            // SAFETY: `allocate` made a mapping of `block` bytes that starts `FIRST_BLOCK` before
            // `start`.
            return drop(unsafe { Mapping::from_raw(start.sub(FIRST_BLOCK), block) });
        }
        // SAFETY: the page is mapped while this block is in use, and `Page::new` wrote the heap's
        // address at its start.
        let heap: &Self = unsafe { start.sub(offset).cast().read() };
        let address = start.addr().get() - offset;
        let mut class = heap.classes[class_of(block)].lock();
        let SizeClass {
            pages,
            open,
            is_abandoned,
        } = &mut *class;
        let page = pages.get_mut(&address).expect("a block in use has a page");
        if !page.is_being_emptied {
            if page.is_full() {
                open.push(address);
            }
            heap.holes.fetch_add(block, Relaxed);
        }
        page.give_back((offset - FIRST_BLOCK) / block);
        sanitizer::poison(start, block);
        // Other pages wait for `release_empty_page`: the last items of a flush empty hundreds at
        // once.
        if page.live == 0 && (page.is_being_emptied || *is_abandoned) {
            heap.close(&mut class, address);
        }
    }

    /// Stops using a page, and unmaps it if it is empty.
    #[cold]
    fn close(&self, class: &mut SizeClass, address: usize) {
        let Some(page) = class.pages.get_mut(&address) else {
            return;
        };
        if !page.is_being_emptied {
            page.is_being_emptied = true;
            self.holes.fetch_sub(page.holes(), Relaxed);
            class.open.retain(|open| *open != address);
        }
        if page.live == 0 {
            class.pages.remove(&address);
        }
    }

    /// Shows `visit` the next blocks in use of the page with the most holes, none of which is
    /// unmapped or given out again meanwhile. Returns the bytes of the page that this covered: 0 if
    /// no page has holes.
    pub fn evacuate(&self, mut visit: impl FnMut(NonNull<u8>)) -> usize {
        let mut current = self.evacuation.lock();
        let Some(mut evacuation) = current.take().or_else(|| self.close_sparsest()) else {
            return 0;
        };
        let class = self.classes[evacuation.class].lock();
        let mut covered = 1;
        if let Some(page) = class
            .pages
            .get(&evacuation.page)
            .filter(|page| page.is_being_emptied)
        {
            let end = page
                .touched
                .min(evacuation.next + (SLICE_BYTES / page.block).clamp(1, SLICE_BLOCKS));
            let slice = evacuation.next..end;
            evacuation.next = end;
            covered += slice.len() * page.block;
            let in_use = slice.filter(|index| page.taken[index / 64] >> (index % 64) & 1 == 1);
            for index in in_use {
                visit(page.address_of(index));
            }
            *current = (end < page.touched).then_some(evacuation);
        }
        self.is_evacuating.store(current.is_some(), Relaxed);
        covered
    }

    fn close_sparsest(&self) -> Option<Evacuation> {
        let sparsest = self
            .classes
            .iter()
            .enumerate()
            .filter_map(|(index, class)| {
                let class = class.lock();
                class
                    .open
                    .iter()
                    .map(|page| (class.pages[page].holes(), index, *page))
                    .max()
            });
        let (_, class, page) = sparsest.max().filter(|(holes, ..)| *holes > 0)?;
        let mut locked = self.classes[class].lock();
        if locked.open.contains(&page) {
            self.close(&mut locked, page);
        }
        Some(Evacuation {
            class,
            page,
            next: 0,
        })
    }

    /// Gives an empty page back to the kernel, if there is one.
    pub fn release_empty_page(&self) -> bool {
        self.classes.iter().any(|class| {
            let mut class = class.lock();
            let empty = class
                .open
                .iter()
                .copied()
                .find(|page| class.pages[page].live == 0);
            if let Some(page) = empty {
                self.close(&mut class, page);
            }
            empty.is_some()
        })
    }

    /// Uses again the pages that did not empty, because some of their items could not be moved.
    pub fn reopen(&self) {
        let current = self.evacuation.lock();
        for class in &self.classes {
            let SizeClass { pages, open, .. } = &mut *class.lock();
            for (address, page) in pages.iter_mut().filter(|(_, page)| page.is_being_emptied) {
                if current
                    .as_ref()
                    .is_none_or(|current| current.page != *address)
                {
                    page.is_being_emptied = false;
                    open.push(*address);
                    self.holes.fetch_add(page.holes(), Relaxed);
                }
            }
        }
    }

    /// From now on no empty page is kept.
    pub fn abandon(&self) {
        for class in &self.classes {
            let mut class = class.lock();
            class.is_abandoned = true;
            for address in class.open.clone() {
                self.close(&mut class, address);
            }
        }
    }

    #[cfg(test)]
    pub fn resident(&self) -> usize {
        let touched = |class: &SizeClass| {
            class
                .pages
                .values()
                .map(|page| page.touched * page.block)
                .sum::<usize>()
        };
        self.classes
            .iter()
            .map(|class| touched(&class.lock()))
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_of_block_has_a_class_of_its_own() {
        let mut blocks: Vec<usize> = (1..=MAX_BLOCK).map(block_size).collect();
        assert!(
            blocks
                .iter()
                .zip(1..)
                .all(|(block, size)| (size..size + size / 16 + 16).contains(block))
        );
        blocks.dedup();
        assert!(blocks.into_iter().map(class_of).eq(0..CLASSES));
    }
}
