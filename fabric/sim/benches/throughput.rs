//! How many accesses a second one core simulates, and the memory that takes.
//!
//! `cargo bench --package cxlpod-sim`. Times are this thread's CPU time, so a busy machine matters
//! little. They include running the workload, but not setting it up.

use std::time::Duration;

use cxlpod_sim::{Config, Error, Scheme, Workload, simulate};
use rustix::time::{ClockId, clock_gettime};

const ACCESSES: usize = 3_000_000;

fn cpu_time() -> Duration {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.try_into().unwrap_or_default()
}

fn peak_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    peak.unwrap_or_default().trim().to_owned()
}

/// In millions of accesses a second.
fn rate(workload: Workload, scheme: Scheme, length: usize) -> Result<f64, Error> {
    let config = Config::default();
    let accesses = workload.accesses(&config, 1)?.take(length);
    let start = cpu_time();
    simulate(&[(scheme, config)], accesses.map(Ok))?;
    Ok(length as f64 / (cpu_time() - start).as_secs_f64() / 1e6)
}

fn main() -> Result<(), Error> {
    for length in [ACCESSES, 10 * ACCESSES] {
        rate(Workload::Oltp, Scheme::Pipm, length)?;
        println!(
            "Peak memory after {length} accesses of oltp: {}",
            peak_memory()
        );
    }
    print!("\nM/s     ");
    Scheme::ALL.iter().for_each(|scheme| print!("{scheme:>10}"));
    let mut rates = Vec::new();
    for &workload in Workload::ALL {
        print!("\n{workload:8}");
        for &scheme in Scheme::ALL {
            let rate = rate(workload, scheme, ACCESSES)?;
            print!("{rate:10.1}");
            rates.push(rate);
        }
    }
    let overall = rates.len() as f64 / rates.iter().map(|rate| rate.recip()).sum::<f64>();
    println!("\n\nAll accesses over all the time: {overall:.1} million a second");
    Ok(())
}
