//! Memory follows the footprint. This test has a process to itself, since it reads the peak.

use std::fs;

use cxlpod_sim::{Access, Config, Scheme, simulate};

/// The process's peak in KiB, after random accesses to 256 pages under every scheme.
fn peak_after(length: usize) -> u64 {
    let mut random = fastrand::Rng::with_seed(1);
    let access = |turn: usize| {
        Ok(Access {
            host: ((turn / 10_000 + random.usize(..4) / 3) % 4) as u8,
            core: random.u8(..4),
            write: random.bool(),
            address: random.u64(..1 << 20),
            gap: 3,
        })
    };
    let machine = |&scheme| (scheme, Config::default());
    let machines: Vec<_> = Scheme::ALL.iter().map(machine).collect();
    simulate(&machines, (0..length).map(access)).unwrap();

    let status = fs::read_to_string("/proc/self/status").unwrap();
    let (_, peak) = status.split_once("VmHWM:").unwrap();
    peak.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn ten_times_the_accesses_take_no_more_memory() {
    let (short, long) = (peak_after(100_000), peak_after(1_000_000));
    // Keeping the accesses would take over 10,000 KiB.
    assert!(long < short + 4096, "{short} KiB, and then {long}");
}
