//! How much RAM the carrier has.

use std::ops::Range;

use cxlpod_memory::{CAPACITY_UNIT, PAGE_SIZE};

use crate::base::error::{Error, Result};
use crate::base::size::MIB;
use crate::config::PodConfig;
use crate::host;

/// For the carrier's kernel, its cache of the host's programs, and the VMM.
const OWN: u64 = 768 * MIB;

/// What Linux puts online at a time.
const BLOCK: u64 = 128 * MIB;

/// With spare RAM, QEMU is told to put this much below 4 GiB, and so the rest is at known addresses.
pub(super) const LOW: u64 = 1 << 30;
const HIGH_START: u64 = 4 << 30;

#[derive(Clone, Copy)]
pub(super) struct Ram {
    /// What it boots with.
    pub at_boot: u64,
    /// What it puts online as sparse pools are touched. Doing so at boot would take seconds, and a
    /// 64th of that memory.
    pub spare: u64,
    /// Whether there is room for KVM's [reverse maps](reverse_maps).
    pub has_reverse_maps: bool,
}

/// Under `--isolate` each page of a peer takes a nested fault. KVM's older MMU maps eight pages in
/// one, but keeps a word for every page that each node can address. This is the size of those words,
/// unless it is over a sixteenth of the pod's memory.
fn reverse_maps(pod: &PodConfig) -> Option<u64> {
    let nodes = pod.nodes as u64;
    let addressed = pod.total_ram() + nodes * CAPACITY_UNIT + pod.plain_pools() + pod.view_size();
    let bytes = nodes * addressed / PAGE_SIZE * 8;
    (pod.isolate && bytes <= pod.total_ram() / 16).then_some(bytes)
}

impl Ram {
    pub fn of(pod: &PodConfig) -> Self {
        let with_overhead = |bytes: u64| bytes + bytes / 16;
        let reverse_maps = reverse_maps(pod);
        let needed = with_overhead(pod.total_ram()) + OWN + reverse_maps.unwrap_or(0);
        let ram = |at_boot, spare| Self {
            at_boot,
            spare,
            has_reverse_maps: reverse_maps.is_some(),
        };
        if !pod.has_sparse_pools() || pod.plain_pools() == 0 {
            return ram(needed.next_multiple_of(2 * MIB), 0);
        }
        let at_boot = needed.max(LOW + BLOCK).next_multiple_of(BLOCK);
        let left = host::available_memory().saturating_sub(with_overhead(at_boot));
        let spare = with_overhead(pod.plain_pools()).min(left) / BLOCK * BLOCK;
        ram(at_boot, spare)
    }

    /// Fails if `qemu` has taken more than it was sure of, and the host has run out. Only the process
    /// outside sees what the host's other programs take, and what a modelled pool does.
    pub fn check(self, qemu: u32) -> Result<()> {
        // QEMU's own code and tables come on top of the carrier's RAM.
        match host::resident(qemu).checked_sub(self.at_boot + OWN) {
            Some(excess) if host::available_memory() < host::RESERVE => {
                Err(Error::Host(host::out_of_memory(excess + OWN)))
            }
            _ => Ok(()),
        }
    }

    /// The addresses of the spare RAM, if there is any.
    pub fn spare_range(self) -> Option<Range<u64>> {
        let start = HIGH_START + self.at_boot - LOW;
        (self.spare > 0).then_some(start..start + self.spare)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_isolated_pod_has_reverse_maps_and_only_while_they_are_small() {
        let mut pod = PodConfig {
            nodes: 4,
            memory: 512 * MIB,
            ..PodConfig::default()
        };
        let plain = Ram::of(&pod);
        pod.isolate = true;
        let isolated = Ram::of(&pod);
        assert!(isolated.has_reverse_maps && !plain.has_reverse_maps);
        assert!((20 * MIB..30 * MIB).contains(&(isolated.at_boot - plain.at_boot)));

        pod.pool = Some(64 << 30);
        assert!(!Ram::of(&pod).has_reverse_maps);
        (pod.pool, pod.nodes) = (None, 32);
        assert!(!Ram::of(&pod).has_reverse_maps);
    }
}
