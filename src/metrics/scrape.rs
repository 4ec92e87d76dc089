//! One scrape's metrics. Workers only bump their own counters; each scrape copies those into a fresh
//! Prometheus recorder, so nothing accumulates while no one is scraping.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;

use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::counters::Latency;
use crate::hot::HotKey;
use crate::placement::Primaries;

const ORIGIN: Metadata<'static> = Metadata::new("hashmask", Level::INFO, None);

pub type Labels<'a> = &'a [(&'static str, &'a str)];

pub struct Scrape {
    recorder: PrometheusRecorder,
    /// The exporter takes histograms only sample by sample, and counters only in whole numbers. What does
    /// not fit that is written here.
    written: BTreeMap<String, String>,
    histograms: BTreeMap<&'static str, (&'static str, Latency)>,
}

/// Whether a proxy or a node can serve.
pub enum Readiness {
    Unready(&'static str),
    Ready,
    /// A node with a lease, whose buckets may still be on their way to it.
    Member {
        incarnation: u64,
    },
}

/// A proxy or a node, as its admin port sees it.
pub trait Measured: Send + Sync {
    fn measure(&self, scrape: &mut Scrape);

    fn standing(&self) -> Readiness;

    /// Nodes to reach its cluster through, or none if it has no cluster.
    fn cluster_nodes(&self) -> Vec<String>;

    fn hot_keys(&self) -> Vec<HotKey>;

    /// The map that it acts on, if it has exactly one. This copies nothing.
    fn primaries(&self) -> Option<Arc<dyn Primaries>>;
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
            written: BTreeMap::new(),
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

    /// A counter of time.
    pub fn seconds(&mut self, name: &str, help: &str, value: f64) {
        let name = format!("hashmask_{name}");
        let text = format!("# HELP {name} {help}\n# TYPE {name} counter\n{name} {value}\n");
        self.written.insert(name, text);
    }

    /// Adds to a histogram, which has no labels.
    pub fn durations(&mut self, name: &'static str, help: &'static str, latency: &Latency) {
        let (_, sum) = self
            .histograms
            .entry(name)
            .or_insert_with(|| (help, Latency::default()));
        sum.counts
            .iter()
            .zip(&latency.counts)
            .for_each(|(sum, count)| sum.add(count.get()));
        sum.micros.add(latency.micros.get());
    }

    pub fn render(self) -> String {
        let mut page = self
            .written
            .into_values()
            .fold(self.recorder.handle().render(), |all, text| all + &text);
        for (name, (help, latency)) in self.histograms {
            let _ = writeln!(
                page,
                "# HELP hashmask_{name} {help}\n# TYPE hashmask_{name} histogram"
            );
            let bounds = Latency::BOUNDS
                .iter()
                .map(|micros| (*micros as f64 / 1e6).to_string());
            let mut total = 0;
            for (bound, count) in bounds.chain(["+Inf".to_owned()]).zip(&latency.counts) {
                total += count.get();
                let _ = writeln!(page, "hashmask_{name}_bucket{{le=\"{bound}\"}} {total}");
            }
            let _ = writeln!(
                page,
                "hashmask_{name}_sum {}\nhashmask_{name}_count {total}",
                latency.micros.get() as f64 / 1e6
            );
        }
        page
    }
}
