//! Numbers as memcached reads them. memcached reads some fields strictly and others with C's
//! `strtoul`, and clients can see the difference.

/// Digits only, at most `max_digits` of them.
fn digits(text: &[u8], max_digits: usize) -> Option<u64> {
    if text.len() > max_digits {
        return None;
    }
    text.iter().try_fold(0u64, |sum, byte| {
        sum.checked_mul(10)?
            .checked_add(char::from(*byte).to_digit(10)?.into())
    })
}

pub fn strict_u64(text: &[u8]) -> Option<u64> {
    digits(text, 22).filter(|_| !text.is_empty())
}

pub fn strict_u32(text: &[u8]) -> Option<u32> {
    digits(text, 11)
        .filter(|_| !text.is_empty())?
        .try_into()
        .ok()
}

pub fn strict_i32(text: &[u8]) -> Option<i32> {
    match text {
        [b'-', rest @ ..] => (-(digits(rest, 10)? as i64)).try_into().ok(),
        _ => strict_u32(text)?.try_into().ok(),
    }
}

/// As C reads a number: white space, a sign, digits, then the end, white space or a NUL. Returns
/// whether the number is negative, and its magnitude.
fn lenient(text: &[u8]) -> Option<(bool, u64)> {
    let is_space = |byte: &u8| matches!(byte, b' ' | b'\t'..=b'\r');
    let text = &text[text.iter().position(|byte| !is_space(byte))?..];
    let (negative, text) = match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    };
    let (number, rest) =
        text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let ends_well = rest.first().is_none_or(|byte| is_space(byte) || *byte == 0);
    if number.is_empty() || !ends_well {
        return None;
    }
    Some((negative, digits(number, usize::MAX)?))
}

/// An item's value, read as the number that `incr` or `decr` changes.
pub fn counter(text: &[u8]) -> Option<u64> {
    match lenient(text)? {
        (false, number) => Some(number),
        (true, number) => Some(number.wrapping_neg()).filter(|&wrapped| wrapped as i64 >= 0),
    }
}

/// A storage command's flags, of which the low 32 bits count.
pub fn lenient_u32(text: &[u8]) -> Option<u32> {
    counter(text).map(|number| number as u32)
}

/// A storage command's expiry, of which the low 32 bits count.
pub fn lenient_i32(text: &[u8]) -> Option<i32> {
    let (negative, number) = lenient(text)?;
    let signed = if negative {
        -i128::from(number)
    } else {
        i128::from(number)
    };
    i64::try_from(signed).ok().map(|number| number as i32)
}
