//! A run of the benchmark: which trials it has, and in what order.

use std::collections::BTreeSet;
use std::time::Instant;

use cxlpod_vmm::stdio::say;
use cxlpod_vmm::{Job, Needs, PodConfig, Stop};

use crate::data::Data;
use crate::disk::{self, Disk};
use crate::error::Result;
use crate::nfs;
use crate::peer::Programs;
use crate::results::Results;
use crate::stage::Stage;
use crate::system::System;
use crate::tools::{self, Tool};
use crate::trial::{Options, Suite, Trial};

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
        pod
    }

    /// Whether it is on a modelled store, and neither the user nor its suite has said which.
    fn needs_disk(&self, options: &Options) -> bool {
        self.modelled && !disk::is_modelled(&self.pod(options))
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
            if trials.iter().any(|trial| trial.needs_disk(&options)) {
                Disk::fill(data)?;
            }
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
        let needs_disk = |trial: &Trial| trial.needs_disk(&self.options);
        let disk = (trials.iter().any(needs_disk))
            .then(|| Disk::for_this_machine(&self.data, stop))
            .transpose()?;
        let pod_of = |trial: &Trial| {
            let mut pod = trial.pod(&self.options);
            if let Some(disk) = disk.as_ref().filter(|_| needs_disk(trial)) {
                disk.put_behind(&mut pod);
            }
            pod
        };
        let modelled = trials.iter().filter(|trial| trial.modelled);
        let disks = modelled.map(|trial| disk::describe(&pod_of(trial)));
        let disks = Vec::from_iter(disks.collect::<BTreeSet<_>>());
        if !disks.is_empty() {
            results.set_store_model(disks.join(", or "));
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
                pod: pod_of(&trial),
                data: &self.data,
                qemu,
                stop,
                results,
            })?;
        }
        Ok(())
    }
}
