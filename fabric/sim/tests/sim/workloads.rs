//! The built-in workloads, on the smallest scale.

use std::mem::replace;

use cxlpod_sim::{Config, Outcome, Scheme, Workload, simulate};

use crate::PAGE;

fn run(workload: Workload, schemes: &[Scheme], seed: u64, length: u64) -> Vec<Outcome> {
    let config = Config::scaled(256).unwrap();
    let machines: Vec<_> = schemes.iter().map(|&it| (it, config.clone())).collect();
    workload.simulate(&machines, seed, length).unwrap()
}

#[test]
fn each_workload_keeps_the_rule_of_scale() {
    let config = Config::scaled(256).unwrap();
    let interval = config.interval.as_nanos() as u64 * 4;
    for &workload in Workload::ALL {
        let length = Workload::length(&config);
        // These figures only grow, so the start of a run is enough if it has reached them.
        let start = |schemes, part| run(workload, schemes, 1, length / part);
        let all_migrate = |part| {
            let outcomes = start(&Scheme::ALL[1..7], part);
            outcomes.iter().all(|it| it.migrated_lines > 0)
        };
        assert!([50, 10].into_iter().any(all_migrate), "{workload}");
        // Where a run is short, PIPM's is the shortest but for the ideal's.
        let is_long = |part| start(&[Scheme::Pipm], part)[0].cycles >= 20 * interval;
        assert!([4, 2, 1].into_iter().any(is_long), "{workload}");

        let (mut is_touched, mut footprint) = (vec![false; 1 << 12], 0);
        let mut accesses = workload.accesses(&config, 1).unwrap().take(length as usize);
        let is_large = accesses.any(|access| {
            if !replace(&mut is_touched[(access.address / PAGE) as usize], true) {
                footprint += PAGE;
            }
            footprint >= 10 * config.cache_bytes()
        });
        assert!(is_large, "{workload}: {footprint} bytes");
    }
}

#[test]
fn the_seed_decides_the_outcome_and_other_machines_do_not() {
    for workload in [
        Workload::Sssp,
        Workload::Xsbench,
        Workload::Ycsb,
        Workload::Oltp,
    ] {
        let together = run(workload, Scheme::ALL, 7, 20_000);
        assert_eq!(together, run(workload, Scheme::ALL, 7, 20_000));
        assert_eq!(together[6..7], run(workload, &[Scheme::Pipm], 7, 20_000));
        assert_ne!(together[6..7], run(workload, &[Scheme::Pipm], 8, 20_000));
    }
}

#[test]
fn waiting_for_addresses_takes_longer_and_changes_no_count() {
    let config = Config::scaled(256).unwrap();
    for &workload in Workload::ALL {
        let accesses = workload.accesses(&config, 1).unwrap().take(50_000);
        let machines = [(Scheme::Ideal, config.clone())];
        let mut independent = simulate(&machines, accesses.map(Ok)).unwrap();
        let dependent = run(workload, &[Scheme::Ideal], 1, 50_000);
        assert!(independent[0].cycles < dependent[0].cycles, "{workload}");
        independent[0].cycles = dependent[0].cycles;
        assert_eq!(independent, dependent);
    }
}
