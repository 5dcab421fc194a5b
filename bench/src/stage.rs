//! Booting a trial's nodes, and recording its figures.

use cxlpod_vmm::{PodConfig, Stop};

use crate::data::Data;
use crate::error::Result;
use crate::peer::Programs;
use crate::results::{Key, Results};
use crate::rig::{Cost, Rig};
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

    /// Runs `action`, and records its cost.
    pub fn counting<T>(
        &mut self,
        rig: &Rig,
        case: &str,
        action: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let (result, cost) = rig.with_cost(action)?;
        self.record_cost(case, cost);
        Ok(result)
    }

    pub fn record_cost(&mut self, case: &str, cost: Option<Cost>) {
        if let Some(cost) = cost {
            let mebibytes = cost.store_read_bytes as f64 / MIB as f64;
            self.record(case, "store reads", "MiB", mebibytes);
            self.record(case, "directory requests", "requests", cost.requests as f64);
            self.record(case, "device exits", "exits", cost.exits as f64);
        }
    }

    /// Records the requests for each of `reads`.
    pub fn record_requests(&mut self, case: &str, cost: Option<Cost>, reads: f64) {
        if let Some(cost) = cost {
            let each = cost.requests as f64 / reads;
            self.record(case, "directory requests", "a read", each);
        }
    }
}
