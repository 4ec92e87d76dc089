//! Jump consistent hashing, by Lamping and Veach.

/// Of the linear congruential generator that the hash seeds.
const MULTIPLIER: u64 = 2_862_933_555_777_941_757;

/// A slot below `slots`. As slots are added, a key moves only to a new one, and each draw of the
/// generator says at which count it next does.
#[inline]
pub fn jump(hash: u64, slots: u32) -> u32 {
    let mut random = hash;
    let mut slot = 0;
    loop {
        random = random.wrapping_mul(MULTIPLIER).wrapping_add(1);
        // The peers divide first and then multiply, in double precision, and round as that does.
        let stretch = f64::from(1u32 << 31) / f64::from((random >> 33) as u32 + 1);
        let next = f64::from(slot + 1) * stretch;
        if next >= f64::from(slots) {
            return slot;
        }
        slot = next as u32;
    }
}
