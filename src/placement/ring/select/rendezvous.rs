//! Rendezvous hashing, as pymemcache does it: each server's score is the MurmurHash3 of
//! `LABEL-KEY`, and the highest takes the key.
//!
//! That is a hash for every server, so two things keep it cheap. The state after each server's
//! `LABEL-` is kept. And servers whose labels end at the same place in a four-byte block cut the key
//! into the same blocks, so they are scored side by side, in loops that compile to vector
//! instructions.

use std::sync::Arc;

use super::avx2::with_avx2;
use crate::placement::ring::algorithms::little_endian;
use crate::placement::ring::points::LabelledServer;
use crate::placement::ring::python::{self, KeyText};

const LANES: usize = 16;
/// A key's "hash" is the places of its best servers, in fields of this many bits. The rest of it is
/// from the best score, so that different keys seldom share one.
const PLACE_BITS: u32 = 12;
const PLACE_MASK: u64 = (1 << PLACE_BITS) - 1;
const MAX_CHOICES: usize = 3;

type Lanes = [u32; LANES];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rendezvous {
    batches: Arc<[ServerBatch]>,
    /// The server at each place. They are in the order of their labels, and the last wins a tie.
    servers: Arc<[u16]>,
    /// How many of a key's best servers its hash records.
    choices: usize,
}

/// Up to `LANES` servers whose prefixes leave the same number of bytes over a whole block.
#[derive(Debug, PartialEq, Eq)]
struct ServerBatch {
    places: Vec<u16>,
    spare_bytes: usize,
    /// After the whole blocks of the prefix.
    states: Lanes,
    /// The bytes that are left over, which begin the next block.
    spares: Lanes,
    lengths: Lanes,
}

#[inline]
fn scramble(block: u32) -> u32 {
    let scaled = block.wrapping_mul(0xcc9e_2d51);
    scaled.rotate_left(15).wrapping_mul(0x1b87_3593)
}

#[inline]
fn absorb(state: u32, scrambled: u32) -> u32 {
    let rotated = (state ^ scrambled).rotate_left(13);
    rotated.wrapping_mul(5).wrapping_add(0xe654_6b64)
}

#[inline]
fn finish(state: u32) -> u32 {
    let once = (state ^ (state >> 16)).wrapping_mul(0x85eb_ca6b);
    let twice = (once ^ (once >> 13)).wrapping_mul(0xc2b2_ae35);
    twice ^ (twice >> 16)
}

impl ServerBatch {
    fn new(spare_bytes: usize, prefixes: &[&(u16, Vec<u8>)]) -> Self {
        let mut batch = Self {
            places: prefixes.iter().map(|(place, _)| *place).collect(),
            spare_bytes,
            states: [0; LANES],
            spares: [0; LANES],
            lengths: [0; LANES],
        };
        for (lane, (_, prefix)) in prefixes.iter().enumerate() {
            let (blocks, spare) = prefix.as_chunks::<4>();
            batch.states[lane] = blocks.iter().fold(0, |state, block| {
                absorb(state, scramble(u32::from_le_bytes(*block)))
            });
            batch.spares[lane] = little_endian(spare);
            batch.lengths[lane] = prefix.len() as u32;
        }
        batch
    }

    #[inline]
    fn scores(&self, key: &[u8]) -> Lanes {
        with_avx2(
            #[inline(always)]
            || self.hash_lanes(key),
        )
    }

    #[inline(always)]
    fn hash_lanes(&self, key: &[u8]) -> Lanes {
        let (head, rest) = key.split_at(key.len().min(4 - self.spare_bytes));
        let is_whole_block = self.spare_bytes + head.len() == 4;
        let head = little_endian(head) << (8 * self.spare_bytes);
        let (blocks, tail) = rest.as_chunks::<4>();

        let mut states = self.states;
        for (state, spare) in states.iter_mut().zip(&self.spares) {
            let scrambled = scramble(spare | head);
            *state = if is_whole_block {
                absorb(*state, scrambled)
            } else {
                *state ^ scrambled
            };
        }
        for block in blocks {
            let scrambled = scramble(u32::from_le_bytes(*block));
            for state in &mut states {
                *state = absorb(*state, scrambled);
            }
        }
        let tail = scramble(little_endian(tail));
        for (state, length) in states.iter_mut().zip(&self.lengths) {
            *state = finish(*state ^ tail ^ length.wrapping_add(key.len() as u32));
        }
        states
    }
}

impl Rendezvous {
    /// `servers` are in the order of their labels.
    pub fn new(servers: &[LabelledServer<'_>]) -> Self {
        debug_assert!(servers.len() <= 1 << PLACE_BITS);
        let prefix = |(place, server): (u16, &LabelledServer<'_>)| {
            let text = format!("{}-", server.label);
            (place, python::low_bytes(text.as_bytes()).collect())
        };
        let prefixes: Vec<(u16, Vec<u8>)> = (0..).zip(servers).map(prefix).collect();
        let mut batches = Vec::new();
        for spare_bytes in 0..4 {
            let alike: Vec<_> = prefixes
                .iter()
                .filter(|(_, prefix)| prefix.len() % 4 == spare_bytes)
                .collect();
            let chunks = alike.chunks(LANES);
            batches.extend(chunks.map(|chunk| ServerBatch::new(spare_bytes, chunk)));
        }
        Self {
            batches: batches.into(),
            servers: servers.iter().map(|each| each.index as u16).collect(),
            choices: MAX_CHOICES.min(servers.len()),
        }
    }

    /// Saves the search for the second and third best.
    pub fn record_only_the_winner(&mut self) {
        self.choices = 1;
    }

    pub fn hash(&self, key: &[u8], text: KeyText) -> u64 {
        text.with(key, |key| {
            // Each is a score above a place, and the best comes first.
            let mut best = [0u64; MAX_CHOICES];
            let mut to_beat = 0;
            for batch in &*self.batches {
                for (&score, &place) in batch.scores(key).iter().zip(&batch.places) {
                    if score >= to_beat {
                        let mut entry = (u64::from(score) << PLACE_BITS) | u64::from(place);
                        for held in &mut best {
                            (*held, entry) = (entry.max(*held), entry.min(*held));
                        }
                        to_beat = (best[self.choices - 1] >> PLACE_BITS) as u32;
                    }
                }
            }
            let places = best[..self.choices].iter().rev();
            places.fold(best[0] >> PLACE_BITS, |hash, entry| {
                (hash << PLACE_BITS) | (entry & PLACE_MASK)
            })
        })
    }

    #[inline]
    pub fn winner(&self, hash: u64) -> u16 {
        self.servers[(hash & PLACE_MASK) as usize]
    }

    /// The servers that a result of [`Self::hash`] records, from the best down.
    pub fn choices(&self, hash: u64) -> impl Iterator<Item = usize> {
        (0..self.choices as u32).map(move |rank| self.winner(hash >> (rank * PLACE_BITS)).into())
    }
}
