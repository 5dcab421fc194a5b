//! A pod that has this program and some files in its store, and can run workloads.

use std::io::{Read, Seek};
use std::time::Duration;

use cxlpod_vmm::{Cache, Job, Outcome, Pod, PodConfig, Scratch, Stats, Stop};

use crate::{Error, workload};

pub(crate) const MIB: u64 = 1 << 20;

const PROGRAM: &str = "cxlpod";
const TIMEOUT: Duration = Duration::from_secs(300);

/// The pod that every measurement uses: the default one.
pub fn pod_config() -> PodConfig {
    PodConfig::default()
}

const STORE: &str = "store";

/// A temporary store with this program and the named files of `bytes` each.
pub(crate) fn make_store(files: &[String], bytes: u64) -> Result<Scratch, Error> {
    let scratch = Scratch::new()?;
    let store = scratch.path().join(STORE);
    std::fs::create_dir(&store)?;
    std::fs::copy(std::env::current_exe()?, store.join(PROGRAM))?;
    for name in files {
        workload::make_file(&store.join(name), bytes)?;
    }
    Ok(scratch)
}

pub(crate) struct Rig(Pod);

impl Rig {
    /// Boots a pod, and on `nodes` loads the program and touches `touched` bytes of memory.
    pub fn boot(
        cache: Cache,
        store: &Scratch,
        nodes: &[usize],
        touched: u64,
        stop: &Stop,
    ) -> Result<Self, Error> {
        let mut config = pod_config();
        (config.cache, config.store) = (cache, Some(store.path().join(STORE)));
        let rig = Self(Pod::boot(&config, stop)?);
        for &node in nodes {
            rig.run::<0>(node, &["touch-memory", &touched.to_string()])?;
        }
        Ok(rig)
    }

    /// Runs a workload on one node, and returns the numbers that it printed.
    pub fn run<const N: usize>(&self, node: usize, workload: &[&str]) -> Result<[f64; N], Error> {
        let mut output = tempfile::tempfile()?;
        let program = format!("/dpc/{PROGRAM}");
        let mut job = Job::new([&program, "workload"].iter().chain(workload));
        (job.on, job.timeout) = (Some(vec![node]), Some(TIMEOUT));
        job.stdout = Box::new(output.try_clone()?);
        let failed =
            |how| Error::Workload(format!("`{}` on node {node} {how}", workload.join(" ")));
        match self.0.run(job)? {
            Outcome::Stopped(signal) => return Err(cxlpod_vmm::Error::Stopped(signal).into()),
            outcome if outcome.exit_code() != 0 => {
                return Err(failed(format!("exited with {}", outcome.exit_code())));
            }
            _ => {}
        }
        let mut text = String::new();
        output.rewind()?;
        output.read_to_string(&mut text)?;
        let numbers: Option<Vec<f64>> = text.lines().map(|line| line.parse().ok()).collect();
        let numbers = numbers.and_then(|numbers| numbers.try_into().ok());
        numbers.ok_or_else(|| failed(format!("printed {text:?}")))
    }

    pub fn stats(&self) -> Stats {
        self.0.stats()
    }

    /// A kernel that has warned makes the figures worthless.
    pub fn shut_down(self) -> Result<(), Error> {
        let first_warning = self.0.shut_down()?.into_iter().next();
        first_warning.map_or(Ok(()), |warning| Err(Error::Workload(warning)))
    }
}
