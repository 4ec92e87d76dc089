//! Sizes and durations as people type them.

use std::time::Duration;

use crate::protocol::MAX_ITEM;

/// A size that the largest item can be given.
pub fn item_size(text: &str) -> Result<usize, String> {
    let size = usize::try_from(size(text)?)
        .ok()
        .filter(|size| (1 << 10..=MAX_ITEM).contains(size));
    size.ok_or_else(|| {
        let hint = match text.trim().parse::<usize>() {
            Ok(number) if (1..=MAX_ITEM >> 20).contains(&number) => {
                format!("; a bare number is bytes, so for megabytes write {number}M")
            }
            _ => String::new(),
        };
        format!("{text:?} is not from 1K to {}M{hint}", MAX_ITEM >> 20)
    })
}

/// How long a worker may poll: 0, or a duration that the clock can count.
pub fn busy_poll(text: &str) -> Result<Duration, String> {
    let range = Duration::from_micros(1)..=Duration::from_millis(1);
    duration(text)
        .ok()
        .filter(|limit| limit.is_zero() || range.contains(limit))
        .ok_or_else(|| {
            format!("{text:?} is no time to poll for: write 0, or from 1us to 1ms, like 50us")
        })
}

/// `1048576`, `512M`, `1.5 GiB`. Every unit is a power of 1024, as in memcached.
pub fn size(text: &str) -> Result<u64, String> {
    let unreadable = || {
        format!("{text:?} is not a size: write bytes, or a number and a unit, like 512M or 2GiB")
    };
    let trimmed = text.trim();
    let (number, unit) = trimmed.split_at(
        trimmed
            .find(|c: char| !c.is_ascii_digit() && c != '.')
            .unwrap_or(trimmed.len()),
    );
    let shift = match unit.trim_start().to_ascii_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kb" | "ki" | "kib" => 10,
        "m" | "mb" | "mi" | "mib" => 20,
        "g" | "gb" | "gi" | "gib" => 30,
        "t" | "tb" | "ti" | "tib" => 40,
        _ => return Err(unreadable()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if shift == 0 && whole != number {
        return Err(unreadable());
    }
    let digits: u128 = format!("{whole}{fraction}")
        .parse()
        .map_err(|_| unreadable())?;
    let bytes = || {
        u64::try_from(digits.checked_mul(1 << shift)? / 10u128.checked_pow(fraction.len() as u32)?)
            .ok()
    };
    bytes().ok_or_else(|| format!("{text:?} is too large a size"))
}

/// `250ms`, `1.5s`, `1m 30s`. A bare number is refused: twemproxy means milliseconds by it, and memcached seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim()).map_err(|_| {
        format!("{text:?} is not a duration: write a number and a unit, like 250ms or 2s")
    })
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
            assert_eq!(size(text), Ok(bytes), "{text}");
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
            assert_eq!(busy_poll(text), Ok(Duration::from_micros(micros)), "{text}");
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
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "250", "-1s", "soon", "99999999999999999999999s"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
