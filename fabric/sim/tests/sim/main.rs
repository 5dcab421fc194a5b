//! The simulator through its public interface.

mod bad_input;
mod cycles;
mod schemes;
mod traces;
mod workloads;

use cxlpod_sim::{Access, Config, Outcome, Scheme, simulate};

const LINE: u64 = 64;
const PAGE: u64 = 4096;

/// A gap of 10,000 cycles, in which any earlier access of the core ends.
const PAUSE: u32 = 59_999;

fn read(host: u8, address: u64) -> Access {
    Access {
        host,
        core: 0,
        write: false,
        address,
        gap: PAUSE,
    }
}

fn write(host: u8, address: u64) -> Access {
    Access {
        write: true,
        ..read(host, address)
    }
}

/// Each host has one core, and its caches hold one line.
fn tiny() -> Config {
    let mut config = Config::default();
    (config.cores, config.l1_ways, config.llc_ways) = (1, 1, 1);
    (config.l1_bytes, config.llc_bytes) = (LINE, LINE);
    config
}

fn run(scheme: Scheme, config: &Config, accesses: &[Access]) -> Outcome {
    let accesses = accesses.iter().copied().map(Ok);
    simulate(&[(scheme, config.clone())], accesses)
        .unwrap()
        .remove(0)
}

/// The local, CXL and inter-host accesses.
fn sources(it: &Outcome) -> [u64; 3] {
    [it.local_accesses, it.cxl_accesses, it.inter_host_accesses]
}
