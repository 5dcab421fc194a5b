//! What was measured, as `results.json`, as a table and as a page.

mod features;
pub(crate) mod html;
mod plot;
mod ratios;
pub(crate) mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::Path;
use std::{fs, io};

use cxlpod_vmm::Machine;
use serde::{Serialize, Serializer};

use crate::object_cache::STRATEGIES;
use crate::{Suite, System, Variant};

/// The figures of one run. It displays as a table.
#[derive(Serialize)]
pub struct Results {
    machine: Machine,
    /// The disk behind the modelled store.
    #[serde(skip_serializing_if = "Option::is_none")]
    store_model: Option<String>,
    /// The ways in which the pods' RAM got huge pages.
    huge_pages: BTreeSet<String>,
    /// The settings of each system.
    systems: BTreeMap<String, String>,
    /// What was left out, and why.
    skipped: BTreeMap<String, String>,
    rows: Vec<Row>,
}

/// What a row is about.
#[derive(Clone, PartialEq, Serialize)]
pub(crate) struct Key {
    #[serde(serialize_with = "as_text")]
    pub suite: Suite,
    pub case: String,
    #[serde(serialize_with = "as_text")]
    pub system: System,
    pub metric: &'static str,
    /// Whether it depends on a model of latency or bandwidth.
    pub modelled: bool,
}

fn as_text<S: Serializer>(value: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    key: Key,
    unit: &'static str,
    /// One for each repeat.
    values: Vec<f64>,
}

impl Row {
    fn spread(&self) -> [f64; 3] {
        spread(self.values.clone())
    }

    fn median(&self) -> f64 {
        self.spread()[1]
    }
}

/// The least value, the median and the greatest.
fn spread(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    let last = values.len() - 1;
    let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
    [values[0], median, values[last]]
}

/// With three digits that count, or none after the point.
fn figure(value: f64) -> String {
    let digits = match value {
        _ if value.fract() == 0.0 => 0,
        ..10.0 => 2,
        ..100.0 => 1,
        _ => 0,
    };
    format!("{value:.digits$}")
}

/// The rows of one suite on one store: a line for each case and metric, and a column for each system.
struct Section<'a> {
    title: String,
    systems: Vec<System>,
    lines: Vec<Vec<&'a Row>>,
}

impl Default for Results {
    fn default() -> Self {
        let (huge_pages, systems, skipped, rows) = Default::default();
        Self {
            machine: Machine::this(),
            store_model: None,
            huge_pages,
            systems,
            skipped,
            rows,
        }
    }
}

impl Results {
    /// Whether nothing has been measured or skipped.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.skipped.is_empty()
    }

    /// For a run that boots nothing.
    pub(crate) fn without_accelerator(&mut self) {
        self.machine.accel = "none".to_owned();
    }

    pub(crate) fn set_store_model(&mut self, disk: String) {
        self.store_model = Some(disk);
    }

    pub(crate) fn add_huge_pages(&mut self, way: String) {
        self.huge_pages.insert(way);
    }

    /// What the figures were measured on.
    fn setting(&self) -> String {
        match &self.store_model {
            Some(disk) => format!("{}. The modelled store has {disk}", self.machine),
            None => self.machine.to_string(),
        }
    }

    /// Adds one repeat.
    pub(crate) fn record(&mut self, key: Key, unit: &'static str, value: f64) {
        self.systems
            .insert(key.system.to_string(), key.system.settings());
        match self.rows.iter_mut().find(|row| row.key == key) {
            Some(row) => row.values.push(value),
            None => self.rows.push(Row {
                key,
                unit,
                values: vec![value],
            }),
        }
    }

    pub(crate) fn skip(&mut self, what: String, why: String) {
        self.skipped.insert(what, why);
    }

    fn sections(&self) -> Vec<Section<'_>> {
        let sections = grouped(&self.rows, |row| (row.key.suite, row.key.modelled));
        let section = |rows: Vec<_>| {
            let first: &Row = rows[0];
            let model = match (first.key.suite, first.key.modelled) {
                (_, false) => "",
                (Suite::ObjectCache | Suite::Migration, true) => ", modelled",
                (_, true) => ", modelled store",
            };
            let systems = System::ALL
                .into_iter()
                .chain(Variant::ALL.map(System::Variant))
                .chain(STRATEGIES.map(System::Objects));
            let is_there = |system: &System| rows.iter().any(|row| row.key.system == *system);
            Section {
                title: format!("{}{model}", first.key.suite),
                systems: systems.filter(is_there).collect(),
                lines: grouped(rows, |row| (&row.key.case, row.key.metric)),
            }
        };
        sections.into_iter().map(section).collect()
    }

    /// Writes `results.json`, `report.html` and `ratios.svg` into an existing folder.
    pub fn save(&self, folder: &Path) -> io::Result<()> {
        let json = serde_json::to_string_pretty(self)? + "\n";
        fs::write(folder.join("results.json"), json)?;
        let plot = plot::render(&self.ratios()).map_err(io::Error::other)?;
        fs::write(
            folder.join("report.html"),
            html::render(self, plot.as_deref()),
        )?;
        plot.map_or(Ok(()), |plot| fs::write(folder.join("ratios.svg"), plot))
    }
}

/// In the order of each group's first row.
fn grouped<'a, K: PartialEq>(
    rows: impl IntoIterator<Item = &'a Row>,
    key: impl Fn(&'a Row) -> K,
) -> Vec<Vec<&'a Row>> {
    let mut groups: Vec<Vec<&Row>> = Vec::new();
    for row in rows {
        match groups.iter_mut().find(|group| key(group[0]) == key(row)) {
            Some(group) => group.push(row),
            None => groups.push(vec![row]),
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timed(case: &str) -> Results {
        let mut results = Results::default();
        for (ours, theirs) in [(9.0, 18.0), (1.0, 18.0), (7.0, 56.0), (5.0, 2.0)] {
            for (system, value) in [(System::STRONG, ours), (System::PER_NODE, theirs)] {
                let key = Key {
                    suite: Suite::Own,
                    case: case.into(),
                    system,
                    metric: "time",
                    modelled: false,
                };
                results.record(key, "s", value);
            }
        }
        results
    }

    #[test]
    fn repeats_gather_in_rows_and_each_has_its_own_ratio() {
        let results = timed("scan");
        let ratios: Vec<_> = results
            .ratios()
            .into_iter()
            .map(|ratio| ratio.ours)
            .collect();
        // The middle two are 1/2 and 1/8 of the time. The medians' ratio would be 3.
        assert_eq!(ratios, [3.2]);
        let expected = serde_json::json!({
            "suite": "own", "case": "scan", "system": "strong", "metric": "time",
            "unit": "s", "values": [9.0, 1.0, 7.0, 5.0], "modelled": false,
        });
        assert_eq!(serde_json::to_value(&results).unwrap()["rows"][0], expected);
        assert!(results.to_string().contains("6 ±67%"), "{results}");
    }

    #[test]
    fn the_users_command_stays_text_in_the_page() {
        let folder = tempfile::tempdir().unwrap();
        timed("<script>R&D").save(folder.path()).unwrap();
        let page = fs::read_to_string(folder.path().join("report.html")).unwrap();
        assert!(page.contains("&lt;script>R&amp;D") && !page.contains("<script"));
    }
}
