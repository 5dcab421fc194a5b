//! What each suite measures, and in which pods.

pub(crate) mod apps;
pub(crate) mod boot;
pub(crate) mod contention;
pub(crate) mod cxl;
pub(crate) mod directory;
pub(crate) mod files;
pub(crate) mod fio;
pub(crate) mod many_files;
pub(crate) mod memory;
pub(crate) mod micro;
pub(crate) mod migration;
pub(crate) mod own;
pub(crate) mod programs;
pub(crate) mod stream;
pub(crate) mod stream_cpus;
mod tree;

use std::io;

use cxlpod_vmm::PodConfig;

use crate::data::Data;
use crate::disk;
use crate::error::Result;
use crate::stage::Stage;
use crate::system::System;
use crate::trial::{Options, Suite, Trial};
use crate::units::MIB;

impl Suite {
    pub(crate) fn fill(self, data: &Data, quick: bool) -> io::Result<()> {
        match self {
            Self::Micro => micro::fill(data, quick),
            Self::Apps => apps::fill(data, quick),
            Self::Memory => memory::fill(data),
            Self::Stream => stream::fill(data),
            Self::Migration => migration::fill(data),
            Self::Contention => contention::fill(data),
            Self::Files => files::fill(data, quick),
            Self::Boot | Self::Directory | Self::Own | Self::Cxl => Ok(()),
            Self::ObjectCache | Self::Coherence => Ok(()),
        }
    }

    pub(crate) fn measure(self, stage: &mut Stage<'_>) -> Result<()> {
        match self {
            Self::Micro => micro::measure(stage),
            Self::Apps => apps::measure(stage),
            Self::Boot => boot::measure(stage),
            Self::Memory => memory::measure(stage),
            Self::Directory => directory::measure(stage),
            Self::ObjectCache | Self::Coherence => Ok(()),
            Self::Own => own::measure(stage),
            Self::Stream if stage.trial.nodes == stream_cpus::NODES => stream_cpus::measure(stage),
            Self::Stream => stream::measure(stage),
            Self::Migration => migration::measure(stage),
            Self::Contention => contention::measure(stage),
            Self::Files if stage.trial.nodes == many_files::NODES => many_files::measure(stage),
            Self::Files => files::measure(stage),
            Self::Cxl => cxl::measure(stage),
        }
    }

    /// Changes the user's pod to one for this suite.
    pub(crate) fn configure(self, pod: &mut PodConfig, system: System, quick: bool) {
        match self {
            Self::Micro => pod.cpus = fio::jobs(),
            Self::Apps => pod.memory = apps::node_memory(quick),
            Self::Boot => pod.memory = 256 * MIB,
            Self::Stream if pod.nodes == stream_cpus::NODES => {
                (pod.memory, pod.cpus) = (stream::NODE_MEMORY, stream_cpus::count());
            }
            Self::Stream => pod.memory = stream::NODE_MEMORY,
            Self::Migration => {
                pod.memory = 128 * MIB;
                // Where no page may move, only a trace makes the nodes report their use of pages.
                pod.record_trace = (system == System::STRONG).then(|| "/dev/null".into());
            }
            Self::Cxl => (pod.pool, pod.expander) = (Some(256 * MIB), Some(256 * MIB)),
            Self::Contention if !disk::is_modelled(pod) => {
                pod.store_bandwidth = Some(contention::BANDWIDTH);
            }
            Self::Files if pod.nodes == many_files::NODES => pod.memory = many_files::NODE_MEMORY,
            Self::Contention | Self::Files | Self::Memory | Self::Directory | Self::Own => {}
            Self::ObjectCache | Self::Coherence => {}
        }
        // It would take all the RAM that these two are about.
        pod.pin &= !matches!(self, Self::Boot | Self::Memory);
    }

