//! What was measured, as `results.json`, as a table and as a page.

mod features;
pub(crate) mod html;
mod plot;
mod ratios;
mod repeats;
pub(crate) mod table;

use std::path::Path;
use std::{fs, io};

use crate::object_cache::STRATEGIES;
use crate::results::{Key, Results, Row};
use crate::system::{System, Variant};
use crate::trial::Suite;
use repeats::Repeats;

impl Row {
    fn repeats(&self) -> Repeats {
        Repeats(self.values.clone())
    }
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

impl Results {
    /// What the figures were measured on.
    fn setting(&self) -> String {
        match &self.store_model {
            Some(disk) => format!("{}. The modelled store has {disk}", self.machine),
            None => self.machine.to_string(),
        }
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
            .map(|ratio| ratio.cells()[0].clone())
            .collect();
        // The repeats have 2, 18, 8 and 0.4. The medians' ratio would be 3.
        assert_eq!(ratios, ["5× as fast ±176%"]);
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
