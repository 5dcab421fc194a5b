//! `results.json` and `report.html`, in the forms that `cxlpod bench` writes.

use std::path::Path;
use std::{fs, io};

use cxlpod_sim::Scheme;
use cxlpod_vmm::Machine;
use serde_json::{Value, json};

use super::plot::{Marks, Plot};
use super::tables::Table;
use super::{Case, Study, harmful, local_hits};
use crate::report::html::{STYLE, escape};

const LEGEND: &str = "All figures are simulated. Speed-up is over the native scheme. Local hits are \
    the misses in the last-level cache that a host's own DRAM served. A harmful migration cost the \
    other hosts more latency than it saved its own. Held is the largest share of the footprint \
    that one host had frames for. Nomad, Memtis and HeMem are approximations. The paper is “PIPM: \
    Partial and Incremental Page Migration for Multi-host CXL Disaggregated Shared Memory”.";

impl Study {
    /// Writes `results.json` and `report.html` into an existing folder.
    pub fn save(&self, folder: &Path) -> io::Result<()> {
        let mut machine = Machine::this();
        machine.accel = "none".into();
        let simulated = self.config.to_string();
        let results = json!({ "machine": machine, "simulated": simulated, "rows": self.rows() });
        fs::write(folder.join("results.json"), format!("{results:#}\n"))?;

        let plots: Result<String, _> = self.plots().iter().map(Plot::svg).collect();
        let plots = plots.map_err(io::Error::other)?;
        let tables: String = self.tables().iter().map(table).collect();
        let page = format!(
            "<!doctype html>\n<html lang=en><meta charset=utf-8><title>cxlpod sim</title>\n\
             <style>{STYLE}table{{margin:2em 0;white-space:nowrap}}</style>\n<h1>cxlpod sim</h1>\n<p>{simulated}</p>\n\
             <p>{LEGEND}</p>\n{plots}\n{tables}"
        );
        fs::write(folder.join("report.html"), page)
    }

    fn rows(&self) -> Vec<Value> {
        let mut rows = Vec::new();
        let mut add = |case: &str, scheme: Scheme, metric: &str, unit: &str, value: Value| {
            rows.push(json!({
                "suite": "sim", "case": case, "system": scheme.to_string(), "metric": metric,
                "unit": unit, "values": [value], "modelled": true,
            }));
        };
        for case in &self.cases {
            for (run, (&scheme, it)) in self.schemes.iter().zip(&case.outcomes).enumerate() {
                let speed_up = self.speed_over(Scheme::Native, case, run);
                let figures: [(_, _, Value); _] = [
                    ("time", "cycles", it.cycles.into()),
                    ("speed-up", "×", speed_up.into()),
                    ("local hit rate", "%", local_hits(it).into()),
                    ("accesses", "count", it.accesses.into()),
                    ("local accesses", "count", it.local_accesses.into()),
                    ("CXL accesses", "count", it.cxl_accesses.into()),
                    (
                        "inter-host accesses",
                        "count",
                        it.inter_host_accesses.into(),
                    ),
                    ("migrated lines", "count", it.migrated_lines.into()),
                    ("migrations", "count", it.migrations.into()),
                    ("harmful migrations", "count", it.harmful_migrations.into()),
                    ("revocations", "count", it.revocations.into()),
                    ("link traffic", "bytes", it.link_bytes.into()),
                    ("footprint", "pages", it.pages.into()),
                    (
                        "peak footprint in one host",
                        "pages",
                        it.peak_local_pages.into(),
                    ),
                ];
                for (metric, unit, value) in figures.into_iter().filter(|it| !it.2.is_null()) {
                    add(&case.name, scheme, metric, unit, value);
                }
            }
            for sweep in &self.sweeps {
                for point in &sweep.points {
                    let name = format!("{}, {} {}", case.name, sweep.parameter, point.label);
                    let speed_up = case.speed_up(point.run, point.baseline);
                    add(&name, sweep.scheme, "speed-up", "×", speed_up.into());
                }
            }
        }
        rows
    }

    fn plots(&self) -> Vec<Plot> {
        let bars = |title: &str, unit, value: &dyn Fn(&Case, usize) -> f64| {
            let series = self.schemes.iter().enumerate().map(|(run, scheme)| {
                let values = self.cases.iter().map(|case| value(case, run));
                (scheme.to_string(), values.collect())
            });
            Plot {
                title: title.into(),
                marks: Marks::Bars,
                unit,
                categories: self.cases.iter().map(|case| case.name.clone()).collect(),
                series: series.collect(),
            }
        };
        let speed_up = |case: &_, run| {
            self.speed_over(Scheme::Native, case, run)
                .unwrap_or_default()
        };
        let mut plots = vec![
            bars("Speed-up over native", "×", &speed_up),
            bars("Local hit rate", "%", &|case, run| {
                local_hits(&case.outcomes[run])
            }),
            bars("Harmful migrations", "%", &|case, run| {
                harmful(&case.outcomes[run])
            }),
        ];
        for sweep in &self.sweeps {
            let series = self.cases.iter().map(|case| {
                let values = sweep
                    .points
                    .iter()
                    .map(|it| case.speed_up(it.run, it.baseline));
                (case.name.clone(), values.collect())
            });
            plots.push(Plot {
                title: format!("Speed-up of {} by {}", sweep.scheme, sweep.parameter),
                marks: Marks::Lines,
                unit: "×",
                categories: sweep.points.iter().map(|it| it.label.clone()).collect(),
                series: series.collect(),
            });
        }
        plots
    }
}

fn table(lines: &Table) -> String {
    let line = |(number, cells): (_, &Vec<String>)| {
        let tag = if number == 0 { "<th>" } else { "<td>" };
        let cells: Vec<_> = cells.iter().map(|cell| escape(cell)).collect();
        format!("<tr>{tag}{}\n", cells.join(tag))
    };
    let lines: String = lines.iter().enumerate().map(line).collect();
    format!("<table>{lines}</table>\n")
}