    /// The trials of one repeat.
    pub(crate) fn trials(self, options: &Options) -> Vec<Trial> {
        const PAIR: &[System] = &[System::STRONG, System::PER_NODE];
        const VMMS: &[System] = &[System::STRONG, System::PER_NODE, System::Qemu];
        const ALL: &[System] = &System::ALL;
        let pod = &options.pod;
        let has_own_disk = disk::is_modelled(pod);
        // How many nodes, whether the store is modelled, and which systems.
        let groups: &[(&[usize], bool, &[System])] = match (self, options.quick) {
            (Self::Micro, false) => &[(&[2], false, ALL), (&[2], true, ALL)],
            (Self::Micro, true) => &[(&[2], false, VMMS)],
            (Self::Apps, false) => &[(&[1, 2, 4], false, ALL), (&[1, 2, 4], true, ALL)],
            (Self::Apps, true) => &[(&[1, 4], false, PAIR), (&[4], true, PAIR)],
            (Self::Boot, false) => &[(&[1, 2, 4, 8, 16], false, VMMS)],
            (Self::Boot, true) => &[(&[4], false, &[System::STRONG, System::Qemu])],
            (Self::Memory, _) => &[(&[4], false, PAIR)],
            (Self::Directory, _) => &[(&[1], false, &[System::STRONG])],
            (Self::Stream, false) => &[
                (&[2], false, &stream::SYSTEMS),
                (&[2], true, &stream::SYSTEMS[..3]),
                (&[stream_cpus::NODES], false, &stream::SYSTEMS),
            ],
            (Self::Stream, true) => &[
                (&[2], false, &stream::SYSTEMS),
                (&[stream_cpus::NODES], false, &stream::SYSTEMS),
            ],
            (Self::Migration, _) => &[(&[4], false, &migration::SYSTEMS)],
            (Self::Cxl, _) => &[(&[1], false, &[System::STRONG, System::Qemu])],
            (Self::Contention, _) => &[(&[2], !has_own_disk, PAIR)],
            (Self::Files, _) if many_files::is_wanted(options) => &[
                (&[files::NODES], false, VMMS),
                (&[many_files::NODES], false, &[System::STRONG]),
            ],
            (Self::Files, _) => &[(&[files::NODES], false, VMMS)],
            (Self::ObjectCache | Self::Coherence, _) => &[],
            (Self::Own, _) => &[
                (&[pod.nodes], false, &ALL[..4]),
                (&[pod.nodes], true, &ALL[..4]),
            ],
        };
        let mut trials = Vec::new();
        // With a disk of the user's, what would run on the plain store runs on that, and no more.
        for &(counts, modelled, usual) in groups.iter().filter(|it| !(has_own_disk && it.1)) {
            let modelled = modelled || has_own_disk && self != Self::Directory;
            let chosen = options
                .systems
                .as_deref()
                .filter(|_| !matches!(self, Self::Directory | Self::Migration));
            for &nodes in counts {
                let trial = |&system| Trial {
                    suite: self,
                    system,
                    nodes,
                    modelled,
                };
                trials.extend(chosen.unwrap_or(usual).iter().map(trial));
            }
        }
        trials
    }
}

/// "1 node", "4 nodes".
pub(crate) fn count_nodes(nodes: usize) -> String {
    format!("{nodes} node{}", if nodes == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_of_the_users_takes_the_place_of_both_stores() {
        let mut options = Options {
            suites: Vec::new(),
            systems: Some(vec![System::STRONG]),
            quick: true,
            repeats: 1,
            pod: PodConfig::default(),
            command: Vec::new(),
        };
        let trials = |suite: Suite, options: &Options| {
            let trials = suite.trials(options).into_iter();
            Vec::from_iter(trials.map(|trial| (trial.nodes, trial.modelled)))
        };
        let usual = [(1, false), (4, false), (4, true)];
        assert_eq!(trials(Suite::Apps, &options), usual);

        options.pod.store_bandwidth = Some(1000);
        assert_eq!(trials(Suite::Apps, &options), [(1, true), (4, true)]);
        assert_eq!(trials(Suite::Micro, &options), [(2, true)]);
        assert_eq!(trials(Suite::Own, &options), [(4, true)]);
        assert_eq!(trials(Suite::Directory, &options), [(1, false)]);
    }
}
