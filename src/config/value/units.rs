//! Sizes and durations as people type them.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::error::ValueError;
use crate::protocol::MAX_ITEM;

const ITEM_SIZES: RangeInclusive<usize> = 1 << 10..=MAX_ITEM;
const TIMEOUTS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_hours(24);
const POLL_TIMES: RangeInclusive<Duration> = Duration::from_micros(1)..=Duration::from_millis(1);

/// `1048576`, `512M`, `1.5 GiB`. Every unit is a power of 1024, as in memcached.
pub fn size(text: &str) -> Result<u64, ValueError> {
    let not_a_size = || ValueError::NotASize(text.to_owned());
    let trimmed = text.trim();
    let unit_start = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = trimmed.split_at(unit_start.unwrap_or(trimmed.len()));
    let unit_bytes = unit_bytes(unit.trim_start()).ok_or_else(not_a_size)?;
    if unit_bytes == 1 && number.contains('.') {
        return Err(not_a_size());
    }
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}")
        .parse()
        .map_err(|_| not_a_size())?;
    scale(digits, unit_bytes, fraction.len())
        .ok_or_else(|| ValueError::SizeTooLarge(text.to_owned()))
}

fn unit_bytes(unit: &str) -> Option<u128> {
    match unit.to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kb" | "ki" | "kib" => Some(1 << 10),
        "m" | "mb" | "mi" | "mib" => Some(1 << 20),
        "g" | "gb" | "gi" | "gib" => Some(1 << 30),
        "t" | "tb" | "ti" | "tib" => Some(1 << 40),
        _ => None,
    }
}

/// The bytes in a number of units, whose last `decimals` digits lie after the point. `None` on
/// overflow.
fn scale(digits: u128, unit_bytes: u128, decimals: usize) -> Option<u64> {
    let bytes = digits.checked_mul(unit_bytes)? / 10u128.checked_pow(decimals as u32)?;
    bytes.try_into().ok()
}

/// A limit on the size of items.
pub fn item_size(text: &str) -> Result<usize, ValueError> {
    if let Ok(size) = usize::try_from(size(text)?)
        && ITEM_SIZES.contains(&size)
    {
        return Ok(size);
    }
    match text.trim().parse() {
        Ok(megabytes) if (1..=MAX_ITEM >> 20).contains(&megabytes) => {
            Err(ValueError::ItemSizeLacksUnit(text.to_owned(), megabytes))
        }
        _ => Err(ValueError::ItemSizeOutOfRange(text.to_owned())),
    }
}

/// `250ms`, `1.5s`, `1m 30s`. A bare number is refused: twemproxy means milliseconds by it, and
/// memcached seconds.
pub fn duration(text: &str) -> Result<Duration, ValueError> {
    humantime::parse_duration(text.trim()).map_err(|_| ValueError::NotADuration(text.to_owned()))
}

/// A pool's timeout, or its wait before a retry.
pub fn timeout(text: &str) -> Result<Duration, ValueError> {
    match duration(text)? {
        timeout if TIMEOUTS.contains(&timeout) => Ok(timeout),
        _ if text.ends_with('M') => Err(ValueError::TimeoutInMonths(text.to_owned())),
        _ => Err(ValueError::TimeoutOutOfRange(text.to_owned())),
    }
}

/// The time for a feature that zero turns off.
pub fn optional_timeout(text: &str) -> Result<Duration, ValueError> {
    match duration(text)? {
        Duration::ZERO => Ok(Duration::ZERO),
        _ => timeout(text),
    }
}

/// How long a worker may poll before it sleeps. Zero turns polling off.
pub fn busy_poll(text: &str) -> Result<Duration, ValueError> {
    match duration(text) {
        Ok(time) if time.is_zero() || POLL_TIMES.contains(&time) => Ok(time),
        _ => Err(ValueError::NotAPollTime(text.to_owned())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024() {
        for (text, bytes) in [
            ("1048576", 1 << 20),
            ("512M", 512 << 20),
            ("2GiB", 2 << 30),
            (" 1.5 kb", 1536),
            ("64Mi", 64 << 20),
        ] {
            assert_eq!(size(text).ok(), Some(bytes), "{text}");
        }
        for text in [
            "",
            "M",
            "-1",
            "1.024",
            "1,5G",
            "1.2.3M",
            "1X",
            "1é",
            "16777216T",
            &"9".repeat(50),
        ] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn polling_is_off_or_short() {
        for (text, micros) in [("0", 0), ("0s", 0), ("1us", 1), ("50µs", 50), ("1ms", 1000)] {
            assert_eq!(
                busy_poll(text).ok(),
                Some(Duration::from_micros(micros)),
                "{text}"
            );
        }
        for text in ["50", "999ns", "1001us", "off"] {
            assert!(busy_poll(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        for (text, millis) in [
            ("250ms", 250),
            ("1.5s", 1500),
            ("1m 30s", 90_000),
            ("250 ms", 250),
        ] {
            assert_eq!(
                duration(text).ok(),
                Some(Duration::from_millis(millis)),
                "{text}"
            );
        }
        for text in ["", "250", "-1s", "soon", "99999999999999999999999s"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
