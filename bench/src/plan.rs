//! A run of the benchmark: which trials it has, and in what order.

use std::ffi::OsString;
use std::time::Instant;

use cxlpod_vmm::peer::Programs;
use cxlpod_vmm::stdio::say;
use cxlpod_vmm::{Job, Needs, PodConfig, Stop};

use crate::data::Data;
use crate::report::{Key, Results};
use crate::rig::Rig;
use crate::tools::{self, Tool};
use crate::{Result, Suite, System, nfs, system};

/// What to measure.
pub struct Options {
    /// The suites.
    pub suites: Vec<Suite>,
    /// The systems, or else those that each suite takes by itself.
    pub systems: Option<Vec<System>>,
    /// Smaller files, shorter times and fewer systems.
    pub quick: bool,
    /// How often everything is measured.
    pub repeats: usize,
    /// The pod for the user's command. The other suites take `pin` and the store's options from it.
    pub pod: PodConfig,
    /// The user's command.
    pub command: Vec<OsString>,
}

/// One pod's worth of measuring.
#[derive(Clone, Copy)]
pub(crate) struct Trial {
    pub suite: Suite,
    pub system: System,
    pub nodes: usize,
    /// Whether the store is a modelled disk.
    pub modelled: bool,
}

impl Trial {
    /// The systems take turns within each repeat, so that they all meet the same drift.
    fn all(options: &Options) -> Vec<Self> {
        let of_suite = |suite: &Suite| suite.trials(options).repeat(options.repeats);
        options.suites.iter().flat_map(of_suite).collect()
    }

    fn pod(&self, options: &Options) -> PodConfig {
        let mut pod = options.pod.clone();
        pod.nodes = self.nodes;
        self.suite.configure(&mut pod, self.system, options.quick);
        if self.modelled {
            system::model_disk(&mut pod);
        }
        pod
    }

    /// What cannot be measured, and why.
    fn obstacle(&self, pod: &PodConfig) -> Option<(String, String)> {
        let has_devices = pod.pool.or(pod.expander).is_some() || !pod.devices.is_empty();
        let (what, why) = match self.system {
            System::Qemu if self.modelled => (
                "qemu on the modelled store",
                "virtiofsd has no model of a disk",
            ),
            System::Qemu if self.suite == Suite::Own && has_devices => (
                "qemu for your command",
                "its nodes have no pool and no expander",
            ),
            System::Nfs if self.suite == Suite::Own => (
                "nfs for your command",
                "its server works on a copy, and not on your store",
            ),
            system => return Some((system.to_string(), Tool::lack(system.tools())?)),
        };
        Some((what.to_owned(), why.to_owned()))
    }
}

/// A run that is ready to start.
pub struct Bench {
    options: Options,
    trials: Vec<Trial>,
    data: Data,
}

impl Bench {
    /// Makes the files.
    pub fn prepare(options: Options) -> Result<Self> {
        let trials = Trial::all(&options);
        if let Some(trial) = trials.first() {
            trial.pod(&options).check()?;
        }
        if options.suites.contains(&Suite::Own) {
            Job::new(&options.command).check(&options.pod)?;
        }
        let fill = |data: &Data| {
            let mut suites = options.suites.iter();
            suites.try_for_each(|suite| suite.fill(data, options.quick))?;
            let is_nfs = |trial: &Trial| {
                trial.system == System::Nfs && trial.obstacle(&options.pod).is_none()
            };
            match trials.iter().any(is_nfs) {
                true => nfs::make_disk(&data.store(), &data.disk()),
                false => Ok(()),
            }
        };
        let data = Data::prepare(fill)?;
        Ok(Self {
            options,
            trials,
            data,
        })
    }

    /// What it needs of the carrier.
    pub fn needs(&self) -> Needs {
        let pods = self.trials.iter().map(|trial| {
            let mut pod = trial.pod(&self.options);
            pod.nodes += trial.system.servers();
            pod
        });
        let largest = pods.max_by_key(|pod| pod.nodes as u64 * pod.memory);
        self.data.needs(largest.unwrap_or_default())
    }

    /// Measures, with progress on stderr. If it fails, `results` has what it had measured by then.
    pub fn run(&self, results: &mut Results, stop: &Stop) -> Result<()> {
        let mut trials = self.trials.clone();
        trials.retain(|trial| {
            let skipped = trial
                .obstacle(&self.options.pod)
                .map(|(what, why)| results.skip(what, why));
            skipped.is_none()
        });
        if trials.iter().any(|trial| trial.modelled) {
            results.set_store_model(system::describe_disk(self.options.pod.clone()));
        }
        let wants_qemu = trials.iter().any(|trial| trial.system == System::Qemu);
        let virtiofsd = tools::VIRTIOFSD.find().filter(|_| wants_qemu);
        let qemu = virtiofsd.as_deref().map(Programs::prepare).transpose()?;

        let started = Instant::now();
        for (done, &trial) in trials.iter().enumerate() {
            let Trial {
                suite,
                system,
                nodes,
                modelled,
            } = trial;
            let (count, seconds) = (trials.len(), started.elapsed().as_secs());
            let store = if modelled { ", modelled store" } else { "" };
            say(format_args!(
                "{} of {count}, at {}:{:02}: {suite}, {nodes} × {system}{store}",
                done + 1,
                seconds / 60,
                seconds % 60
            ));
            let (options, qemu) = (&self.options, qemu.as_ref());
            suite.measure(&mut Stage {
                trial,
                options,
                data: &self.data,
                qemu,
                stop,
                results,
            })?;
        }
        Ok(())
    }
}

/// What a suite has at hand during one trial.
pub(crate) struct Stage<'a> {
    pub trial: Trial,
    pub options: &'a Options,
    data: &'a Data,
    qemu: Option<&'a Programs>,
    stop: &'a Stop,
    results: &'a mut Results,
}

impl Stage<'_> {
    pub fn boot(&mut self) -> Result<Rig> {
        let mut config = self.trial.pod(self.options);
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
            self.record(case, "store reads", "MiB", bytes / crate::MIB as f64);
            self.record(case, "directory requests", "requests", requests);
            self.record(case, "device exits", "exits", exits);
        }
        Ok(result)
    }
}
