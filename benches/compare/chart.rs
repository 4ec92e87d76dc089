//! The comparison's ratios as a bar chart in SVG, on a scale of doublings.

const LEFT: f64 = 250.0;
const TOP: f64 = 56.0;
const ROW: f64 = 30.0;
const DOUBLING: f64 = 100.0;
const SERIES: [(&str, &str); 2] = [
    ("keys a second", "#2563eb"),
    ("keys a CPU second", "#d97706"),
];

fn x(ratio: f64) -> f64 {
    LEFT + DOUBLING * ratio.clamp(0.6, 20.0).log2()
}

/// Each row has a label and a ratio for each series.
pub fn draw(rows: &[(String, [f64; 2])]) -> String {
    let bottom = TOP + ROW * rows.len() as f64;
    let text = |x: f64, y: f64, anchor: &str, text: &str| {
        format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{text}</text>"#)
    };
    let bar = |x: f64, y: f64, width: f64, colour: &str| {
        format!(r#"<rect x="{x:.1}" y="{y:.0}" width="{width:.1}" height="11" fill="{colour}"/>"#)
    };
    let mut parts = vec![
        format!(r#"<svg xmlns="http://www.w3.org/2000/svg" width="740" height="{}""#, bottom + 10.0),
        r#" font-family="sans-serif" font-size="12"><rect width="100%" height="100%" fill="white"/>"#.into(),
        text(10.0, 20.0, "start", "hashmask over its peer"),
    ];
    for (left, (name, colour)) in [LEFT, LEFT + 130.0].into_iter().zip(SERIES) {
        parts.extend([
            bar(left, 10.0, 11.0, colour),
            text(left + 16.0, 20.0, "start", name),
        ]);
    }
    for ratio in [1.0, 2.0, 4.0, 8.0, 16.0] {
        parts.push(format!(
            r#"<path d="M{} {}V{bottom}" stroke="lightgray"/>"#,
            x(ratio),
            TOP - 6.0
        ));
        parts.push(text(x(ratio), TOP - 10.0, "middle", &format!("{ratio}×")));
    }
    for (index, (label, ratios)) in rows.iter().enumerate() {
        let top = TOP + ROW * index as f64;
        parts.push(text(10.0, top + 16.0, "start", label));
        for ((y, ratio), (_, colour)) in [top, top + 12.0].into_iter().zip(*ratios).zip(SERIES) {
            parts.push(bar(x(ratio).min(LEFT), y, (x(ratio) - LEFT).abs(), colour));
            parts.push(text(
                x(ratio).max(LEFT) + 5.0,
                y + 10.0,
                "start",
                &format!("{ratio:.2}"),
            ));
        }
    }
    parts.join("\n") + "\n</svg>\n"
}
