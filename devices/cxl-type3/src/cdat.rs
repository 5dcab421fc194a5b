//! The Coherent Device Attribute Table, in which a device says how fast it is (CDAT 1.03).

use cxlpod_pci::RegisterFile;

/// How fast memory says it is. Nothing holds it to that.
#[derive(Clone, Copy, Debug)]
pub struct Performance {
    /// Nanoseconds for one access.
    pub latency: u16,
    /// Gigabytes a second.
    pub bandwidth: u16,
}

impl Performance {
    /// Each figure as CDAT and ACPI's HMAT both give it: its type, its unit in picoseconds or in
    /// MB/s, and its value.
    pub fn figures(self) -> [(u8, u64, u16); 2] {
        [(0, 1000, self.latency), (3, 1000, self.bandwidth)]
    }
}

const HEADER_LEN: usize = 16;
const ENTRY_LEN: usize = 24;
const MEMORY_RANGE: u8 = 0;
const LATENCY_OR_BANDWIDTH: u8 = 1;

/// The header and then each entry, for one range of `capacity` bytes whose handle is 0.
pub(crate) fn table(capacity: u64, performance: Performance) -> Vec<Vec<u8>> {
    let entry = |kind| {
        let mut entry = RegisterFile::new(ENTRY_LEN);
        entry.set(0, [kind, 0, ENTRY_LEN as u8]);
        entry
    };
    let mut range = entry(MEMORY_RANGE);
    range.set_u64(16, capacity);
    let figures = performance.figures().map(|(kind, unit, value)| {
        let mut figure = entry(LATENCY_OR_BANDWIDTH);
        figure.set(6, [kind]);
        figure.set_u64(8, unit);
        figure.set_u16(16, value);
        figure
    });
    let mut header = RegisterFile::new(HEADER_LEN);
    header.set_u32(0, (HEADER_LEN + ENTRY_LEN * (1 + figures.len())) as u32);
    header.set(4, [1]); // The revision.

    let parts = [header, range].into_iter().chain(figures);
    let mut parts: Vec<_> = parts.map(|part| part.bytes(0).to_vec()).collect();
    let bytes = parts.iter().flatten();
    parts[0][5] = bytes.fold(0, |checksum, &byte| checksum.wrapping_sub(byte));
    parts
}
