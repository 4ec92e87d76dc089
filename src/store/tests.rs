//! Tests of the store as a whole, against a model and at its limits.

use std::collections::BTreeMap;
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::placement::KeyHash;

thread_local! {
    static MEMORY: Memory = Memory::new(0);
}

impl EvictionStep {
    fn evicted(self) -> Option<Item> {
        if let Self::Evicted(item) = self {
            Some(item)
        } else {
            None
        }
    }
}

fn hash(key: &[u8]) -> IndexHash {
    Mixer([1, 2]).mix(KeyHash::of(key))
}

fn item(key: &[u8], length: usize) -> Item {
    MEMORY.with(|memory| {
        Item::new(
            memory,
            hash(key),
            key,
            0,
            [&vec![7; length], b""],
            Attributes::default(),
        )
    })
}

fn new_table() -> (ItemTable, Arc<Memory>) {
    let memory = Arc::new(Memory::new(usize::MAX / 2));
    (ItemTable::new(memory.clone()), memory)
}

fn scanned(table: &ItemTable, mut cursor: TableCursor) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut found = Vec::new();
    while !cursor.is_done() {
        table.next_slice(&mut cursor, 5, 1000, &mut found);
    }
    found
        .iter()
        .map(|item| (item.key().to_vec(), item.value().to_vec()))
        .collect()
}

fn table_for<'a>(items: &'a mut BucketItems, hash: IndexHash, key: &[u8]) -> &'a mut ItemTable {
    items.adopt(hash, key);
    items.table()
}

fn compact_a_slice(memory: &Memory, table: &mut ItemTable) {
    let mut found = Vec::new();
    Item::next_to_move(memory, &mut found);
    found.iter().for_each(|item| table.relocate(item));
}

#[derive(Clone, Debug)]
enum Action {
    Insert(u8, u32, Vec<u8>),
    Remove(u8),
    Read(u8),
    Evict,
    Pop,
    Compact,
    Split,
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        8 => (0..60u8, prop_oneof![Just(0), any::<u32>()], prop::collection::vec(any::<u8>(), 0..90))
            .prop_map(|(key, flags, value)| Action::Insert(key, flags, value)),
        3 => (0..60u8).prop_map(Action::Remove),
        5 => (0..60u8).prop_map(Action::Read),
        3 => Just(Action::Evict),
        1 => Just(Action::Pop),
        2 => Just(Action::Compact),
        1 => Just(Action::Split),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn contents_agree_with_a_plain_map(actions in prop::collection::vec(action(), 0..400)) {
        // Keys share hashes here, as they rarely do in use.
        let hash = |key: u8| hash(&[key % 20]);
        let (table, memory) = new_table();
        let (mut contents, mut model) = (BucketItems::new(table), BTreeMap::<u8, (u32, Vec<u8>)>::new());
        let seen = |item: &Item| (item.flags(), item.value().to_vec());
        for action in actions {
            let gone = match action {
                Action::Insert(key, flags, value) => {
                    let (head, tail) = value.split_at(value.len() / 2);
                    let item = Item::new(&memory, hash(key), &[key], flags, [head, tail], Attributes::default());
                    table_for(&mut contents, hash(key), &[key]).insert(item);
                    model.insert(key, (flags, value));
                    None
                }
                Action::Remove(key) => {
                    let removed = table_for(&mut contents, hash(key), &[key]).remove(hash(key), &[key]);
                    prop_assert_eq!(removed.as_ref().map(seen), model.remove(&key));
                    None
                }
                Action::Read(key) => {
                    let found = table_for(&mut contents, hash(key), &[key]).get(hash(key), &[key]);
                    prop_assert_eq!(found.as_deref().map(seen), model.get(&key).cloned());
                    found.inspect(|item| _ = ItemTable::note_read(item, 1));
                    None
                }
                Action::Evict => contents.table().evict_step(1, 0, &(0..0)).evicted(),
                Action::Pop => contents.table().pop(),
                Action::Compact => {
                    compact_a_slice(&memory, contents.table());
                    memory.reopen_pages();
                    None
                }
                Action::Split => {
                    let split = contents.split();
                    contents = BucketItems::new(ItemTable::new(memory.clone()));
                    split.give_to(&mut contents, 1.0);
                    None
                }
            };
            if let Some(item) = gone {
                prop_assert_eq!(Some(seen(&item)), model.remove(&item.key()[0]));
            }
        }
        model.keys().for_each(|&key| { table_for(&mut contents, hash(key), &[key]); });
        prop_assert!(contents.has_adopted_all());
        let table = contents.table();
        prop_assert_eq!(table.items(), model.len());
        prop_assert_eq!(memory.used(), table.bytes());
        let expected: BTreeMap<_, _> = model.iter().map(|(key, (_, value))| (vec![*key], value.clone())).collect();
        prop_assert_eq!(scanned(table, table.cursor()), expected);
        // Every item must be reachable by eviction, and an empty table must cost nothing.
        prop_assert_eq!((0..5 * model.len()).filter_map(|_| table.evict_step(1, 0, &(0..0)).evicted()).count(), model.len());
        prop_assert_eq!(memory.used(), 0);
        prop_assert_eq!(memory.heap.resident(), memory.heap.holes());
    }
}

