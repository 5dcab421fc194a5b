//! Booting a trial's nodes, and recording its figures.

use cxlpod_vmm::{PodConfig, Stop};

use crate::data::Data;
use crate::error::Result;
use crate::peer::Programs;
use crate::results::{Key, Results};
use crate::rig::Rig;
use crate::system::System;
use crate::tools::Tool;
use crate::trial::{Options, Suite, Trial};
use crate::units::MIB;

/// What a suite has at hand during one trial.
pub(crate) struct Stage<'a> {
    pub trial: Trial,
    pub options: &'a Options,
    /// The pod that the trial boots.
    pub pod: PodConfig,
    pub data: &'a Data,
    pub qemu: Option<&'a Programs>,
    pub stop: &'a Stop,
    pub results: &'a mut Results,
}

impl Stage<'_> {
    pub fn boot(&mut self) -> Result<Rig> {
        let mut config = self.pod.clone();
        if self.trial.suite != Suite::Own {
            self.data.lend(&mut config);
        }
        if self.trial.system == System::Nfs {
            config.store = Some(self.data.disk());
        }
        let rig = Rig::boot(self.trial.system, &config, self.qemu, self.stop)?;
        if let Some(stats) = rig.stats() {
            self.results.add_huge_pages(stats.huge_pages);
        }
        Ok(rig)
    }

    pub fn record(&mut self, case: &str, metric: &'static str, unit: &'static str, value: f64) {
        self.record_as(self.trial.modelled, case, (metric, unit), value);
    }

    /// For a figure that may depend on a model of its own.
    pub fn record_as(
        &mut self,
        modelled: bool,
        case: &str,
        (metric, unit): (&'static str, &'static str),
        value: f64,
    ) {
        let Trial { suite, system, .. } = self.trial;
        let key = Key {
            suite,
            case: case.to_owned(),
            system,
            metric,
            modelled,
        };
        self.results.record(key, unit, value);
    }

    /// Whether `tools` are there. If not, `what` is reported as skipped.
    pub fn has(&mut self, what: &str, tools: &[Tool]) -> bool {
        let lack = Tool::lack(tools);
        lack.map(|why| self.results.skip(what.to_owned(), why))
            .is_none()
    }

    /// Runs `action`, and records what it has cost in counts that hold on any machine.
    pub fn counting<T>(
        &mut self,
        rig: &Rig,
        case: &str,
        action: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let counts = || {
            let stats = rig.stats()?;
            let exits = stats.nodes.iter().map(|node| node.device_exits).sum();
            Some([stats.store.read_bytes, stats.directory.requests, exits])
        };
        let (before, result, after) = (counts(), action()?, counts());
        if let (Some(before), Some(after)) = (before, after) {
            let [bytes, requests, exits] = [0, 1, 2].map(|at| (after[at] - before[at]) as f64);
            self.record(case, "store reads", "MiB", bytes / MIB as f64);
            self.record(case, "directory requests", "requests", requests);
            self.record(case, "device exits", "exits", exits);
        }
        Ok(result)
    }
}
