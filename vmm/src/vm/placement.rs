//! `--pin`: each node on one NUMA node of the host.

use std::path::Path;
use std::{fs, io};

use cxlpod_memory::PodMemory;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Moves the calling thread and the RAM of `node` to a NUMA node. The nodes take those in turn.
pub fn pin(memory: &PodMemory, node: usize) -> io::Result<()> {
    let allowed = sched_getaffinity(None)?;
    let domains = domains(Path::new("/sys/devices/system/node"), &allowed);
    // A kernel without NUMA lists none.
    let Some((domain, cpus)) = domains.iter().cycle().nth(node) else {
        return memory.populate(node, None);
    };
    sched_setaffinity(None, cpus)?;
    memory.populate(node, Some(*domain))
}

/// The NUMA nodes that have both memory and some of the `allowed` CPUs, with those CPUs.
fn domains(folder: &Path, allowed: &CpuSet) -> Vec<(usize, CpuSet)> {
    let with_cpus = |domain| {
        let mut cpus = CpuSet::new();
        let listed = read_list(&folder.join(format!("node{domain}/cpulist")));
        let usable = listed
            .into_iter()
            .filter(|&cpu| cpu < CpuSet::MAX_CPU && allowed.is_set(cpu));
        usable.for_each(|cpu| cpus.set(cpu));
        (cpus.count() > 0).then_some((domain, cpus))
    };
    let with_memory = read_list(&folder.join("has_memory"));
    with_memory.into_iter().filter_map(with_cpus).collect()
}

/// The numbers in a list such as `0-3,8`.
fn read_list(path: &Path) -> Vec<usize> {
    let text = fs::read_to_string(path).unwrap_or_default();
    let ranges = text.trim().split(',').filter_map(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(first.parse().ok()?..=last.parse().ok()?)
    });
    ranges.flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(cpus: &[usize]) -> CpuSet {
        let mut set = CpuSet::new();
        cpus.iter().for_each(|&cpu| set.set(cpu));
        set
    }

    #[test]
    fn only_domains_with_memory_and_allowed_cpus_are_used() {
        let host = tempfile::tempdir().unwrap();
        fs::write(host.path().join("has_memory"), "0,2-4\n").unwrap();
        for (domain, cpus) in ["0-1,8\n", "2\n", "3\n", "\n", "4-5\n"].iter().enumerate() {
            let folder = host.path().join(format!("node{domain}"));
            fs::create_dir(&folder).unwrap();
            fs::write(folder.join("cpulist"), cpus).unwrap();
        }
        let found = domains(host.path(), &set(&[1, 2, 4, 5, 8]));
        assert_eq!(found, [(0, set(&[1, 8])), (4, set(&[4, 5]))]);
    }
}
