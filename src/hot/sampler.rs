//! Picks one worker's samples. A request costs a countdown, and the gaps grow with the traffic, so
//! that a quiet worker sees every key and a busy one takes about a thousand samples a second.

use std::fmt;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::report::{HotKey, printable};
use super::sketch::Sketch;

/// Times are in microseconds.
const SECOND: u64 = 1_000_000;
/// Keys are reported from the period that is being sampled and the period before it.
const PERIOD: u64 = 10 * SECOND;
/// After each round of this many samples, the stride is set so that the round would have taken
/// `ROUND_TIME`.
const ROUND_SAMPLES: u64 = 64;
const ROUND_TIME: u64 = 64_000;
const MAX_STRIDE: u64 = 4096;
/// After this long without a sample the stride starts again from 1, since it was set for traffic
/// that has ended.
const IDLE_TIMEOUT: u64 = SECOND / 2;

/// One thread calls [`Sampler::record`]; any thread may read.
#[derive(Default)]
pub struct Sampler {
    /// How many requests to skip before the next sample.
    skip: AtomicU32,
    samples: Mutex<Samples>,
}

struct Samples {
    /// The mean number of requests for each sample.
    stride: u64,
    /// Gaps between samples are random, so that no cycle of keys can keep step with them.
    gaps: fastrand::Rng,
    last_sampled: u64,
    round_began: u64,
    round_samples: u64,
    current: SamplePeriod,
    previous: SamplePeriod,
}

#[derive(Default)]
struct SamplePeriod {
    began: u64,
    sketch: Sketch,
}

impl SamplePeriod {
    fn age(&self, now: u64) -> u64 {
        now.saturating_sub(self.began)
    }
}

impl Default for Samples {
    fn default() -> Self {
        Self {
            stride: 1,
            gaps: fastrand::Rng::with_seed(1),
            last_sampled: 0,
            round_began: 0,
            round_samples: 0,
            current: SamplePeriod::default(),
            previous: SamplePeriod::default(),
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
    /// Notes one request for `key`.
    #[inline]
    pub fn record(&self, key: &[u8], now: u64) {
        let skip = match self.skip.load(Relaxed) {
            0 => self.sample(key, now),
            skip => skip - 1,
        };
        self.skip.store(skip, Relaxed);
    }

    /// Returns how many requests to skip. A worker never waits for a reader, and samples its next
    /// request instead.
    #[cold]
    fn sample(&self, key: &[u8], now: u64) -> u32 {
        self.samples
            .try_lock()
            .map_or(0, |mut samples| samples.add(key, now))
    }

    /// The sampled keys with their rates. A key may be listed twice; [`super::hottest`] adds its
    /// rates up.
    pub fn rates(&self, now: u64) -> Vec<HotKey> {
        let samples = self.samples.lock();
        let recent = [&samples.current, &samples.previous]
            .into_iter()
            .filter(|period| period.age(now) < 2 * PERIOD);
        let ages = recent.clone().map(|period| period.age(now));
        let span = ages.fold(SECOND, u64::max);
        recent
            .flat_map(|period| period.sketch.counts())
            .map(|(key, requests)| HotKey {
                key: printable(key),
                rate: requests as f64 * SECOND as f64 / span as f64,
                node: None,
            })
            .collect()
    }
}

impl Samples {
    /// Returns how many requests to skip.
    fn add(&mut self, key: &[u8], now: u64) -> u32 {
        if now.saturating_sub(self.last_sampled) > IDLE_TIMEOUT {
            self.begin_round(1, now);
        }
        self.last_sampled = now;
        if self.current.age(now) >= PERIOD {
            std::mem::swap(&mut self.current, &mut self.previous);
            self.current.began = now;
            self.current.sketch.clear();
        }
        self.current.sketch.add(key, self.stride);
        self.round_samples += 1;
        if self.round_samples == ROUND_SAMPLES {
            let took = now.saturating_sub(self.round_began).max(1);
            // The requests of one batch share one time, and look like endless traffic. So the
            // stride at most doubles.
            let max_stride = MAX_STRIDE.min(2 * self.stride);
            self.begin_round((self.stride * ROUND_TIME / took).clamp(1, max_stride), now);
        }
        self.gaps.u32(..2 * self.stride as u32 - 1)
    }

    fn begin_round(&mut self, stride: u64, now: u64) {
        self.stride = stride;
        self.round_began = now;
        self.round_samples = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::super::hottest;
    use super::super::sketch::CAPACITY;
    use super::*;

    const START: u64 = 1000 * SECOND;

    /// Five seconds at 200,000 requests a second: in strict rotation, a tenth for one key, a
    /// fiftieth for another, and the rest for keys that are never asked for again.
    fn busy() -> (Sampler, u64, u32) {
        let sampler = Sampler::default();
        let mut samples = 0;
        for request in 0..1_000_000_u64 {
            samples += u32::from(sampler.skip.load(Relaxed) == 0);
            let cold = request.to_le_bytes();
            let key: &[u8] = match request % 50 {
                0 | 10 | 20 | 30 | 40 => b"hot",
                1 => b"warm",
                _ => &cold,
            };
            sampler.record(key, START + 5 * request);
        }
        (sampler, START + 5 * SECOND, samples)
    }

    #[test]
    fn hot_keys_stand_out_from_a_million_cold_ones_at_a_bounded_cost() {
        let (sampler, now, samples) = busy();
        assert!(samples < 6000, "{samples} samples");
        assert_eq!(sampler.rates(now).len(), CAPACITY);
        let keys = hottest(sampler.rates(now));
        assert_eq!([&keys[0].key, &keys[1].key], ["hot", "warm"]);
        assert!((17_000.0..23_000.0).contains(&keys[0].rate), "{keys:?}");
        assert!((2800.0..5200.0).contains(&keys[1].rate), "{keys:?}");
        assert!(keys[2].rate < 1.0, "{keys:?}");
    }

    #[test]
    fn light_traffic_is_counted_exactly() {
        let sampler = Sampler::default();
        for request in 0..150 {
            sampler.record(b"key", START + request * SECOND / 10);
        }
        assert_eq!(hottest(sampler.rates(START + 15 * SECOND))[0].rate, 10.0);
    }

    #[test]
    fn keys_are_forgotten_and_a_burst_does_not_inflate_what_follows() {
        let (sampler, now, _) = busy();
        let later = now + 2 * PERIOD;
        assert_eq!(sampler.rates(later), []);
        for request in 0..500 {
            sampler.record(b"quiet", later + request * SECOND / 100);
        }
        let keys = hottest(sampler.rates(later + 5 * SECOND));
        assert!(
            keys.len() == 1 && (90.0..=101.0).contains(&keys[0].rate),
            "{keys:?}"
        );
    }
}
