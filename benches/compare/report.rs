//! Medians and Markdown tables.

use std::fmt;

use clap::ValueEnum;

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// The name by which the command line knows `value`.
pub fn name(value: &impl ValueEnum) -> String {
    value
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default()
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "**missed**" }
}

pub fn mebibytes(bytes: u64) -> String {
    format!("{:.1}", bytes as f64 / f64::from(1 << 20))
}

pub fn millis(micros: u64) -> String {
    format!("{:.1} ms", micros as f64 / 1000.0)
}

pub fn header(columns: &[&str]) {
    println!(
        "\n| {} |\n|{}",
        columns.join(" | "),
        "---|".repeat(columns.len())
    );
}

pub fn row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

/// A median, with the values between which the true one lies 19 times in 20.
struct Estimate {
    median: f64,
    interval: [f64; 2],
}

impl Estimate {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        // The count of values below the true median is binomial, with a deviation of half its root.
        let count = values.len() as f64;
        let outside = (count / 2.0 - 0.98 * count.sqrt() - 0.5).max(0.0) as usize;
        let interval = [values[outside], values[values.len() - 1 - outside]];
        Self {
            median: median(values),
            interval,
        }
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{:.2} ({:.2}-{:.2})",
            self.median, self.interval[0], self.interval[1]
        )
    }
}

/// Adds a cell for the medians of ours and theirs, and one for the ratio within pairs, whose median
/// it returns.
pub fn push_comparison(
    cells: &mut Vec<String>,
    pairs: impl Iterator<Item = [f64; 2]> + Clone,
) -> f64 {
    let [ours, theirs] = [0, 1].map(|side| median(pairs.clone().map(|pair| pair[side])));
    let ratio = Estimate::of(pairs.map(|[ours, theirs]| ours / theirs));
    cells.extend([format!("{ours:.0} / {theirs:.0}"), ratio.to_string()]);
    ratio.median
}
