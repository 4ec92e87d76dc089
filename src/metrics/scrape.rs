//! One scrape's metrics. Workers only bump their own counters; each scrape copies those into a
//! fresh Prometheus recorder, so nothing accumulates while no one is scraping.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::counters::Latency;

const ORIGIN: Metadata<'static> = Metadata::new("hashmask", Level::INFO, None);

/// Each label's name and value.
pub type Labels<'a> = &'a [(&'static str, &'a str)];

pub struct Scrape {
    recorder: PrometheusRecorder,
    /// The exporter takes histograms only sample by sample, and counters only in whole numbers. So
    /// counters of seconds, kept here as text by name, and histograms are rendered without it.
    time_counters: BTreeMap<String, String>,
    histograms: BTreeMap<&'static str, Histogram>,
}

struct Histogram {
    help: &'static str,
    latency: Latency,
}

fn key(name: &str, labels: Labels<'_>) -> Key {
    Key::from_parts(
        format!("hashmask_{name}"),
        labels
            .iter()
            .map(|(name, value)| Label::new(*name, (*value).to_owned()))
            .collect::<Vec<_>>(),
    )
}

impl Default for Scrape {
    fn default() -> Self {
        Self {
            recorder: PrometheusBuilder::new().build_recorder(),
            time_counters: BTreeMap::new(),
            histograms: BTreeMap::new(),
        }
    }
}

impl Scrape {
    /// Names are given without their `hashmask_` prefix.
    pub fn counter(&self, name: &str, help: &'static str, labels: Labels<'_>, value: u64) {
        let key = key(name, labels);
        self.recorder
            .describe_counter(key.name().to_owned().into(), None, help.into());
        self.recorder
            .register_counter(&key, &ORIGIN)
            .increment(value);
    }

    pub fn gauge(&self, name: &str, help: &'static str, labels: Labels<'_>, value: f64) {
        let key = key(name, labels);
        self.recorder
            .describe_gauge(key.name().to_owned().into(), None, help.into());
        self.recorder.register_gauge(&key, &ORIGIN).set(value);
    }

    /// A counter of seconds, which need not be whole.
    pub fn seconds(&mut self, name: &str, help: &str, value: f64) {
        let name = format!("hashmask_{name}");
        let text = format!("# HELP {name} {help}\n# TYPE {name} counter\n{name} {value}\n");
        self.time_counters.insert(name, text);
    }

    /// Adds to a histogram, which has no labels.
    pub fn durations(&mut self, name: &'static str, help: &'static str, latency: &Latency) {
        let histogram = self.histograms.entry(name).or_insert_with(|| Histogram {
            help,
            latency: Latency::default(),
        });
        histogram.latency.merge(latency);
    }

    /// The page, in Prometheus's text format.
    pub fn render(self) -> String {
        let mut page = self.recorder.handle().render();
        page.extend(self.time_counters.into_values());
        for (name, histogram) in self.histograms {
            histogram
                .render(&format!("hashmask_{name}"), &mut page)
                .expect("writing to a string cannot fail");
        }
        page
    }
}

impl Histogram {
    fn render(&self, name: &str, page: &mut String) -> fmt::Result {
        let seconds = |micros: u64| micros as f64 / 1e6;
        writeln!(page, "# HELP {name} {}", self.help)?;
        writeln!(page, "# TYPE {name} histogram")?;
        let finite_bounds = Latency::BOUNDS.map(|micros| seconds(micros).to_string());
        let bounds = finite_bounds.iter().map(String::as_str).chain(["+Inf"]);
        let mut total = 0;
        for (bound, count) in bounds.zip(&self.latency.counts) {
            total += count.get();
            writeln!(page, "{name}_bucket{{le=\"{bound}\"}} {total}")?;
        }
        writeln!(page, "{name}_sum {}", seconds(self.latency.micros.get()))?;
        writeln!(page, "{name}_count {total}")
    }
}
