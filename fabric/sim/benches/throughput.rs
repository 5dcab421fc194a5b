//! How many accesses a second one core simulates, and the memory that takes.
//!
//! `cargo bench --package cxlpod-sim`. Each time is the least CPU time of a few runs, for accesses
//! that were recorded before.

use std::time::Duration;

use cxlpod_sim::{Access, Config, Error, Scheme, Workload, simulate};
use rustix::time::{ClockId, clock_gettime};

const ACCESSES: usize = 2_000_000;
const REPEATS: usize = 3;

fn cpu_time() -> Duration {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.try_into().unwrap_or_default()
}

fn peak_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    peak.unwrap_or_default().trim().to_owned()
}

fn time(scheme: Scheme, accesses: impl Iterator<Item = Access>) -> Result<Duration, Error> {
    let start = cpu_time();
    simulate(&[(scheme, Config::default())], accesses.map(Ok))?;
    Ok(cpu_time() - start)
}

fn millions_a_second(runs: usize, time: Duration) -> f64 {
    (runs * ACCESSES) as f64 / time.as_secs_f64() / 1e6
}

fn main() -> Result<(), Error> {
    let config = Config::default();
    for length in [ACCESSES, 20 * ACCESSES] {
        time(
            Scheme::Pipm,
            Workload::Oltp.accesses(&config, 1)?.take(length),
        )?;
        println!(
            "Peak memory after {length} accesses of oltp: {}",
            peak_memory()
        );
    }
    print!("\nM/s     ");
    Scheme::ALL.iter().for_each(|scheme| print!("{scheme:>10}"));
    let mut total = Duration::ZERO;
    for &workload in Workload::ALL {
        print!("\n{workload:8}");
        let accesses: Vec<_> = workload.accesses(&config, 1)?.take(ACCESSES).collect();
        for &scheme in Scheme::ALL {
            let mut least = Duration::MAX;
            for _ in 0..REPEATS {
                least = least.min(time(scheme, accesses.iter().copied())?);
            }
            print!("{:10.1}", millions_a_second(1, least));
            total += least;
        }
    }
    let overall = millions_a_second(Workload::ALL.len() * Scheme::ALL.len(), total);
    println!("\n\nAll accesses over all the time: {overall:.1} million a second");
    Ok(())
}
