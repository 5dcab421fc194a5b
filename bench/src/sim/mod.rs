//! Compares the schemes of `cxlpod sim`: as a table, as JSON, and as a report with sweeps.

mod files;
mod plot;
mod sweeps;
mod tables;

use cxlpod_sim::{Access, Config, Error, Outcome, Scheme, Workload, simulate};
use serde::Serialize;

use sweeps::Sweep;

/// Some schemes on one machine, under one or more workloads or traces. It displays as tables.
pub struct Study {
    config: Config,
    /// They are the first of the `runs`.
    schemes: Vec<Scheme>,
    sweeps: Vec<Sweep>,
    runs: Runs,
    cases: Vec<Case>,
}

/// What each case is simulated on, with nothing twice.
#[derive(Default)]
struct Runs(Vec<(Scheme, Config)>);

impl Runs {
    fn find(&self, scheme: Scheme, config: &Config) -> Option<usize> {
        self.0
            .iter()
            .position(|run| run.0 == scheme && run.1 == *config)
    }

    /// Returns the run's number.
    fn add(&mut self, scheme: Scheme, config: &Config) -> usize {
        self.find(scheme, config).unwrap_or_else(|| {
            self.0.push((scheme, config.clone()));
            self.0.len() - 1
        })
    }
}

/// A workload or a trace.
struct Case {
    name: String,
    /// One for each run.
    outcomes: Vec<Outcome>,
}

impl Case {
    fn speed_up(&self, run: usize, baseline: usize) -> f64 {
        self.outcomes[baseline].cycles as f64 / self.outcomes[run].cycles as f64
    }
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

/// In percent of the misses.
fn local_hits(outcome: &Outcome) -> f64 {
    let misses = outcome.local_accesses + outcome.cxl_accesses + outcome.inter_host_accesses;
    percent(outcome.local_accesses, misses)
}

/// In percent of the migrations.
fn harmful(outcome: &Outcome) -> f64 {
    percent(outcome.harmful_migrations, outcome.migrations)
}

#[derive(Serialize)]
struct Counts<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    workload: Option<&'a str>,
    scheme: String,
    cycles: u64,
    accesses: u64,
    local_accesses: u64,
    cxl_accesses: u64,
    inter_host_accesses: u64,
    migrated_lines: u64,
}

impl Study {
    /// With `sweeps`, the native scheme runs too, and so does PIPM or, if that is not among the
    /// `schemes`, the last of them, on variants of the machine.
    pub fn new(config: &Config, schemes: &[Scheme], sweeps: bool) -> Self {
        let mut runs = Runs::default();
        for &scheme in schemes {
            runs.add(scheme, config);
        }
        let schemes: Vec<_> = runs.0.iter().map(|run| run.0).collect();
        let subject = schemes.iter().max_by_key(|&&scheme| scheme == Scheme::Pipm);
        let plan = |&subject| sweeps::plan(&mut runs, subject, config);
        Self {
            sweeps: subject.filter(|_| sweeps).map(plan).unwrap_or_default(),
            config: config.clone(),
            schemes,
            runs,
            cases: Vec::new(),
        }
    }

    /// Simulates `length` accesses of a workload, after the warm-up.
    pub fn add_workload(
        &mut self,
        workload: Workload,
        seed: u64,
        length: u64,
    ) -> Result<(), Error> {
        let outcomes = workload.simulate(&self.runs.0, seed, length)?;
        let name = workload.to_string();
        self.cases.push(Case { name, outcomes });
        Ok(())
    }

    /// Simulates a trace, which is read once.
    pub fn add(
        &mut self,
        name: String,
        accesses: impl Iterator<Item = Result<Access, Error>>,
    ) -> Result<(), Error> {
        let outcomes = simulate(&self.runs.0, accesses)?;
        self.cases.push(Case { name, outcomes });
        Ok(())
    }

    /// A list with each scheme's counts. They name their workload if there are several.
    pub fn json(&self) -> serde_json::Result<String> {
        let counts = self.cases.iter().flat_map(|case| {
            let outcomes = self.schemes.iter().zip(&case.outcomes);
            outcomes.map(|(scheme, outcome)| Counts {
                workload: (self.cases.len() > 1).then_some(&case.name),
                scheme: scheme.to_string(),
                cycles: outcome.cycles,
                accesses: outcome.accesses,
                local_accesses: outcome.local_accesses,
                cxl_accesses: outcome.cxl_accesses,
                inter_host_accesses: outcome.inter_host_accesses,
                migrated_lines: outcome.migrated_lines,
            })
        });
        serde_json::to_string_pretty(&counts.collect::<Vec<_>>())
    }

    /// How many times as fast `run` is as `baseline` on the study's own machine, if that has run.
    fn speed_over(&self, baseline: Scheme, case: &Case, run: usize) -> Option<f64> {
        Some(case.speed_up(run, self.runs.find(baseline, &self.config)?))
    }
}
