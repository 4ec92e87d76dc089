//! MD5 (RFC 1321) of sixteen short keys at once, with AVX2. Each step of an MD5 needs the step
//! before, so one key cannot go faster. Sixteen keys, one in each SIMD lane, take about as long as
//! two.
//!
//! Safety argument: the one `unsafe` call is to a function that needs AVX2, made only through a
//! value that exists only if the processor was found to have it.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::sync::LazyLock;

pub const LANES: usize = 16;
/// The longest key that fits one block with its padding.
pub const MAX_KEY: usize = 55;

/// RFC 1321's table: the integer part of 2^32 times |sin(i)|.
static SINES: LazyLock<[i32; 64]> = LazyLock::new(|| {
    std::array::from_fn(|step| ((step as f64 + 1.0).sin().abs() * 4_294_967_296.0) as u32 as i32)
});
const START: [u32; 4] = [0x6745_2301, 0xEFCD_AB89, 0x98BA_DCFE, 0x1032_5476];

/// One key with its padding.
pub type PaddedKey = [u8; 64];

/// Proof that the processor has AVX2.
#[derive(Clone, Copy)]
pub struct Avx2(());

impl Avx2 {
    #[inline]
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    /// The low 64 bits of each block's MD5, read as a big-endian number.
    #[inline]
    pub fn digest(self, blocks: &[PaddedKey; LANES]) -> [u64; LANES] {
        // SAFETY: `self` shows that the processor has AVX2.
        unsafe { digest(blocks, &SINES) }
    }
}

/// Pads a key of at most [`MAX_KEY`] bytes into one block.
#[inline]
pub fn pad(key: &[u8], block: &mut PaddedKey) {
    *block = [0; 64];
    block[..key.len()].copy_from_slice(key);
    block[key.len()] = 0x80;
    block[56..].copy_from_slice(&(8 * key.len() as u64).to_le_bytes());
}

/// Turns eight rows of eight words into eight columns.
#[target_feature(enable = "avx2")]
#[inline]
fn transpose(rows: [__m256i; 8]) -> [__m256i; 8] {
    let mut pairs = rows;
    let mut quads = rows;
    let mut columns = rows;
    for row in [0, 2, 4, 6] {
        pairs[row] = _mm256_unpacklo_epi32(rows[row], rows[row + 1]);
        pairs[row + 1] = _mm256_unpackhi_epi32(rows[row], rows[row + 1]);
    }
    for (to, from) in [(0, 0), (2, 1), (4, 4), (6, 5)] {
        quads[to] = _mm256_unpacklo_epi64(pairs[from], pairs[from + 2]);
        quads[to + 1] = _mm256_unpackhi_epi64(pairs[from], pairs[from + 2]);
    }
    for column in 0..4 {
        columns[column] = _mm256_permute2x128_si256::<0x20>(quads[column], quads[column + 4]);
        columns[column + 4] = _mm256_permute2x128_si256::<0x31>(quads[column], quads[column + 4]);
    }
    columns
}

/// The last eight bytes of each digest, read as big-endian. Two sets of eight lanes are
/// interleaved, so that a step of one set runs while the other set waits for its last result.
#[target_feature(enable = "avx2")]
fn digest(blocks: &[PaddedKey; LANES], sines: &[i32; 64]) -> [u64; LANES] {
    let zero = _mm256_setzero_si256();
    let mut message = [[zero; 16]; 2];
    for (words, blocks) in message.iter_mut().zip(blocks.as_chunks::<8>().0) {
        for half in 0..2 {
            let mut rows = [zero; 8];
            for (row, block) in rows.iter_mut().zip(blocks) {
                let parts = &block.as_chunks::<8>().0[4 * half..];
                let part = |index: usize| i64::from_le_bytes(parts[index]);
                *row = _mm256_setr_epi64x(part(0), part(1), part(2), part(3));
            }
            words[8 * half..8 * half + 8].copy_from_slice(&transpose(rows));
        }
    }
    let start = |word: usize| _mm256_set1_epi32(START[word] as i32);
    let mut state = [[start(0), start(1), start(2), start(3)]; 2];
    // One round of sixteen steps. Step N reads the message word `$first + $stride * N`.
    macro_rules! steps {
        ($round:literal, $first:literal, $stride:literal, [$($shift:literal),*], |$b:ident, $c:ident, $d:ident| $mix:expr) => {
            let mut step = 0;
            while step < 16 {$(
                let word = ($first + $stride * step) % 16;
                let sine = _mm256_set1_epi32(sines[16 * $round + step]);
                for set in 0..2 {
                    let [a, $b, $c, $d] = state[set];
                    let sum = _mm256_add_epi32(_mm256_add_epi32(_mm256_add_epi32(a, sine), message[set][word]), $mix);
                    let wrapped = _mm256_srli_epi32::<{ 32 - $shift }>(sum);
                    let rotated = _mm256_or_si256(_mm256_slli_epi32::<$shift>(sum), wrapped);
                    state[set] = [$d, _mm256_add_epi32($b, rotated), $b, $c];
                }
                step += 1;
            )*}
        };
    }
    let ones = _mm256_set1_epi32(-1);
    steps!(0, 0, 1, [7, 12, 17, 22], |b, c, d| _mm256_xor_si256(
        d,
        _mm256_and_si256(b, _mm256_xor_si256(c, d))
    ));
    steps!(1, 1, 5, [5, 9, 14, 20], |b, c, d| _mm256_or_si256(
        _mm256_and_si256(b, d),
        _mm256_andnot_si256(d, c)
    ));
    steps!(2, 5, 3, [4, 11, 16, 23], |b, c, d| _mm256_xor_si256(
        b,
        _mm256_xor_si256(c, d)
    ));
    steps!(3, 0, 7, [6, 10, 15, 21], |b, c, d| _mm256_xor_si256(
        c,
        _mm256_or_si256(b, _mm256_xor_si256(d, ones))
    ));
    let mut hashes = [0; LANES];
    for (hashes, [_, _, c, d]) in hashes.as_chunks_mut::<8>().0.iter_mut().zip(state) {
        let c = _mm256_add_epi32(c, start(2));
        let d = _mm256_add_epi32(d, start(3));
        for (lane, pairs) in [
            (0, _mm256_unpacklo_epi32(c, d)),
            (2, _mm256_unpackhi_epi32(c, d)),
        ] {
            hashes[lane] = _mm256_extract_epi64::<0>(pairs).swap_bytes() as u64;
            hashes[lane + 1] = _mm256_extract_epi64::<1>(pairs).swap_bytes() as u64;
            hashes[lane + 4] = _mm256_extract_epi64::<2>(pairs).swap_bytes() as u64;
            hashes[lane + 5] = _mm256_extract_epi64::<3>(pairs).swap_bytes() as u64;
        }
    }
    hashes
}
