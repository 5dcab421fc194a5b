//! The nodes of any system, with a way to run scripts on them.

use std::io::{Read, Seek};
use std::ops::Range;
use std::time::Duration;

use cxlpod_vmm::stdio::say;
use cxlpod_vmm::{Cache, Job, Outcome, Pod, PodConfig, Stats, Stop};

use crate::error::{Error, Result};
use crate::faults::is_fault;
use crate::nfs;
use crate::peer::{Programs, QemuPod};
use crate::system::{READAHEADS, System};
use crate::workloads::PARAMETERS;

const TIMEOUT: Duration = Duration::from_secs(900);

/// How a script starts one of our own workloads.
pub(crate) const WORKLOAD: &str = "./cxlpod workload";

pub(crate) struct Rig {
    machines: Machines,
    system: System,
    /// The nodes that run workloads. A server comes after them.
    pub nodes: usize,
}

/// What some work has cost, in counts that hold on any machine.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    pub store_read_bytes: u64,
    pub requests: u64,
    pub exits: u64,
}

enum Machines {
    Pod(Box<Pod>),
    Qemu(Box<QemuPod>),
}

impl Rig {
    /// `qemu` is needed for that system only.
    pub fn boot(
        system: System,
        config: &PodConfig,
        qemu: Option<&Programs>,
        stop: &Stop,
    ) -> Result<Self> {
        let (nodes, mut config) = (config.nodes, config.clone());
        config.nodes += system.servers();
        config.cache = match system {
            System::Pod(cache) => cache,
            System::Variant(variant) => {
                variant.configure(&mut config);
                Cache::Strong
            }
            System::Qemu | System::Nfs | System::Objects(_) => Cache::PerNode,
        };
        let machines = match qemu.filter(|_| system == System::Qemu) {
            Some(programs) => Machines::Qemu(QemuPod::boot(programs, &config, stop)?.into()),
            None => Machines::Pod(Pod::boot(&config, stop)?.into()),
        };
        let rig = Self {
            machines,
            system,
            nodes,
        };
        if system == System::Nfs {
            nfs::set_up(nodes, |nodes, script| rig.sh_on(nodes, script))?;
        }
        if let System::Variant(variant) = system
            && let Some(mechanisms) = variant.mechanisms()
        {
            rig.sh_on(
                0..nodes,
                &format!("echo {mechanisms} > {PARAMETERS}/streams"),
            )?;
        }
        Ok(rig)
    }

    fn servers(&self) -> Range<usize> {
        self.nodes..self.nodes + self.system.servers()
    }

