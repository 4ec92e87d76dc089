//! Reads the `STAT` lines of a reply.

/// Each `STAT` line's name and value.
pub fn lines(text: &[u8]) -> impl Iterator<Item = (&str, &str)> {
    text.split(|byte| *byte == b'\n').filter_map(|line| {
        str::from_utf8(line)
            .ok()?
            .trim_end()
            .strip_prefix("STAT ")?
            .split_once(' ')
    })
}

/// The lines whose values are whole numbers.
pub fn numbers(text: &[u8]) -> impl Iterator<Item = (&str, u64)> {
    lines(text).filter_map(|(name, value)| Some((name, value.parse().ok()?)))
}

/// The number that the line of this name has.
pub fn figure(text: &[u8], name: &str) -> Option<u64> {
    numbers(text)
        .find(|(other, _)| *other == name)
        .map(|(_, value)| value)
}

/// A reply with these names and values.
#[cfg(test)]
pub fn text(lines: &[&str]) -> Vec<u8> {
    lines
        .iter()
        .flat_map(|line| format!("STAT {line}\r\n").into_bytes())
        .collect()
}
