//! What a suite measured, as `results.json` and as a table.

use std::path::Path;
use std::{fmt, fs, io};

use cxlpod_vmm::{Cache, Machine};
use serde::Serialize;

/// The figures of one run. It displays as a table.
#[derive(Serialize)]
pub struct Results {
    pub(crate) machine: Machine,
    pub(crate) rows: Vec<Row>,
    #[serde(skip)]
    pub(crate) suite: &'static str,
    #[serde(skip)]
    pub(crate) comparisons: Vec<Comparison>,
}

/// What a row is about.
#[derive(Clone, PartialEq, Serialize)]
pub(crate) struct Key {
    pub case: &'static str,
    pub system: String,
    pub metric: &'static str,
}

#[derive(Serialize)]
pub(crate) struct Row {
    suite: &'static str,
    #[serde(flatten)]
    pub key: Key,
    pub unit: &'static str,
    /// One for each repeat.
    values: Vec<f64>,
    /// Whether it depends on a model of latency or bandwidth.
    modelled: bool,
}

/// A headline: the ratio of two rows' medians.
pub(crate) struct Comparison {
    pub subject: Key,
    pub peer: Key,
    /// What follows the ratio.
    pub wording: &'static str,
}

impl Key {
    pub fn new(case: &'static str, cache: Cache, metric: &'static str) -> Self {
        let system = cache.to_string();
        Self {
            case,
            system,
            metric,
        }
    }
}

impl Row {
    /// The least value, the median and the greatest.
    pub fn spread(&self) -> [f64; 3] {
        let mut values = self.values.clone();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        [values[0], median, values[last]]
    }

    pub fn summary(&self) -> String {
        let [least, median, most] = self.spread();
        let digits = if median < 100.0 { 2 } else { 0 };
        format!(
            "{median:.digits$} {} ({least:.digits$} to {most:.digits$})",
            self.unit
        )
    }
}

impl Results {
    pub(crate) fn new(suite: &'static str) -> Self {
        Self {
            machine: Machine::this(),
            rows: Vec::new(),
            suite,
            comparisons: Vec::new(),
        }
    }

    /// Adds one repeat.
    pub(crate) fn record(&mut self, key: Key, unit: &'static str, value: f64) {
        match self.rows.iter_mut().find(|row| row.key == key) {
            Some(row) => row.values.push(value),
            None => self.rows.push(Row {
                suite: self.suite,
                key,
                unit,
                values: vec![value],
                modelled: false,
            }),
        }
    }

    /// Each comparison as a sentence, and its two rows.
    pub(crate) fn headlines(&self) -> impl Iterator<Item = (String, [&Row; 2])> {
        self.comparisons.iter().filter_map(|comparison| {
            let row = |key: &Key| self.rows.iter().find(|row| row.key == *key);
            let (subject, peer) = (row(&comparison.subject)?, row(&comparison.peer)?);
            let ratio = subject.spread()[1] / peer.spread()[1];
            let (case, wording) = (subject.key.case, comparison.wording);
            Some((format!("{case}: {ratio:.2}× {wording}"), [subject, peer]))
        })
    }

    /// Writes `results.json` and `report.html` into an existing folder.
    pub fn save(&self, folder: &Path) -> io::Result<()> {
        let json = serde_json::to_string_pretty(self)? + "\n";
        fs::write(folder.join("results.json"), json)?;
        fs::write(folder.join("report.html"), crate::html::render(self))
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{}. Medians, with the least and the greatest.",
            self.machine
        )?;
        for rows in self.rows.chunk_by(|a, b| a.key.case == b.key.case) {
            writeln!(f, "\n{}", rows[0].key.case)?;
            for row in rows {
                writeln!(
                    f,
                    "  {:<10}{:<14}{}",
                    row.key.system,
                    row.key.metric,
                    row.summary()
                )?;
            }
        }
        writeln!(f)?;
        self.headlines()
            .try_for_each(|(headline, _)| writeln!(f, "{headline}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_gather_in_rows_and_ratios_are_of_medians() {
        let key = |cache| Key::new("scan", cache, "bandwidth");
        let mut results = Results::new("micro");
        for (ours, theirs) in [(9.0, 2.0), (1.0, 2.0), (7.0, 50.0), (5.0, 2.0)] {
            results.record(key(Cache::Strong), "MiB/s", ours);
            results.record(key(Cache::PerNode), "MiB/s", theirs);
        }
        results.comparisons.push(Comparison {
            subject: key(Cache::Strong),
            peer: key(Cache::PerNode),
            wording: "per-node",
        });
        assert_eq!(
            results.headlines().next().unwrap().0,
            "scan: 3.00× per-node"
        );
        let expected = serde_json::json!({
            "suite": "micro", "case": "scan", "system": "strong", "metric": "bandwidth",
            "unit": "MiB/s", "values": [9.0, 1.0, 7.0, 5.0], "modelled": false,
        });
        assert_eq!(serde_json::to_value(&results).unwrap()["rows"][0], expected);
    }
}