#[test]
fn a_small_item_fits_the_160_byte_class() {
    assert_eq!(item(&[b'k'; 29], 100).cost(), 160);
    assert_eq!(item(&[b'k'; 29], 101).cost(), 176);
}

#[test]
fn tables_take_under_18_bytes_an_item() {
    let (mut table, memory) = new_table();
    for key in (0..40_000u32).map(u32::to_le_bytes) {
        table.insert(table.new_item(hash(&key), &key, 0, [b"", b""], Attributes::default()));
        let tables = memory.used() - table.items() * Item::cost_of(key.len());
        assert!(
            table.items() < 4000 || tables < 18 * table.items(),
            "{tables} for {}",
            table.items()
        );
    }
}

#[test]
fn a_large_value_starts_further_into_its_page_than_its_reply_line_is_long() {
    let line = "VALUE key 0 134217728 18446744073709551615\r\n".len()
        + crate::protocol::link::ReplyHeader::SIZE;
    for length in [64 << 10, 1 << 20, 3 << 20] {
        let item = item(b"key", length);
        assert!(item.value().as_ptr().addr() % 4096 > line, "{length}");
    }
}

#[test]
fn a_cursor_meets_every_item_though_the_table_grows_under_it() {
    let (mut table, _) = new_table();
    let keys = |range: std::ops::Range<u32>| range.map(u32::to_le_bytes);
    keys(0..1000).for_each(|key| table.insert(item(&key, 1)));
    let cursor = table.cursor();
    keys(1000..30_000).for_each(|key| table.insert(item(&key, 1)));
    let found = scanned(&table, cursor);
    assert!(keys(0..1000).all(|key| found.contains_key(&key[..])));
    assert!(keys(0..30_000).all(|key| table.get(hash(&key), &key).is_some()));
}

#[test]
fn items_that_are_read_outlast_a_scan_of_items_that_are_not() {
    let (mut table, _) = new_table();
    for number in 0..20_000u32 {
        table.insert(item(&number.to_le_bytes(), 10));
        let hot = (number % 100).to_le_bytes();
        ItemTable::note_read(
            &table.get(hash(&hot), &hot).expect("a hot item was evicted"),
            1,
        );
        while table.items() > 500 {
            table.evict_step(1, 0, &(0..0));
        }
    }
    let newest = 19_990u32.to_le_bytes();
    assert!(table.get(hash(&newest), &newest).is_some());
}

#[test]
fn every_eviction_frees_memory_and_a_key_that_comes_back_is_known() {
    let (mut table, memory) = new_table();
    let keys = |range: std::ops::Range<u32>| range.map(u32::to_le_bytes);
    keys(0..50_000).for_each(|key| table.insert(item(&key, 100)));
    for _ in 0..10_000 {
        let before = memory.used();
        assert!(table.evict_step(1, 3, &(0..0)).evicted().is_some() && memory.used() < before);
    }
    let is_known = |key: &[u8; 4]| {
        table.insert(item(key, 100));
        eviction::EvictionState::of(&table.get(hash(key), key).unwrap()).in_main
    };
    let known = keys(0..10_000)
        .chain(keys(50_000..60_000))
        .filter(is_known)
        .map(u32::from_le_bytes);
    let (evicted, never_stored): (Vec<_>, Vec<_>) = known.partition(|number| *number < 10_000);
    assert!(
        evicted.len() > 8000 && never_stored.len() < 10,
        "{} and {}",
        evicted.len(),
        never_stored.len()
    );
}

