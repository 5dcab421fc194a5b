//! The bodies of the two ACPI tables that make each expander a slower NUMA node without CPUs
//! (ACPI 6.5, sections 5.2.16 and 5.2.28).
//!
//! `acpi_tables` 0.2 has no entry for an x86 CPU, and only an older HMAT.

use std::ops::Range;

use cxlpod_cxl_type3::Performance;
use cxlpod_memory::{guest_address, pieces};
use cxlpod_pci::RegisterFile;

pub const SRAT_REVISION: u8 = 3;
pub const HMAT_REVISION: u8 = 2;

const CPU_DOMAIN: u32 = 0;
const FIRST_EXPANDER_DOMAIN: u32 = 1;

const ENABLED: u32 = 1;
const HOT_PLUGGABLE: u32 = 2;

/// Linux puts memory in tiers by how it compares with this.
const RAM: Performance = Performance {
    latency: 100,
    bandwidth: 128,
};

/// An expander's volatile window, and its own share of what a CPU sees.
pub type Tier = (Range<u64>, Performance);

/// Which domain each CPU and each range of memory is in.
pub fn srat(cpus: usize, ram_size: u64, tiers: &[Tier]) -> Vec<u8> {
    let cpus = (0..cpus as u8).map(|apic| {
        let mut cpu = RegisterFile::new(16);
        cpu.set(0, [0, 16, CPU_DOMAIN as u8, apic]);
        cpu.set_u32(4, ENABLED);
        cpu
    });
    let memory = |domain, start, len, flags| {
        let mut memory = RegisterFile::new(40);
        memory.set(0, [1, 40]);
        memory.set_u32(2, domain);
        memory.set_u64(8, start);
        memory.set_u64(16, len);
        memory.set_u32(28, ENABLED | flags);
        memory
    };
    let ram = pieces(ram_size).map(|(at, len)| memory(CPU_DOMAIN, guest_address(at).0, len, 0));
    let expanders = (FIRST_EXPANDER_DOMAIN..)
        .zip(tiers)
        .map(|(domain, (window, _))| {
            memory(
                domain,
                window.start,
                window.end - window.start,
                HOT_PLUGGABLE,
            )
        });

    let mut reserved = RegisterFile::new(12);
    reserved.set_u32(0, 1);
    join(
        [reserved]
            .into_iter()
            .chain(cpus)
            .chain(ram)
            .chain(expanders),
    )
}

/// The latency and the bandwidth from the CPUs to each domain.
pub fn hmat(tiers: &[Tier]) -> Vec<u8> {
    let far = tiers.iter().map(|(_, own)| Performance {
        latency: RAM.latency + own.latency,
        ..*own
    });
    let targets: Vec<_> = [RAM].into_iter().chain(far).collect();
    let values = 36 + 4 * targets.len();
    let len = values + 2 * targets.len();
    let matrices = RAM.figures().into_iter().enumerate();
    let matrices = matrices.map(|(figure, (kind, unit, _))| {
        let mut matrix = RegisterFile::new(len);
        matrix.set_u16(0, 1); // Its type.
        matrix.set_u32(4, len as u32);
        matrix.set(9, [kind]);
        matrix.set_u32(12, 1); // Initiators.
        matrix.set_u32(16, targets.len() as u32);
        matrix.set_u64(24, unit);
        matrix.set_u32(32, CPU_DOMAIN);
        for (domain, target) in targets.iter().enumerate() {
            matrix.set_u32(36 + 4 * domain, domain as u32);
            matrix.set_u16(values + 2 * domain, target.figures()[figure].2);
        }
        matrix
    });
    join([RegisterFile::new(4)].into_iter().chain(matrices))
}

fn join(parts: impl Iterator<Item = RegisterFile>) -> Vec<u8> {
    parts.flat_map(|part| part.bytes(0).to_vec()).collect()
}
