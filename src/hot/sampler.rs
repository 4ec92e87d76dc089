//! Picks one worker's samples. A request costs a countdown, and the gaps grow with the traffic, so that a
//! quiet worker sees every key and a busy one takes about a thousand samples a second.

use std::fmt;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::sketch::Sketch;
use super::{HotKey, printable};

/// Times are in microseconds.
const SECOND: u64 = 1_000_000;
/// Keys are reported from the window that is being filled and the one before it.
const WINDOW: u64 = 10 * SECOND;
/// The stride is set anew after this many samples, so that they would have taken `ROUND_TIME`.
const ROUND: u64 = 64;
const ROUND_TIME: u64 = 64_000;
const MAX_STRIDE: u64 = 4096;
/// After this long without a sample the stride is that of traffic which has ended.
const LULL: u64 = SECOND / 2;

/// One thread calls [`Sampler::see`]; any may read.
#[derive(Default)]
pub struct Sampler {
    skip: AtomicU32,
    samples: Mutex<Samples>,
}

struct Samples {
    /// The mean number of requests for each sample.
    stride: u64,
    /// Gaps are random, so that no cycle of keys can keep step with them.
    gaps: fastrand::Rng,
    last: u64,
    round_began: u64,
    round_samples: u64,
    /// The current window and the one before, each with when it began.
    windows: [(u64, Sketch); 2],
}

impl Default for Samples {
    fn default() -> Self {
        let (last, round_began, round_samples, windows) = Default::default();
        Self {
            stride: 1,
            gaps: fastrand::Rng::with_seed(1),
            last,
            round_began,
            round_samples,
            windows,
        }
    }
}

/// Keys can be sensitive, so they stay out of logs.
impl fmt::Debug for Sampler {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Sampler")
    }
}

impl Sampler {
    #[inline]
    pub fn see(&self, key: &[u8], now: u64) {
        let skip = self.skip.load(Relaxed).checked_sub(1);
        self.skip
            .store(skip.unwrap_or_else(|| self.sample(key, now)), Relaxed);
    }

    /// Returns how many requests to skip. It never waits for a reader.
    #[cold]
    fn sample(&self, key: &[u8], now: u64) -> u32 {
        self.samples
            .try_lock()
            .map_or(0, |mut samples| samples.take(key, now))
    }

    /// A key may be listed twice; [`super::hottest`] adds them up.
    pub fn sightings(&self, now: u64) -> Vec<HotKey> {
        let samples = self.samples.lock();
        let recent = || {
            samples
                .windows
                .iter()
                .filter(|(began, _)| now.saturating_sub(*began) < 2 * WINDOW)
        };
        let span = recent()
            .map(|(began, _)| now.saturating_sub(*began))
            .fold(SECOND, u64::max);
        recent()
            .flat_map(|(_, sketch)| sketch.counts())
            .map(|(key, requests)| HotKey {
                key: printable(key),
                rate: requests as f64 * SECOND as f64 / span as f64,
                node: None,
            })
            .collect()
    }
}

impl Samples {
    fn take(&mut self, key: &[u8], now: u64) -> u32 {
        if now.saturating_sub(std::mem::replace(&mut self.last, now)) > LULL {
            (self.stride, self.round_began, self.round_samples) = (1, now, 0);
        }
        if now.saturating_sub(self.windows[0].0) >= WINDOW {
            self.windows.swap(0, 1);
            self.windows[0].0 = now;
            self.windows[0].1.clear();
        }
        self.windows[0].1.add(key, self.stride);
        self.round_samples += 1;
        if self.round_samples == ROUND {
            let took = now.saturating_sub(self.round_began).max(1);
            // One batch of requests shares one time, and looks like endless traffic. Hence the bound on growth.
            self.stride =
                (self.stride * ROUND_TIME / took).clamp(1, MAX_STRIDE.min(2 * self.stride));
            (self.round_began, self.round_samples) = (now, 0);
        }
        self.gaps.u32(..2 * self.stride as u32 - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::super::hottest;
    use super::super::sketch::CAPACITY;
    use super::*;

    const START: u64 = 1000 * SECOND;

    /// Five seconds at 200,000 requests a second: in strict rotation, a tenth for one key, a fiftieth for
    /// another, and the rest for keys that are never asked for again.
    fn busy() -> (Sampler, u64, u32) {
        let (sampler, mut samples) = (Sampler::default(), 0);
        for request in 0..1_000_000_u64 {
            samples += u32::from(sampler.skip.load(Relaxed) == 0);
            let cold = request.to_le_bytes();
            let key: &[u8] = match request % 50 {
                0 | 10 | 20 | 30 | 40 => b"hot",
                1 => b"warm",
                _ => &cold,
            };
            sampler.see(key, START + 5 * request);
        }
        (sampler, START + 5 * SECOND, samples)
    }

    #[test]
    fn hot_keys_stand_out_from_a_million_cold_ones_at_a_bounded_cost() {
        let (sampler, now, samples) = busy();
        assert!(samples < 6000, "{samples} samples");
        assert_eq!(sampler.sightings(now).len(), CAPACITY);
        let keys = hottest(sampler.sightings(now));
        assert_eq!([&keys[0].key, &keys[1].key], ["hot", "warm"]);
        assert!((17_000.0..23_000.0).contains(&keys[0].rate), "{keys:?}");
        assert!((2800.0..5200.0).contains(&keys[1].rate), "{keys:?}");
        assert!(keys[2].rate < 1.0, "{keys:?}");
    }

    #[test]
    fn light_traffic_is_counted_exactly() {
        let sampler = Sampler::default();
        (0..150).for_each(|request| sampler.see(b"key", START + request * SECOND / 10));
        assert_eq!(
            hottest(sampler.sightings(START + 15 * SECOND))[0].rate,
            10.0
        );
    }

    #[test]
    fn keys_are_forgotten_and_a_burst_does_not_inflate_what_follows() {
        let (sampler, now, _) = busy();
        let later = now + 2 * WINDOW;
        assert_eq!(sampler.sightings(later), []);
        (0..500).for_each(|request| sampler.see(b"quiet", later + request * SECOND / 100));
        let keys = hottest(sampler.sightings(later + 5 * SECOND));
        assert!(
            keys.len() == 1 && (90.0..=101.0).contains(&keys[0].rate),
            "{keys:?}"
        );
    }
}