#[test]
fn skipping_removed_items_frees_memory_too() {
    let steps: [fn(&mut ItemTable) -> bool; 2] = [
        |table| matches!(table.evict_step(1, 0, &(0..0)), EvictionStep::Skipped),
        |table| table.pop().is_none(),
    ];
    for skips in steps {
        let (mut table, memory) = new_table();
        (0..20_000u32).for_each(|number| table.insert(item(&number.to_le_bytes(), 1)));
        for key in (0..4000u32).rev().map(u32::to_le_bytes) {
            table.remove(hash(&key), &key).unwrap();
        }
        let before = memory.used();
        assert!((0..100).all(|_| skips(&mut table)) && memory.used() + 4000 < before);
    }
}

#[test]
fn only_a_table_with_something_expired_is_swept() {
    let (mut table, _) = new_table();
    let item = item(b"k", 1);
    table.insert(item.clone());
    assert!(table.start_sweep_if_due(1000).is_none());
    table.update(
        &item,
        Attributes {
            expires: 50,
            ..item.attributes()
        },
    );
    assert!(table.start_sweep_if_due(49).is_none());
    assert!(table.start_sweep_if_due(50).is_some() && item.is_expired(50) && !item.is_expired(49));
}

#[test]
fn scattered_survivors_are_moved_together_and_their_pages_given_back() {
    let memory = Arc::new(Memory::new(2 << 20));
    let mut table = ItemTable::new(memory.clone());
    let (keys, value) = (
        || (0..20_000u32).map(u32::to_le_bytes),
        |key: [u8; 4]| key.repeat(250),
    );
    for (key, cas) in keys().zip(1..) {
        let attributes = Attributes {
            cas,
            expires: 9,
            accessed: 8,
            status: StatusBits::STALE,
        };
        table.insert(table.new_item(hash(&key), &key, 3, [&value(key), b""], attributes));
    }
    keys()
        .filter(|key| key[0] % 16 != 0)
        .for_each(|key| drop(table.remove(hash(&key), &key)));
    let in_flight = table.get(hash(&[0; 4]), &[0; 4]).unwrap().into_owned();
    assert!(memory.heap.resident() > 20 << 20);
    while memory.needs_compacting() {
        compact_a_slice(&memory, &mut table);
    }
    assert_eq!(in_flight.value(), [0; 1000]);
    drop(in_flight);
    assert!(
        memory.heap.resident() < 5 << 20,
        "{}",
        memory.heap.resident()
    );
    for (key, cas) in keys().zip(1..).step_by(16) {
        let item = table.get(hash(&key), &key).unwrap();
        assert_eq!((item.value(), item.flags()), (&value(key)[..], 3));
        assert_eq!(
            item.attributes(),
            Attributes {
                cas,
                expires: 9,
                accessed: 8,
                status: StatusBits::STALE
            }
        );
    }
    let heap = memory.heap;
    drop((table, memory));
    assert_eq!((heap.resident(), heap.holes()), (0, 0));
}

#[test]
fn items_of_every_size_stay_whole_while_other_threads_free_and_list_them() {
    let memory = &Memory::new(0);
    std::thread::scope(|scope| {
        for seed in 0..3 {
            scope.spawn(move || {
                let (mut random, mut held) = (fastrand::Rng::with_seed(seed), Vec::new());
                for _ in 0..3000 {
                    let length = if random.u8(..) == 0 {
                        random.usize(..3 << 20)
                    } else {
                        random.usize(..64)
                    };
                    let key = [random.u8(..)];
                    let value = vec![key[0]; length];
                    held.push(Item::new(
                        memory,
                        hash(&key),
                        &key,
                        0,
                        [&value, b""],
                        Attributes::default(),
                    ));
                    Item::next_to_move(memory, &mut held);
                    while held.len() > 50 {
                        let item = held.swap_remove(random.usize(..held.len()));
                        assert!(item.value() == vec![item.key()[0]; item.value().len()]);
                    }
                }
            });
        }
    });
    assert_eq!(memory.heap.resident(), memory.heap.holes());
    while memory.release_empty_page() {}
    assert_eq!((memory.heap.resident(), memory.heap.holes()), (0, 0));
}