    /// Runs a job that must succeed, and returns its output. Its errors are shown only if it fails.
    pub fn run(&self, mut job: Job) -> Result<String> {
        let outputs = [tempfile::tempfile()?, tempfile::tempfile()?];
        job.stdout = Box::new(outputs[0].try_clone()?);
        job.stderr = Box::new(outputs[1].try_clone()?);
        let command = job.command.join(" ".as_ref());
        let outcome = match &self.machines {
            Machines::Pod(pod) => pod.run(job)?,
            Machines::Qemu(pod) => pod.run(job)?,
        };
        let [output, errors] = outputs.map(|mut file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes))?;
            Result::<_>::Ok(String::from_utf8_lossy(&bytes).into_owned())
        });
        match (outcome.exit_code(), outcome) {
            (_, Outcome::Stopped(signal)) => Err(cxlpod_vmm::Error::Stopped(signal).into()),
            (0, _) => output,
            (code, _) => Err(Error::Workload(format!(
                "`{}` exited with {code}\n{}",
                command.display(),
                errors?.trim_end()
            ))),
        }
    }

    /// Runs a shell script on some nodes at once.
    pub fn sh_on(&self, nodes: Range<usize>, script: &str) -> Result<String> {
        let mut job = Job::new(["sh", "-ec", script]);
        (job.on, job.timeout) = (Some(nodes.collect()), Some(TIMEOUT));
        self.run(job)
    }

    pub fn sh(&self, node: usize, script: &str) -> Result<String> {
        self.sh_on(node..node + 1, script)
    }

    /// Runs one of our workloads on one node, and returns the numbers that it printed.
    pub fn workload<const N: usize>(&self, node: usize, arguments: &str) -> Result<[f64; N]> {
        let text = self.sh(node, &format!("exec {WORKLOAD} {arguments}"))?;
        let numbers = numbers(&text).and_then(|numbers| numbers.try_into().ok());
        numbers.ok_or_else(|| Error::Workload(format!("`{arguments}` printed {text:?}")))
    }

    /// Runs a script that prints a line of numbers on every node, and returns each column's mean.
    pub fn means<const N: usize>(&self, script: &str) -> Result<[f64; N]> {
        let text = self.sh_on(0..self.nodes, script)?;
        let rows: Option<Vec<_>> = text.lines().map(row_of_numbers::<N>).collect();
        let rows = rows.filter(|rows| rows.len() == self.nodes);
        let rows = rows.ok_or_else(|| Error::Workload(format!("`{script}` printed {text:?}")))?;
        let sum = |column: usize| rows.iter().map(|row| row[column]).sum::<f64>();
        Ok(std::array::from_fn(|column| {
            sum(column) / self.nodes as f64
        }))
    }

    /// Takes the files under `path` out of every cache but the host's.
    pub fn forget(&self, path: &str) -> Result<()> {
        let script = format!("exec {WORKLOAD} forget {path}");
        self.sh_on(0..self.nodes, &script)?;
        let script = format!("sync; {script}");
        self.servers()
            .try_for_each(|server| self.sh(server, &script).map(drop))
    }

    /// The first use of a node's RAM is a fault on the host, which is no part of any cache's cost.
    pub fn touch_memory(&self, bytes: u64) -> Result<()> {
        let script = format!("exec {WORKLOAD} touch-memory {bytes}");
        self.sh_on(0..self.servers().end, &script).map(drop)
    }

    /// QEMU has no such counters.
    pub fn stats(&self) -> Option<Stats> {
        match &self.machines {
            Machines::Pod(pod) => Some(pod.stats()),
            Machines::Qemu(_) => None,
        }
    }

    pub fn with_cost<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<(T, Option<Cost>)> {
        let (before, result, after) = (self.stats(), action()?, self.stats());
        let exits = |stats: &Stats| stats.nodes.iter().map(|it| it.device_exits).sum::<u64>();
        let cost = before.zip(after).map(|(before, after)| Cost {
            store_read_bytes: after.store.read_bytes - before.store.read_bytes,
            requests: after.directory.requests - before.directory.requests,
            exits: exits(&after) - exits(&before),
        });
        Ok((result, cost))
    }

    /// Repeats `action` under each readahead but the usual one, if the system has a choice.
    pub fn with_other_readaheads<T>(&self, action: impl Fn() -> Result<T>) -> Result<Vec<T>> {
        if !self.system.has_linuxs_readahead() {
            return Ok(Vec::new());
        }
        let set = |kibibytes: u32| {
            let setting = "/sys/class/bdi/$(mountpoint -d /dpc)/read_ahead_kb";
            self.sh_on(0..self.nodes, &format!("echo {kibibytes} > {setting}"))
        };
        let [usual, others @ ..] = READAHEADS;
        let results = others.into_iter().map(|it| set(it).and_then(|_| action()));
        let results = results.collect::<Result<_>>()?;
        set(usual).map(|_| results)
    }

    /// Runs `action` while DPC waits for interrupts, as the baselines do. They skip it.
    pub fn without_polling(&self, action: impl FnOnce() -> Result<()>) -> Result<()> {
        if !self.system.is_dpc() {
            return Ok(());
        }
        let set = |on: u8| self.sh_on(0..self.nodes, &format!("echo {on} > {PARAMETERS}/poll"));
        set(0)?;
        action()?;
        set(1).map(drop)
    }

    /// Bytes of the host's memory that its processes have touched, without the files that they map.
    pub fn host_memory(&self) -> Result<u64> {
        let processes = match &self.machines {
            Machines::Pod(_) => vec![std::process::id()],
            Machines::Qemu(pod) => pod.processes(),
        };
        processes
            .into_iter()
            .map(|process| Ok(memory_of(process)?))
            .sum()
    }

    /// A fault in a kernel makes the figures worthless. Any other warning is only shown.
    pub fn shut_down(self) -> Result<()> {
        if self.system == System::Nfs {
            nfs::wind_up(self.nodes, |nodes, script| self.sh_on(nodes, script))?;
        }
        let Machines::Pod(pod) = self.machines else {
            return Ok(());
        };
        for warning in pod.shut_down()? {
            match is_fault(&warning) {
                true => return Err(Error::Workload(warning)),
                false => say(warning),
            }
        }
        Ok(())
    }
}

/// Shared memory counts once, however many processes map it.
pub(crate) fn memory_of(process: u32) -> std::io::Result<u64> {
    let summary = std::fs::read_to_string(format!("/proc/{process}/smaps_rollup"))?;
    let kibibytes = summary.lines().filter_map(|line| {
        let kinds = ["Pss_Anon:", "Pss_Shmem:", "Private_Hugetlb:"];
        let amount = kinds.iter().find_map(|kind| line.strip_prefix(kind))?;
        amount.trim_end_matches("kB").trim().parse::<u64>().ok()
    });
    Ok(kibibytes.sum::<u64>() << 10)
}

/// The number that ends each line.
pub(crate) fn numbers(text: &str) -> Option<Vec<f64>> {
    text.lines()
        .map(|line| line.rsplit(' ').next()?.parse().ok())
        .collect()
}

/// A line that is `N` numbers, after the node's prefix if it has one.
fn row_of_numbers<const N: usize>(line: &str) -> Option<[f64; N]> {
    let words = line.split(' ').skip(usize::from(line.starts_with('[')));
    let numbers: Option<Vec<f64>> = words.map(|word| word.parse().ok()).collect();
    numbers?.try_into().ok()
}
