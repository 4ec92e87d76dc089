//! An item's pointer in six bytes, which makes a node's hash tables a fifth smaller than eight do.
//!
//! Safety argument: a `Slot` owns one reference, as the `Item` that it was made from did, and holds
//! the whole of that item's address. An `ItemRef` owns none, is never dropped as an `Item`, and
//! cannot outlive its slot.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;

use super::item::Item;

/// Items are aligned to 16 bytes, so six bytes reach 52 bits. Kernels give higher addresses only
/// when asked.
const ALIGNMENT_BITS: u32 = 4;

pub(super) struct Slot([u16; 3]);

/// An item that is borrowed from its table, with no change to its reference count.
pub struct ItemRef<'a>(ManuallyDrop<Item>, PhantomData<&'a Slot>);

impl Slot {
    #[inline]
    pub fn new(item: Item) -> Self {
        let address = item.into_address() as u64;
        let packed = address.rotate_right(ALIGNMENT_BITS);
        assert!(packed >> 48 == 0);
        Self([0, 16, 32].map(|shift| (packed >> shift) as u16))
    }

    #[inline]
    fn address(&self) -> usize {
        let [low, middle, high] = self.0.map(u64::from);
        ((low | middle << 16 | high << 32) << ALIGNMENT_BITS) as usize
    }

    #[inline]
    pub fn item(&self) -> ItemRef<'_> {
        // SAFETY: the slot's reference stands for this one, which is never dropped.
        let item = ManuallyDrop::new(unsafe { Item::from_address(self.address()) });
        ItemRef(item, PhantomData)
    }

    #[inline]
    pub fn into_item(self) -> Item {
        // SAFETY: the slot is not dropped, so its reference passes to the item.
        unsafe { Item::from_address(ManuallyDrop::new(self).address()) }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // SAFETY: this gives up the slot's reference, once.
        drop(unsafe { Item::from_address(self.address()) });
    }
}

impl ItemRef<'_> {
    /// A counted reference, which can outlive the borrow.
    #[inline]
    pub fn into_owned(self) -> Item {
        Item::clone(&self)
    }
}

impl Deref for ItemRef<'_> {
    type Target = Item;

    #[inline]
    fn deref(&self) -> &Item {
        &self.0
    }
}
